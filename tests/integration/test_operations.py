"""Every operation gives what NumPy gives, for every kind of input."""

import json
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import codedinv
from operations.programs import keys_without_lifetime
from rig import assert_inverse, banded, wait_until


def gaussian(rows, columns, dtype=float, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(rows, columns)) + 3 * np.sqrt(rows) * np.eye(rows, columns)
    return values + 1j * rng.normal(size=(rows, columns)) if dtype is complex else values


def close(found, expected, tolerance=1e-9):
    assert type(found) is np.ndarray
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert np.linalg.norm(found - expected) <= tolerance * np.linalg.norm(expected)


@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("solver", ["auto", "direct", "sd", "cg", "lsmr"])
def test_inverse_and_both_pseudoinverses(api, solver, dtype, storage):
    square, tall = gaussian(40, 40, dtype), gaussian(50, 21, dtype)
    close(api.inv(storage(square), solver=solver), np.linalg.inv(square))
    close(api.pinv(storage(tall), solver=solver), np.linalg.pinv(tall))
    close(api.pinv(storage(tall.T), solver=solver), np.linalg.pinv(tall.T))


@pytest.mark.parametrize("storage", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("kind", ["real", "hermitian", "complex symmetric"])
def test_symmetric_inverses_are_whole_though_half_is_sent(api, kind, storage):
    half = gaussian(700, 700, float if kind == "real" else complex)
    half = half if storage is np.asarray else np.triu(np.tril(half, 2), -2)
    matrix = half + (half.conj() if kind == "hermitian" else half).T
    close(api.inv(storage(matrix)), np.linalg.inv(matrix), 1e-13)


def test_block_cg_and_the_papers_rules(api):
    matrix = gaussian(60, 60)
    definite = matrix @ matrix.T
    close(api.inv(definite, solver="block-cg"), np.linalg.inv(definite))
    exact = np.linalg.inv(matrix)
    estimate = api.inv(matrix, solver="sd", stop="gradient", tol=1e-3)
    bound = codedinv.proposition1_bound(matrix, 1e-3).frobenius
    assert 1e-20 < codedinv.err_frobenius(estimate, exact) <= bound
    close(api.inv(matrix, solver="cg", stop="step", tol=1e-12, scale=0.1), exact)


READ_ONLY = gaussian(6, 6)
READ_ONLY.flags.writeable = False
SQUARES = {
    "integers": np.array([[2, 1], [7, 4]]),
    "unsigned": np.array([[200, 100], [7, 255]], np.uint8),
    "booleans": np.array([[True, True], [False, True]]),
    "float32": gaussian(9, 9).astype(np.float32),
    "float16": gaussian(9, 9).astype(np.float16),
    "complex64": gaussian(9, 9, complex).astype(np.complex64),
    "long double": gaussian(5, 5).astype(np.longdouble),
    "big-endian": gaussian(5, 5).astype(">f8"),
    "lists": [[1, 2], [2, 1]],
    "objects": [[Fraction(1, 2), Decimal(2)], [2, 1.5]],
    "1x1": [[4.0]],
    "1x1 sparse": sparse.csr_matrix([[4]]),
    "0x0": np.empty((0, 0)),
    "0x0 sparse": sparse.csc_array((0, 0)),
    "Fortran": np.asfortranarray([[1.0, 2.0], [2.0, 1.0]]),
    "view": gaussian(12, 18)[::-2, ::3],
    "large view": gaussian(1600, 1600)[::2, ::2],
    "read-only": READ_ONLY,
    "mostly zeros": banded(400).toarray(),
    "repeated entries": sparse.coo_array(([1.0, 2, 4, 1], ([0, 0, 1, 1], [0, 0, 1, 0]))),
    "unsorted": sparse.csc_array(([1.0, 2, 3], [1, 0, 1], [0, 2, 3])),
    **{name: banded(5).asformat(name) for name in ("dia", "lil", "dok", "bsr")},
}


@pytest.mark.parametrize("name", SQUARES)
def test_inputs_just_work_and_are_not_modified(api, name):
    given = SQUARES[name]

    def contents():
        if sparse.issparse(given):
            return given.toarray(), np.array(getattr(given, "indices", 0))
        return np.array(given), 0

    before = contents()
    dense = before[0].astype(complex if np.iscomplexobj(before[0]) else float)
    close(api.inv(given), np.linalg.inv(dense))
    for earlier, later in zip(before, contents(), strict=True):
        assert_array_equal(earlier, later)


@pytest.mark.parametrize("shape", [(30, 30), (30, 12), (12, 30)])
@pytest.mark.parametrize("storage", [np.asarray, sparse.csr_array])
def test_parts_come_in_the_order_given(api, shape, storage):
    matrix = gaussian(*shape, complex)
    whole, given = np.linalg.pinv(matrix), storage(matrix)
    part = api.inv if shape[0] == shape[1] else api.pinv
    close(part(given, columns=[7, 2, -1, 2]), whole[:, [7, 2, -1, 2]])
    close(part(given, rows=np.array([5, 0])), whole[[5, 0]])
    close(part(given, rows=[3, 1, 2], columns=[9, 4]), whole[np.ix_([3, 1, 2], [9, 4])])
    close(part(given, rows=[3], columns=range(2, 9)), whole[[3], 2:9])
    close(part(given, columns=4), whole[:, [4]])
    close(part(given, columns=np.arange(shape[0]) % 5 == 0), whole[:, ::5])
    close(part(given, columns=[]), whole[:, :0])
    close(api.pinv_diagonal(given), np.diag(whole))
    if shape[0] == shape[1]:
        close(api.inv_diagonal(given), np.diag(whole))


@pytest.mark.parametrize("dtype", [float, complex])
def test_solutions_have_the_shape_of_b(api, dtype):
    square, tall, b = gaussian(30, 30), gaussian(30, 8), gaussian(30, 70, dtype, seed=1)
    for rhs in (b, b[:, 0], b[:, :1]):
        close(api.solve(square, rhs), np.linalg.solve(square, rhs))
        close(api.lstsq(tall, rhs), np.linalg.lstsq(tall, rhs)[0])
    close(api.solve(sparse.csr_array(square), sparse.csr_array(b)), np.linalg.solve(square, b))
    close(api.lstsq(np.empty((0, 3)), np.empty((0, 2))), np.zeros((3, 2)))


def test_a_large_b_is_fetched_a_panel_at_a_time(api):
    matrix, b = banded(3000), np.random.default_rng(0).normal(size=(3000, 1500))
    assert_allclose(matrix @ api.solve(matrix, b), b, atol=1e-12)


def test_any_rank_and_rtol(api):
    u, v = (np.linalg.qr(gaussian(rows, 6, seed=rows))[0] for rows in (20, 9))
    matrix = u * [5, 3, 1, 1e-5, 0, 0] @ v.T
    with pytest.warns(np.exceptions.RankWarning, match="taken as 4"):
        close(api.pinv(matrix), np.linalg.pinv(matrix, rtol=1e-12))
    close(api.pinv(matrix, rtol=1e-3), np.linalg.pinv(matrix, rtol=1e-3))
    with pytest.raises(codedinv.InputError, match="cannot apply `rtol`"):
        api.pinv(matrix, rtol=1e-3, solver="lsmr")
    noisy = (u[:, :3] @ v.T[:3]).astype(np.float32)
    close(api.pinv(noisy), v[:, :3] @ u.T[:3], 1e-6)
    close(api.pinv(np.zeros((3, 2))), np.zeros((2, 3)))


def test_effective_resistance_in_the_complete_graph(api):
    laplacian = sparse.csr_array(12 * np.eye(12) - 1)
    block = api.pinv(laplacian, rows=[0, 1], columns=[0, 1])
    assert block[0, 0] + block[1, 1] - 2 * block[0, 1] == pytest.approx(1 / 6, rel=1e-13)
    assert_allclose(api.pinv_diagonal(laplacian), 11 / 144, rtol=1e-13)


@pytest.mark.parametrize("arguments", [{}, {"rows": [4, 1]}, {"columns": [2]}, {"columns": []}])
def test_results_stream_into_npy_files(api, tmp_path, arguments):
    matrix, path = gaussian(30, 30, complex), tmp_path / "x.npy"
    path.write_text("an older result")
    expected = api.inv(matrix, **arguments)
    assert_allclose(api.inv(matrix, out=path, **arguments), expected, atol=1e-15)
    close(np.load(path), expected)
    assert_allclose(api.inv_diagonal(matrix, out=str(path)), np.diag(np.linalg.inv(matrix)))
    assert list(tmp_path.iterdir()) == [path]


def test_the_report(rig, client):
    rig.resize(3)
    job = client.submit("pinv", np.ones((30, 20)), scheme="paper", stragglers=0)
    report = job.report
    assert (report.job, report.operation, report.shape) == (job.id, "pinv", (20, 30))
    assert (report.solver, report.rank, report.residue_class) == ("direct", 1, 0)
    assert (report.iterations, report.work_ratio) == (0, 1)
    assert [worker.columns for worker in report.workers] == [7, 7, 6]
    assert report.residual < 1e-12
    assert 0 < report.upload_seconds < report.seconds
    assert json.loads(json.dumps(report.to_dict())) == report.to_dict()
    with pytest.raises(AttributeError):
        report.solver = "other"


def test_a_matrix_is_uploaded_once_and_every_key_has_a_lifetime(rig, client):
    rig.resize(3)
    matrix = gaussian(1000, 1000)
    client.inv(matrix, columns=[0])
    wait_until(rig.idle)
    before = rig.redis.info("stats")["total_net_input_bytes"]
    client.solve(matrix.copy(), np.ones(1000))
    assert rig.redis.info("stats")["total_net_input_bytes"] - before < matrix.nbytes / 20

    rig.order(hold_from=100)
    job = client.submit("inv", banded(240), solver="paced")
    wait_until(lambda: rig.redis.keys("*:chunk:*"))
    wait_until(lambda: not keys_without_lifetime(rig.redis))  # A queue's follows its first task.
    assert all(key.startswith(b"codedinv:") for key in rig.redis.keys("*"))
    rig.order()
    assert_inverse(banded(240), job.result())
    rig.await_no_jobs()
