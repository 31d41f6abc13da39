"""Every operation through a distributed factorisation, and the same verdicts as without one."""

import numpy as np
import pytest

import codedinv
from codedinv.run import distributed_planning
from codedinv_tasks.solvers import mixed_precision
from rig import wait_until

ORDER = 300


@pytest.fixture(autouse=True)
def _always_shared(rig, monkeypatch):
    monkeypatch.setattr(distributed_planning, "_LEAST_FLOPS", 0)
    rig.resize(3)
    yield
    wait_until(rig.idle)  # A late step would leave keys for the next test.


def gaussian(rows=ORDER, columns=ORDER, field=float):
    real, imaginary = np.random.default_rng(rows).normal(size=(2, rows, columns))
    return real + 1j * imaginary if field is complex else real


def methods(rig):
    return {
        key.split(b":")[-1].split(b"-")[0].decode()
        for key in rig.redis.keys("*:factors:*")
        if rig.redis.type(key) == b"list"
    }


def assert_close(found, wanted, tolerance=1e-9):
    assert found.shape == wanted.shape
    assert np.abs(found - wanted).max() <= tolerance * np.abs(wanted).max()


@pytest.mark.parametrize("layout", ["C", "F", "mapped"])
@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("kind", ["general", "definite", "indefinite"])
def test_square(rig, client, tmp_path, kind, field, layout):
    matrix = gaussian(field=field)
    if kind != "general":
        matrix = (
            matrix + matrix.conj().T + np.diag(np.full(ORDER, 200 if kind == "definite" else 9))
        )
    np.save(tmp_path / "a.npy", matrix)
    matrix = np.load(tmp_path / "a.npy", "r") if layout == "mapped" else matrix.copy(layout)
    inverse, rhs, some = np.linalg.inv(matrix), gaussian(ORDER, 140, complex), [7, 299, 0]
    assert_close(client.inv(matrix), inverse)
    assert_close(client.inv(matrix, out=tmp_path / "x.npy"), inverse)
    assert_close(client.inv(matrix, rows=some), inverse[some])
    assert_close(client.inv(matrix, columns=some, rows=range(9)), inverse[:9, some])
    assert_close(client.inv_diagonal(matrix), inverse.diagonal())
    assert_close(client.solve(matrix, rhs), inverse @ rhs)
    assert_close(client.inv_quad(matrix, rhs), (rhs.conj() * (inverse @ rhs)).sum(axis=0))
    pairs = np.arange(ORDER).repeat(2), np.arange(2 * ORDER) * 7 % ORDER
    assert_close(client.submit("inv_entries", matrix, pairs).result(), inverse[pairs])
    sign, logarithm = client.submit("slogdet", matrix).result()
    assert_close(np.array([sign, logarithm]), np.array(np.linalg.slogdet(matrix)), 1e-12)
    assert methods(rig) == {"cholesky" if kind == "definite" else "lu"}


@pytest.mark.parametrize("layout", ["C", "F"])
def test_the_residual_on_the_right_is_small_in_either_layout(client, layout):
    """For this kernel, an inverse that is solved by rows has a residual above 1,000."""
    points = np.linspace(0, 1, ORDER)
    kernel = np.exp(-30 * (points[:, None] - 1.0001 * points) ** 2) + 1e-9 * np.eye(ORDER)
    assert np.linalg.norm(kernel @ client.inv(kernel.copy(layout)) - np.eye(ORDER)) < 1e-2


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("field", [float, complex])
@pytest.mark.parametrize("method", ["gram", "tsqr"])
def test_tall_and_wide(rig, client, method, field, wide):
    matrix = gaussian(500, 30, field)
    if method == "tsqr":
        matrix[:, 1] = matrix[:, 0] + 1e-4 * matrix[:, 1]
    matrix = matrix.T.copy() if wide else matrix
    wanted, rhs = np.linalg.pinv(matrix), gaussian(len(matrix), 3)
    assert_close(client.pinv(matrix), wanted)
    assert_close(client.pinv(matrix, rows=[3, 1]), wanted[[3, 1]])
    assert_close(client.pinv(matrix, columns=[20]), wanted[:, [20]])
    assert_close(client.pinv_diagonal(matrix), wanted.diagonal())
    assert_close(client.lstsq(matrix, rhs), wanted @ rhs)
    assert methods(rig) == {method}


def awkward(kind):
    matrix = gaussian()
    match kind:
        case "growth":
            matrix = np.eye(ORDER) - np.tri(ORDER, k=-1)
            matrix[:, -1] = 1
            return np.asfortranarray(matrix)
        case "scaled":
            return matrix * np.outer(*np.random.default_rng(1).choice([1e-12, 1, 1e12], (2, ORDER)))
        case "tiny":
            return matrix * 1e-200
        case "triangular":
            return np.eye(ORDER) - 0.2 * np.tri(ORDER, k=-1)
    return (10 * matrix).astype(kind)


@pytest.mark.parametrize("kind", ["growth", "scaled", "tiny", "triangular", "int16", "float32"])
def test_awkward_matrices_get_the_answer_of_one_process(client, kind):
    matrix = awkward(kind)
    wanted = codedinv.inv(matrix, workers=0)
    np.testing.assert_allclose(
        client.inv(matrix), wanted, rtol=1e-4, atol=1e-14 * (kind == "growth")
    )


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_singular_matrix_is_called_so_and_has_a_pseudoinverse(client, symmetric):
    matrix = gaussian()
    matrix[:, 40] = matrix[:, 7] + matrix[:, 200]
    with pytest.raises(codedinv.SingularMatrixError, match="pinv"):
        client.inv(matrix.T @ matrix if symmetric else matrix)
    tall = matrix[:, [7, 40, 200, 1, 2]]
    job = client.submit("pinv", tall)
    assert_close(job.result(), np.linalg.pinv(tall))
    assert job.report.rank == 4


def test_the_papers_scheme_shares_nothing(rig, client):
    assert_close(client.inv(gaussian(), scheme="paper"), np.linalg.inv(gaussian()))
    assert not methods(rig)


def test_a_worker_with_less_memory_than_the_matrix(monkeypatch):
    monkeypatch.setattr(distributed_planning, "_LEAST_FLOPS", np.inf)
    matrix = gaussian(700, 700)
    with codedinv.LocalCluster(1, memory="1M") as cluster, codedinv.Client(cluster.url) as client:
        assert_close(client.inv(matrix), np.linalg.inv(matrix))
        tall = gaussian(9000, 40)
        assert_close(client.pinv(tall), np.linalg.pinv(tall))
        for shape in (8000, 90), (260, 130):  # near the least that is shared, and best left whole
            tall = gaussian(*shape)
            assert_close(client.pinv(tall), np.linalg.pinv(tall))
        with pytest.raises(codedinv.ClusterError, match=r"needs [\d.]+ MB to work on one panel"):
            client.inv(np.ones((3000, 3000), np.int8))


def test_the_rank_does_not_depend_on_the_workers_memory():
    design, observed = gaussian(4000, 60), gaussian(4000, 1)
    design[:, 5] = design[:, 6] + design[:, 7]
    single = design.astype(np.float32)
    with (
        codedinv.LocalCluster(2, memory="3500K") as cluster,
        codedinv.Client(cluster.url) as client,
    ):
        job = client.submit("lstsq", single, observed)
        assert_close(job.result(), codedinv.lstsq(single, observed, workers=0))
        assert (job.report.rank, job.report.solver) == (59, "direct")
        with pytest.raises(codedinv.ClusterError, match=r"^This matrix must.*rows differ") as error:
            client.lstsq(design * np.geomspace(1, 1e9, 4000)[:, None], observed, rtol=1e-9)
        assert str(error.value).count("Factorising this matrix needs") == 1
        assert "solver" not in str(error.value)


@pytest.mark.parametrize(("gap", "logs"), [(1, {"lu-37-mixed"}), (1e-8, {"lu-37"}), (0, None)])
def test_few_columns_are_refined_from_single_precision(rig, client, monkeypatch, gap, logs):
    monkeypatch.setattr(distributed_planning, "_REFINING_READS", 0)
    monkeypatch.setattr(mixed_precision, "_LEAST_ORDER", 0)
    matrix = 7 * gaussian()
    matrix[-1] = matrix[0] + gap * matrix[-1]
    rhs = matrix @ np.ones(ORDER)
    if logs is None:
        with pytest.raises(codedinv.SingularMatrixError):
            client.solve(matrix, rhs)
        return
    assert_close(matrix @ client.solve(matrix, rhs), rhs, 1e-13)
    assert logs == {
        key.decode().split(":")[-1]
        for key in rig.redis.keys("*:factors:*")
        if rig.redis.type(key) == b"list"
    }


def test_a_column_of_rounding_noise_is_not_rank(client):
    design, observed = gaussian(600, 40), gaussian(600, 1)
    design[:, 3] = (design[:, 0] + design[:, 1]) - design[:, 0] - design[:, 1]
    with pytest.warns(np.exceptions.RankWarning, match="rounding errors"):
        found = client.lstsq(design, observed)
    assert_close(found, np.linalg.pinv(design, rtol=1e-10) @ observed)


def test_a_store_with_no_room_for_the_factors_still_takes_the_job(rig, client):
    matrix = gaussian(1200, 1200)
    rig.redis.config_set("maxmemory", int((rig.redis.info()["used_memory"] + 21e6) / 0.75))
    assert_close(client.solve(matrix, matrix[:, 0]), np.eye(1200)[0])
    assert not methods(rig)


def bytes_read(client, matrix, **options):
    job = client.submit("inv", matrix, dtype=matrix.dtype, **options)
    job.result(timeout=120)
    return sum(worker.usage.from_store for worker in job.report.workers) / matrix.nbytes


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_worker_with_room_never_reads_a_step_twice(rig, client, monkeypatch, dtype):
    monkeypatch.setattr(distributed_planning, "_LEAST_FLOPS", -1)
    rig.resize(1)
    matrix = gaussian(1600, 1600) + 120 * np.eye(1600)
    assert 0.99 < bytes_read(client, matrix.astype(dtype)) < 1.05
    assert methods(rig) == {"lu"}


def test_a_local_store_is_copied_only_for_many_passes(monkeypatch):
    monkeypatch.setattr(distributed_planning, "_LEAST_FLOPS", -1)
    matrix = gaussian(1600, 1600)
    with codedinv.LocalCluster(1) as cluster, codedinv.Client(cluster.url) as client:
        if not client._store.data.is_local:
            pytest.skip("there is too little shared memory")
        assert bytes_read(client, matrix) < 1.05
        assert bytes_read(client, 2 * matrix, columns=range(300)) > 1.2
