"""``dtype=np.float32`` and ``complex64``, in this process, on one worker and distributed."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import codedinv
from codedinv.run import distributed_planning
from codedinv_tasks.store import jobs
from model_matrices import poisson
from operations.programs import invoke

ORDER = 240


def matrix_of(kind, dtype, order=ORDER):
    rng = np.random.default_rng(order)
    shape = (4 * order, order // 4) if kind in ("tall", "graded") else (order, order)
    matrix = rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype == np.complex64 else 0)
    if kind == "definite":
        matrix = matrix @ matrix.conj().T + order * np.eye(order)
    elif kind == "graded":
        matrix[:, 1] = matrix[:, 0] + 0.01 * matrix[:, 1]  # Too much for the Gram matrix.
    elif kind == "square":
        matrix += 3 * order**0.5 * np.eye(order)
    return matrix.astype(dtype)


def exact(matrix):
    return np.linalg.pinv(matrix.astype(np.result_type(matrix, np.float64)))


def assert_close(found, expected, dtype=np.float32, tolerance=1e-4):
    assert found.dtype == dtype
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


@pytest.fixture(params=["in-process", "one worker each", "distributed"])
def api(request, monkeypatch):
    if request.param == "in-process":
        monkeypatch.delenv("CODEDINV_URL", raising=False)
        return codedinv
    if request.param == "distributed":
        monkeypatch.setattr(distributed_planning, "_LEAST_FLOPS", 0)
    request.getfixturevalue("rig").resize(3)
    return request.getfixturevalue("client")


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("kind", ["square", "definite"])
def test_every_operation_on_a_square_matrix(api, kind, dtype):
    matrix = matrix_of(kind, dtype)
    inverse, rhs = exact(matrix), np.random.default_rng(1).normal(size=(ORDER, 3))
    assert_close(api.inv(matrix, dtype=dtype), inverse, dtype)
    assert_close(api.inv(matrix, rows=[5, 2], dtype=dtype), inverse[[5, 2]], dtype)
    assert_close(api.solve(matrix, rhs, dtype=dtype), inverse @ rhs, dtype)
    assert_close(api.inv_diagonal(matrix, dtype=dtype), inverse.diagonal(), dtype)
    assert_close(
        api.inv_entries(matrix, ([0, 3], [0, 7]), dtype=dtype), inverse[[0, 3], [0, 7]], dtype
    )
    assert_close(api.inv_quad(matrix, rhs, dtype=dtype), np.diag(rhs.T @ inverse @ rhs), dtype)
    wanted = np.linalg.slogdet(matrix.astype(complex))
    np.testing.assert_allclose(api.slogdet(matrix, dtype=dtype), wanted, rtol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize("kind", ["tall", "graded"])
def test_pseudoinverses(api, kind, dtype):
    matrix = matrix_of(kind, dtype)
    inverse, rhs = exact(matrix), np.random.default_rng(1).normal(size=len(matrix))
    tolerance = 1e-6 + 1e-7 * np.linalg.cond(matrix) ** 2  # What rounding the entries may cause.
    assert_close(api.pinv(matrix, dtype=dtype), inverse, dtype, tolerance)
    assert_close(api.pinv(matrix.T, dtype=dtype), inverse.T, dtype, tolerance)
    assert_close(api.lstsq(matrix, rhs, dtype=dtype), inverse @ rhs, dtype, tolerance)


def test_a_deficient_rank_is_that_of_double_precision(api):
    matrix = matrix_of("tall", np.float32)
    matrix[:, 5] = matrix[:, 6] + matrix[:, 7]
    assert_close(api.pinv(matrix, dtype="float32"), np.linalg.pinv(matrix.astype(float), 1e-5))


@pytest.mark.parametrize("smallest", [0, 1e-9])
@pytest.mark.parametrize("definite", [False, True])
def test_what_single_precision_cannot_invert_is_refused(api, smallest, definite):
    left, right = (
        np.linalg.qr(matrix_of("gaussian", float, ORDER + k)[:ORDER, :ORDER])[0] for k in (0, 1)
    )
    matrix = left * np.r_[np.ones(ORDER - 1), smallest] @ (left if definite else right).T
    for compute in (api.inv, api.slogdet, lambda a, **kw: api.solve(a, a[:, 0], **kw)):
        with pytest.raises(codedinv.SingularMatrixError, match=r"single precision.*double"):
            compute(matrix, dtype=np.float32)


@pytest.mark.parametrize("seed", range(60))
def test_an_answer_has_correct_digits_whatever_the_condition(seed):
    rng = np.random.default_rng(seed)
    order, condition = rng.choice([2, 10, 60, 220]), 10 ** rng.uniform(0, 10)
    left, right = np.linalg.qr(rng.normal(size=(2, order, order)))[0]
    values = (
        np.geomspace(1, 1 / condition, order)
        if seed % 2
        else np.r_[[1] * (order - 1), 1 / condition]
    )
    units = 10 ** rng.uniform(-6, 6, order)
    matrix = left * values @ (right if seed % 3 else left).T
    try:
        found = codedinv.inv(units[:, None] * matrix * units, dtype=np.float32, workers=0)
    except codedinv.SingularMatrixError:
        assert condition > 1e4
    else:
        inverse = np.linalg.inv(matrix)
        error = linalg.norm(units[:, None] * found * units - inverse) / linalg.norm(inverse)
        assert error < min(0.1, 1e-5 * condition)


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_the_ends_of_the_range(api, size):
    matrix = matrix_of("square", np.float32).astype(float)
    assert_close(api.inv(size * matrix, dtype=np.float32), exact(matrix) / size)


@pytest.mark.parametrize(
    ("a", "b"), [(1e50, 1), (1e-50, 1), (1, 1e50), (1, 1e-50), (1e30, 1e-30), (1e-30, 1e30)]
)
@pytest.mark.parametrize("matrix", [np.eye(4) + 1, poisson(20, 2)], ids=["dense", "sparse"])
def test_beyond_the_range_is_refused(matrix, a, b):
    with pytest.raises(codedinv.CodedInvError, match="double"):
        codedinv.solve(a * matrix, np.full(matrix.shape[0], b), dtype=np.float32, workers=0)


def test_entries_that_underflow_beside_larger_ones_do_no_harm():
    kernel = np.exp(-(np.subtract.outer(*[np.arange(30.0)] * 2) ** 2))
    assert_close(codedinv.inv(kernel, dtype=np.float32), np.linalg.inv(kernel))


@pytest.mark.parametrize("order", ["C", "F"])
def test_an_entry_that_counts_after_equilibration_may_not_underflow(order):
    units = np.array([1, 1e-25])
    matrix = np.array(units[:, None] * [[2, 1], [1, 2]] * units, order=order)
    with pytest.raises(codedinv.InputError, match=r"range of single precision.*double"):
        codedinv.solve(matrix, units, dtype=np.float32, workers=0)


def test_tol_does_not_hide_a_singular_block_in_small_units(api):
    block = np.random.default_rng(0).integers(-9, 9, (20, 20))
    block[-1] = block[-2] + block[-3]
    matrix = linalg.block_diag(np.eye(20) + 0.1, block / 2**20)
    assert_close(api.solve(matrix[:20, :20], np.full(20, 3), dtype="f4", tol=1e-3), np.ones(20))
    with pytest.raises(codedinv.SingularMatrixError, match="single precision"):
        api.solve(matrix, matrix.sum(axis=1), dtype=np.float32, tol=1e-3)


@pytest.mark.parametrize("solver", ["auto", "cg"])
def test_sparse_and_iterative_results_are_rounded(solver):
    matrix = poisson(16, 2)
    found = codedinv.inv(matrix, dtype=np.float32, solver=solver, workers=0)
    np.testing.assert_array_equal(
        found, codedinv.inv(matrix, solver=solver, workers=0).astype("f4")
    )


def test_the_default_is_double_and_labels_are_kept():
    frame = pd.DataFrame([[2, 1], [1, 1]], list("ab"), list("xy"), np.float32)
    assert (codedinv.inv(frame).dtypes == np.float64).all()
    expected = pd.DataFrame([[1, -1], [-1, 2]], list("xy"), list("ab"), np.float32)
    pd.testing.assert_frame_equal(codedinv.inv(frame, dtype=np.float32), expected)
    assert codedinv.inv(frame.values, dtype=np.complex64).dtype == np.complex64


@pytest.mark.parametrize(("dtype", "entry"), [(np.float16, 1), (int, 1), ("quad", 1), ("f4", 1j)])
def test_other_types_are_refused(dtype, entry):
    with pytest.raises(codedinv.InputError, match="dtype"):
        codedinv.inv([[entry]], dtype=dtype)


def test_a_mapped_file_is_never_widened(tmp_path):
    np.save(tmp_path / "a.npy", matrix_of("square", np.float32, 1200))
    matrix = np.load(tmp_path / "a.npy", mmap_mode="r")
    tracemalloc.start()
    try:
        codedinv.solve(matrix, np.ones(1200), dtype=np.float32, workers=0)
        assert tracemalloc.get_traced_memory()[1] < 1.5 * matrix.nbytes
    finally:
        tracemalloc.stop()


def test_the_store_holds_half_the_bytes_and_old_workers_are_left_out(rig, client, monkeypatch):
    monkeypatch.setattr(distributed_planning, "_LEAST_FLOPS", 0)
    rig.resize(3)
    matrix, held = matrix_of("square", float), []
    for dtype in (np.float64, np.float32):
        job = client.submit("inv", matrix, dtype=dtype)
        spec, _ = jobs.load(rig.store, job.id)
        assert ("single-precision" in spec.needs) == (dtype == np.float32)
        job.result(timeout=60)
        keys = rig.redis.scan_iter(f"codedinv:matrix:{spec.matrix.digest}:*", _type="string")
        held.append(sum(map(rig.redis.strlen, keys)))
    assert held[1] < 0.55 * held[0]


def test_kept_factors_and_a_given_null_space(api):
    matrix = matrix_of("square", np.float64)
    with api.factor(matrix, dtype=np.float32) as factors:
        assert_close(factors.solve(matrix[:, :2]), np.eye(ORDER, 2))
        assert_close(factors.diagonal(), exact(matrix).diagonal())
    centring = np.eye(5) - 0.2
    for dtype in (np.float32, np.complex64):
        assert_close(api.pinv(centring, null_space=np.ones(5), dtype=dtype), centring, dtype)


def test_from_file_to_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", matrix := matrix_of("definite", np.float32))
    assert invoke("inv", "a.npy", "-o", "x.npy", "--dtype", "float32").exit_code == 0
    assert_close(np.load("x.npy"), exact(matrix))


def test_a_column_of_rounding_noise_is_not_fitted():
    matrix = np.float32(np.array([[1, 2, 3], [2, 1, -1], [3, 5, 1], [4, 1, -3]]) * [1, 1, 2**-24])
    with pytest.warns(np.exceptions.RankWarning):
        found = codedinv.pinv(matrix, dtype=np.float32)
    assert_close(found, np.linalg.pinv(matrix.astype(float), 1e-6))
