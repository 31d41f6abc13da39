import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse

from codedinv_tasks._errors import SingularMatrixError
from codedinv_tasks.solvers.interface import UnitColumns
from codedinv_tasks.solvers.sparse import compilation, superlu
from codedinv_tasks.solvers.sparse.warm_up import warm_up
from model_matrices import gaussian, hermitian, poisson, with_hub
from shared_data import needs_matrices, read_sparse

MESH = poisson(6, 3)
SIZE = MESH.shape[0]
SHUFFLE = np.random.default_rng(0).permutation(SIZE)
DRIFT = MESH + 0.4 * sparse.triu(MESH, 1)
KINDS = {
    "symmetric": MESH,
    "hermitian": hermitian(MESH),
    "complex symmetric": MESH + 0.5j * sparse.eye_array(SIZE),
    "indefinite": MESH - 3.3 * sparse.eye_array(SIZE),
    "symmetric pattern": DRIFT,
    "barely unsymmetric": MESH + 1e-9 * sparse.triu(MESH, 1),
    "no diagonal": DRIFT.tocsr()[SHUFFLE],
    "complex, no diagonal": hermitian(MESH).tocsr()[SHUFFLE],
    "triangular": sparse.tril(MESH),
    "full": gaussian((45, 45), complex),
    "one entry": np.array([[-2.0]]),
}


@pytest.fixture(autouse=True, scope="module")
def _kernel():
    warm_up()


def frozen(matrix):
    matrix = sparse.csc_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    return matrix


def factorised(matrix, *, threads, columns, cautious=False):
    factors = superlu.factorise(matrix, cautious=cautious)
    return factors.triangular(threads) if factors.repays_converting(columns) else factors


def assert_close(found, wanted):
    assert found.shape == wanted.shape
    assert np.linalg.norm(found - wanted) <= 1e-11 * np.linalg.norm(wanted)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("cautious", [False, True])
@pytest.mark.parametrize("columns", [1, 1000], ids=["superlu first", "kernel"])
def test_every_operation_matches_the_dense_inverse(kind, cautious, columns):
    matrix = frozen(KINDS[kind])
    size = matrix.shape[0]
    inverse = np.linalg.inv(matrix.toarray())
    random = np.random.default_rng(1)
    left, right = random.uniform(0.5, 2, (2, size))
    scaled = right[:, None] * inverse * left
    factors = factorised(matrix, threads=1, columns=columns, cautious=cautious)
    for width in (3, 70):
        indices, rhs = random.integers(size, size=width), gaussian((size, width), matrix.dtype)
        rhs.flags.writeable = False
        assert_close(factors.solve(UnitColumns(size, indices), left, right), scaled[:, indices])
        assert_close(values := factors.solve(rhs, left, right), scaled @ rhs)
        assert values.flags.f_contiguous
        assert_close(factors.solve_adjoint(rhs), inverse.conj().T @ rhs)
        assert_close(factors.solve_adjoint(rhs[:, 0]), inverse.conj().T @ rhs[:, 0])
        if columns > 1:
            assert np.allclose(factors.diagonal(indices), inverse[indices, indices], 1e-10, 1e-14)
    np.testing.assert_allclose(factors.slogdet(), np.linalg.slogdet(matrix.toarray()), atol=1e-10)


@pytest.mark.parametrize("kind", ["symmetric", "complex, no diagonal"])
@pytest.mark.parametrize("threads", [1, 3])
def test_any_width_and_layout(kind, threads):
    matrix = frozen(KINDS[kind])
    factors = factorised(matrix, threads=threads, columns=1000)
    for width in (0, 1, 4, 8, 9, 17, 24, 32, 33, 200):
        rhs = gaussian((SIZE, 2 * width), float)[::-1, ::2]
        for layout in (rhs, np.asfortranarray(rhs)):
            assert_close(matrix @ factors.solve(layout), rhs)
    assert_close(factors.diagonal(SHUFFLE), np.linalg.inv(matrix.toarray())[SHUFFLE, SHUFFLE])


def test_columns_with_the_same_rows_become_one_block():
    factors = factorised(frozen(KINDS["full"]), threads=1, columns=1000)
    assert factors.lower.layout[0].tolist() == factors.upper.layout[0].tolist() == [0, 45]


@pytest.mark.parametrize("columns", [1, 1000])
def test_a_hub_adds_little_fill(columns):
    mesh = poisson(50, 2)
    matrix = frozen(with_hub(mesh + 0.3 * sparse.triu(mesh, 1)))
    factors = factorised(matrix, threads=1, columns=columns)
    rhs = gaussian((2500, 2), float)
    assert_close(matrix @ factors.solve(rhs), rhs)
    assert_close(matrix.T @ factors.solve_adjoint(rhs), rhs)
    assert factors.nbytes < 12 * 50 * 2500


@pytest.mark.parametrize("rows", [[[0.0]], [[1.0, 2], [2, 4]], [[1.0, 1, 1], [1, 0, 0], [1, 0, 0]]])
def test_a_zero_pivot_is_singular(rows):
    with pytest.raises(SingularMatrixError, match="pinv"):
        factorised(frozen(np.array(rows)), threads=1, columns=3)


def test_wrong_shapes_never_reach_the_kernel():
    factors = factorised(MESH, threads=1, columns=1000)
    with pytest.raises(ValueError, match="rows"):
        factors.solve(np.ones((SIZE - 1, 2)))
    with pytest.raises(ValueError, match="size"):
        factors.solve(np.ones((SIZE, 2)), np.ones(3))
    with pytest.raises(IndexError):
        factors.diagonal(np.array([SIZE]))


@needs_matrices
@pytest.mark.parametrize("name", ["sherman5", "1138_bus", "young1c", "west0479"])
def test_public_matrices_have_a_small_backward_error(name):
    matrix = read_sparse(f"{name}.mtx")
    matrix = frozen(matrix / abs(matrix).max(axis=1).toarray()[:, None])
    units = UnitColumns(matrix.shape[0], np.arange(0, matrix.shape[0], 11))
    values = factorised(matrix, threads=2, columns=1000).solve(units)
    assert np.abs(matrix @ values - units.toarray()).max() < 1e-12 * np.abs(values).max()


def test_warm_up_from_several_threads():
    with ThreadPoolExecutor(3) as pool:
        for call in [pool.submit(warm_up) for _ in range(3)]:
            call.result()
    assert compilation.is_loaded("backward", np.dtype(complex))


def solve_in_new_process(columns, **environment):
    script = f"""
import sys, numpy, scipy.sparse
from codedinv_tasks.solvers.interface import Problem, Settings
from codedinv_tasks.solvers.sparse import sparse_direct
problem = Problem(scipy.sparse.csc_array([[2.0, 1], [0, 4]]), Settings(), {columns}, 1, 2**30)
solution = sparse_direct.prepare(problem, cautious=True).solve(numpy.array([[4.0], [8]]), None)
print(*solution.values.flat, "numba" in sys.modules)
"""
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, env=os.environ | environment, text=True).split()


def test_a_small_problem_does_not_import_numba():
    assert solve_in_new_process(100) == ["1.0", "2.0", "False"]


def test_the_kernel_compiles_with_nowhere_to_cache(tmp_path):
    (tmp_path / "file").touch()
    assert solve_in_new_process(
        10**9,
        NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache"),
        NUMBA_CACHE_LOCATOR_CLASSES="UserProvidedCacheLocator",
    ) == ["1.0", "2.0", "True"]
