"""Our own calls of BLAS and LAPACK: their integers, their work space and the GIL."""

import ctypes
import threading
import time
from functools import cache

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from codedinv_tasks.solvers.dense import cholesky, lu, qr
from codedinv_tasks.solvers.least_squares import scaled_bases
from codedinv_tasks.solvers.primitives import blas, routines, singular_values


def gaussian(shape, dtype=float):
    parts = np.random.default_rng(0).normal(size=(2, *shape))
    values = parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]
    return np.asfortranarray(values, dtype)


@pytest.fixture(params=["SciPy's", "ILP64"])
def library(request, monkeypatch):
    """The OpenBLAS in NumPy's wheels stands in for a SciPy that has 64-bit integers."""
    if request.param == "ILP64":
        paths = [pool["filepath"] for pool in threadpool_info() if "blas64_" in pool["filepath"]]
        if not paths:
            pytest.skip("This NumPy has no OpenBLAS with 64-bit integers.")
        wide = ctypes.CDLL(paths[0])
        monkeypatch.setattr(routines, "_routine", lambda name: wide[f"scipy_{name}_64_"])
    routines.integer_type.cache_clear()
    assert request.param != "ILP64" or routines.integer_type() == np.int64
    yield
    routines.integer_type.cache_clear()


def assert_svd(matrix, left, values, right):
    tolerance, count = 500 * np.finfo(matrix.dtype).eps, min(matrix.shape)
    np.testing.assert_allclose(left[:, :count] * values @ right[:count], matrix, atol=tolerance)
    np.testing.assert_allclose(left.conj().T @ left, np.eye(left.shape[1]), atol=tolerance)
    np.testing.assert_allclose(right @ right.conj().T, np.eye(len(right)), atol=tolerance)


@pytest.mark.parametrize("dtype", "fdFD")
def test_factors_are_right_with_integers_of_either_width(library, dtype):
    matrix, tolerance = gaussian((70, 70), dtype), 5000 * np.finfo(dtype).eps
    factors = matrix.copy("F")
    places = lu.positions_after(blas.overwrite_by_lu(factors))
    product = (np.tril(factors, -1) + np.eye(70)) @ np.triu(factors)
    np.testing.assert_allclose(product[places], matrix, atol=tolerance)

    lower = blas.lower_gram(matrix[:, :9], of_columns=True)
    assert blas.overwrite_by_cholesky(lower)
    basis = matrix[:, :9].copy("F")
    blas.divide_by_adjoint(basis, lower)
    rest = np.eye(9, dtype=dtype, order="F")
    blas.subtract_product(rest, basis, basis, adjoint_left=True)
    assert abs(rest).max() < tolerance
    assert not blas.overwrite_by_cholesky(-np.eye(3, dtype=dtype, order="F"))


@pytest.mark.parametrize("dtype", "fdFD")
@pytest.mark.parametrize("shape", [(40, 40), (90, 30), (30, 53), (1, 5), (0, 3)])
@pytest.mark.parametrize("full", [False, True])
def test_the_svd(library, dtype, shape, full):
    matrix = gaussian(shape, dtype)
    left, values, right = singular_values.decompose(matrix, full=full)
    assert (left.shape[1], len(right)) == (shape if full else (min(shape),) * 2)
    assert_svd(matrix, left, values, right)


@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("numpy_is_wide", [False, True])
def test_an_svd_whose_work_space_overflows_takes_another_driver(monkeypatch, dtype, numpy_is_wide):
    called = []
    real_call = singular_values.call_lapack
    monkeypatch.setattr(singular_values, "integer_type", lambda: np.dtype(np.int8))
    monkeypatch.setattr(singular_values, "_NUMPY_IS_ILP64", numpy_is_wide)
    monkeypatch.setattr(
        singular_values, "call_lapack", lambda *given: called.append(given[0]) or real_call(*given)
    )
    matrix = gaussian((30, 20), dtype)
    assert_svd(matrix, *singular_values.decompose(matrix))
    assert set(called) == (set() if numpy_is_wide else {"gesvd"})


@pytest.mark.parametrize(
    ("dtype", "rows", "last"), [("d", 1, 26_753), ("d", 2, 23_169), ("D", 1, 20_723)]
)
def test_where_32_bits_end(dtype, rows, last):
    def entries(order):
        matrix = np.broadcast_to(np.zeros(1, dtype), (rows * order, order))
        return singular_values._gesdd_entries(matrix)

    assert entries(last) < 2**31 <= entries(last + 1)


@cache
def large():
    return gaussian((1500, 1500))


LONG_CALLS = {
    "svd": lambda: singular_values.decompose(large()[:600, :600]),
    "cholesky": lambda: cholesky.factorise(np.eye(2000, order="F")),
    "lu": lambda: lu.DenseLU(large().copy("F")),
    "qr": lambda: qr.DenseQR(large()[:900, :900].copy("F")),
    "pivoted qr": lambda: scaled_bases.sorted_qr(large()[:700, :700]),
    "gram": lambda: blas.lower_gram(large(), of_columns=True),
}


def longest_share_unseen(call):
    """Return the largest share of a call's CPU time during which this thread did not run."""
    done, leave = threading.Event(), threading.Event()
    thread = threading.Thread(target=lambda: (call(), done.set(), leave.wait()))
    thread.start()
    clock, seen = time.pthread_getcpuclockid(thread.ident), [0.0]
    while not done.wait(0.001):
        seen.append(time.clock_gettime(clock))
    seen.append(time.clock_gettime(clock))
    leave.set()
    thread.join()
    return np.diff(seen).max() / seen[-1]


@pytest.mark.parametrize("name", LONG_CALLS)
def test_a_long_call_lets_other_threads_run(name):
    """Otherwise a job in this process would notice neither Ctrl-C nor its timeout."""
    large()
    with threadpool_limits(1):
        assert any(longest_share_unseen(LONG_CALLS[name]) < 0.3 for _ in range(10))
