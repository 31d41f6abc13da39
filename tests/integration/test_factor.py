"""A kept factorisation, on real workers and in this process."""

import gc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import eigsh

import codedinv
from codedinv import InputError, SingularMatrixError, _default
from codedinv.run import distributed_planning
from codedinv_tasks.solvers import engine
from codedinv_tasks.store import matrices
from model_matrices import hermitian, poisson
from rig import banded, wait_until

VECTORS = np.random.default_rng(0).normal(size=(260, 3))
UNSYMMETRIC = sparse.csc_array(banded(260, 0) + 1j * banded(260, 1).T)


def assert_methods(factors, matrix, inverse):
    rows, columns = matrix.shape
    assert_allclose(factors.solve(VECTORS[:rows]), inverse @ VECTORS[:rows], atol=1e-10)
    assert_allclose(factors.diagonal(), inverse.diagonal(), atol=1e-10)
    pairs = [0, 5, 7], [1, 5, 11]
    assert_allclose(factors.entries(pairs), inverse[pairs], atol=1e-10)
    operator, left = factors.operator(), VECTORS[:columns] * 1j
    assert_allclose(operator @ VECTORS[:rows, 0], inverse @ VECTORS[:rows, 0], atol=1e-10)
    assert_allclose(operator.H @ left, inverse.conj().T @ left, atol=1e-10)
    assert_allclose(operator.rmatvec(left[:, 0]), inverse.conj().T @ left[:, 0], atol=1e-10)
    if rows == columns:
        expected = (VECTORS[:rows] * (inverse @ VECTORS[:rows])).sum(axis=0)
        assert_allclose(factors.quad(VECTORS[:rows]), expected, atol=1e-10)


@pytest.mark.parametrize("dense", [False, True])
def test_every_method_and_later_changes_to_the_matrix(api, dense):
    original = UNSYMMETRIC.toarray()
    given = original + 0.01 if dense else UNSYMMETRIC.copy()
    original = given.copy() if dense else original
    with api.factor(given) as factors:
        (given if dense else given.data)[:] = 1
        assert (factors.shape, factors.rank) == ((260, 260), 260)
        assert_methods(factors, original, np.linalg.inv(original))
        assert_allclose(factors.slogdet(), np.linalg.slogdet(original))
    with pytest.raises(InputError, match="is closed"):
        factors.solve(VECTORS)


@pytest.mark.parametrize("shape", [(30, 12), (12, 30), (20, 20)])
def test_a_pseudoinverse(api, shape):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(shape[0], 8)) @ (rng.normal(size=(8, shape[1])) * (1 + 2j))
    with api.factor(matrix, pseudo=True, rtol=1e-9) as factors:
        assert factors.rank == 8
        assert_methods(factors, matrix, np.linalg.pinv(matrix, 1e-9))


@pytest.mark.parametrize("shape", [(260, 260), (260, 40)])
def test_a_distributed_factorisation(rig, client, monkeypatch, shape):
    monkeypatch.setattr(distributed_planning, "_LEAST_FLOPS", 0)
    rig.resize(3)
    matrix = np.random.default_rng(1).normal(size=shape) * (1 + 2j) + 30 * np.eye(*shape)
    with client.factor(matrix, pseudo=shape[0] != shape[1]) as factors:
        assert_methods(factors, matrix, np.linalg.pinv(matrix))
        assert rig.redis.keys("*:factors:*")
    wait_until(rig.idle)


def test_this_process_factorises_once_for_everything(monkeypatch, tmp_path):
    matrix, prepared, prepare = hermitian(poisson(40, 2)), [], engine.prepare
    monkeypatch.setattr(engine, "prepare", lambda *given: prepared.append(1) or prepare(*given))
    monkeypatch.setattr(_default, "_START_SECONDS", 0)
    with codedinv.factor(matrix) as factors, ThreadPoolExecutor(4) as pool:
        vectors = np.random.default_rng(0).normal(size=(8, 1600))
        solutions = np.array(list(pool.map(factors.solve, vectors)))
        assert_allclose(matrix @ solutions.T, vectors.T, atol=1e-10)
        diagonal = factors.diagonal(out=tmp_path / "d.npy")
        assert_allclose(factors.entries().diagonal(), diagonal)
        assert_allclose(factors.quad(sparse.eye_array(1600)), diagonal)
        assert factors.slogdet().sign == pytest.approx(1)
        assert_allclose(factors.operator().H @ vectors[0], solutions[0])
    assert len(prepared) == 1


def test_the_operator_serves_an_eigensolver():
    matrix = poisson(300, 1)
    with codedinv.factor(matrix) as factors:
        least = eigsh(matrix, 1, sigma=0, OPinv=factors.operator())[0]
    assert least == pytest.approx(4 * np.sin(np.pi / 602) ** 2)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.complex128])
def test_the_operator_has_the_type_of_its_results(dtype):
    with codedinv.factor(poisson(5, 1), dtype=dtype) as factors:
        operator = factors.operator()
        assert operator.dtype == (operator @ np.ones(5)).dtype == dtype


def test_a_full_rank_that_is_given_allows_the_adjoint():
    with codedinv.factor(np.tri(3), pseudo=True, rank=3) as factors:
        assert_allclose(factors.operator().H @ np.tri(3).T, np.eye(3), atol=1e-14)


def test_labels_are_kept(api):
    table = pd.DataFrame(np.diag([1.0, 2, 4]), list("abc"), list("abc"))
    with api.factor(table) as factors:
        expected = pd.Series({"a": 1, "b": 0.5, "c": 0.25})
        pd.testing.assert_series_equal(factors.diagonal(), expected)
        pd.testing.assert_series_equal(factors.solve(np.ones(3)), expected)
        assert factors.solve(pd.Series({"c": 8, "a": 0, "b": 0}))["c"] == pytest.approx(2)
        assert type(factors.operator() @ np.ones(3)) is np.ndarray


def test_the_adjoint_matches_a_null_space_by_label_too():
    null = pd.Series([1.0, 2, 3], list("abc"))
    projector = np.eye(3) - np.outer(null, null) / 14
    projector[0, 1] = np.nextafter(projector[0, 1], 0)  # It is symmetric only to rounding.
    table = pd.DataFrame(projector, null.index, null.index)
    with codedinv.factor(table, pseudo=True, null_space=null[::-1]) as factors:
        assert_allclose(factors.operator().H @ np.eye(3), projector, atol=1e-12)
        assert_allclose(factors.quad(np.eye(3)), projector.diagonal())


def test_bad_input_is_refused_at_once_and_spoils_nothing(api):
    with pytest.raises(SingularMatrixError):
        api.factor(np.ones((3, 3)))
    with pytest.raises(InputError, match="pseudo=True"):
        api.factor(np.ones((3, 2)))
    with pytest.raises(InputError, match="True or False"):
        api.factor(np.eye(2), "yes")
    with pytest.raises(InputError, match="one of its methods"):
        api.factor(np.eye(2), out="x.npy")
    with api.factor(2 * np.eye(2)) as factors:
        with pytest.raises(InputError, match="must agree"):
            factors.solve(np.ones(3))
        with pytest.raises(InputError, match="Unknown option of one call 'rtol'"):
            factors.solve(np.ones(2), rtol=0.1)
        assert_allclose(factors.solve([2, 4]), [1, 2])
    with api.factor(np.empty((0, 0))) as empty:
        assert empty.slogdet() == (1, 0)


def test_a_forgotten_factorisation_lets_go_of_the_store(rig, client):
    rig.resize(3)
    factors = client.factor(UNSYMMETRIC)
    wait_until(lambda: rig.redis.keys("codedinv:job:*"))
    del factors
    gc.collect()
    wait_until(lambda: matrices.evict(client._store, 0) or not rig.redis.keys("codedinv:matrix:*"))


def test_a_matrix_too_large_to_copy_is_not_kept_in_this_process(monkeypatch):
    matrix = np.eye(50) + 1
    monkeypatch.setattr("codedinv_tasks._machine.free_memory", lambda: 1.9 * matrix.nbytes)
    with pytest.raises(codedinv.InputError, match="a copy of A"):
        codedinv.factor(matrix)


def test_whole_numbers_keep_their_rank_when_made_complex():
    matrix = np.int16([[10000, 9999], [9999, 9998]])
    with codedinv.factor(matrix, pseudo=True, dtype=complex) as factors:
        np.testing.assert_allclose(factors.solve([1, 0]), [-9998, 9999], rtol=1e-6)
