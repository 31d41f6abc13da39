import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from codedinv_tasks._errors import SingularMatrixError
from codedinv_tasks.solvers.interface import UnitColumns
from codedinv_tasks.solvers.sparse import sparse_direct, symbolic
from codedinv_tasks.solvers.sparse.supernodal import cholesky, ordering, schedule, supernodes
from codedinv_tasks.solvers.sparse.supernodal.elimination_tree import EliminationTree
from codedinv_tasks.solvers.sparse.supernodal.selected_inverse import SelectedInverse
from codedinv_tasks.solvers.sparse.supernodal.supernodes import Supernodes
from engine_cases import carry_on, distance, problem_of
from model_matrices import gaussian, hermitian, poisson, random_graph, with_hub

KINDS = {
    "mesh": poisson(8, 3),
    "negative": -poisson(15, 2),
    "hermitian": hermitian(poisson(8, 3)),
    "graph": random_graph(400, 12),
    "hub": with_hub(poisson(15, 2)),
    "chain": poisson(300, 1),
    "forest": sparse.block_diag([poisson(5, 2), 3 * sparse.eye_array(40), poisson(4, 3)], "csc"),
    "one entry": sparse.csc_array([[4.0]]),
}


@pytest.fixture(autouse=True)
def _small_batches_and_no_superlu(monkeypatch):
    monkeypatch.setattr(schedule, "_LEAST_BATCH_FLOPS", 1.0)
    monkeypatch.setattr(symbolic, "_SMALL_NONZEROS", 0)


def factorised(matrix, threads=1, solves=0, checkpoint=carry_on):
    matrix = sparse.csc_array(matrix)
    tree = EliminationTree.of(matrix, ordering.minimum_degree(matrix))
    problem = replace(problem_of(matrix), threads=threads, checkpoint=checkpoint)
    return cholesky.factorise(problem, matrix, Supernodes.of(matrix, tree, solves))


@pytest.mark.parametrize("seed", range(20))
def test_the_tree_and_the_counts_are_those_of_elimination(seed):
    random = np.random.default_rng(seed)
    size = random.integers(8, 60)
    graph = random_graph(size, random.integers(1, 5))
    tree = EliminationTree.of(graph, random.permutation(size).astype(np.int32))
    filled = graph.toarray()[np.ix_(tree.order, tree.order)] != 0
    for j in range(size):
        below = j + 1 + np.flatnonzero(filled[j + 1 :, j])
        filled[np.ix_(below, below)] = True
        assert tree.counts[j] == len(below) + 1
        assert tree.parent[j] == (below[0] if len(below) else -1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("threads", "solves", "widest"), [(1, 0, 192), (3, 0, 5), (2, 10**6, 50)])
def test_every_operation_matches_the_dense_inverse(kind, threads, solves, widest, monkeypatch):
    monkeypatch.setattr(supernodes, "_WIDEST", widest)
    matrix = KINDS[kind]
    size, inverse = matrix.shape[0], np.linalg.inv(matrix.toarray())
    factors = factorised(matrix, threads, solves)
    left, right = np.random.default_rng(0).uniform(0.5, 2, (2, size))
    scaled = right[:, None] * inverse * left
    for width in (1, 3, 20, 100):
        rhs, indices = gaussian((size, width), matrix.dtype), np.arange(width) * 7 % size
        assert distance(factors.solve(rhs, left, right), scaled @ rhs) < 1e-11
        units = factors.solve(UnitColumns(size, indices), left, right)
        assert distance(units, scaled[:, indices]) < 1e-11
    np.testing.assert_allclose(factors.slogdet(), np.linalg.slogdet(matrix.toarray()), atol=1e-9)

    selected = SelectedInverse(factors)
    rows, columns = np.indices(matrix.shape).reshape(2, -1)
    for part in (slice(1), slice(size * size // 3 + 1), slice(None)):
        values = selected.entries(rows[part], columns[part], carry_on)
        found = ~np.isnan(values)
        assert distance(values[found], inverse.ravel()[part][found]) < 1e-11
    assert found.reshape(size, size)[matrix.nonzero()].all()


@pytest.mark.parametrize("threads", [1, 2])
def test_an_indefinite_matrix_is_found_out_and_goes_to_lu(threads):
    matrix = sparse.csc_array(poisson(20, 2) - 0.5 * sparse.eye_array(400))
    assert factorised(matrix, threads) is None
    solver = sparse_direct.prepare(replace(problem_of(matrix), threads=threads))
    assert distance(matrix @ solver.solve(np.eye(400), carry_on).values, np.eye(400)) < 1e-10


@pytest.mark.parametrize("shift", [0.0, 1e-15])
def test_a_semidefinite_matrix_is_singular(shift):
    mesh = poisson(20, 2)
    with pytest.raises(SingularMatrixError):
        sparse_direct.prepare(problem_of(mesh - sparse.diags_array(mesh.sum(axis=0) - shift)))


def test_stored_zeros_need_not_be_symmetric():
    mesh = poisson(20, 2).tocoo()
    rows, columns = np.random.default_rng(0).integers(400, size=(2, 300))
    places = np.append(mesh.row, rows), np.append(mesh.col, columns)
    problem = problem_of(sparse.csc_array((np.append(mesh.data, np.zeros(300)), places)))
    assert symbolic.predict(problem).flops == symbolic.predict(problem_of(mesh)).flops
    values = sparse_direct.prepare(problem).solve(np.eye(400), carry_on).values
    assert distance(mesh @ values, np.eye(400)) < 1e-13


def test_a_factorisation_reports_progress_and_can_be_stopped():
    fractions = []
    sparse_direct.prepare(replace(problem_of(poisson(12, 3)), progress=fractions.append))
    assert fractions == sorted(fractions)
    assert len(fractions) > 8
    assert 0.7 < fractions[-1] <= 1
    calls = iter(range(3))
    with pytest.raises(StopIteration):
        factorised(poisson(12, 3), checkpoint=lambda: next(calls))


def test_dissection_is_used_where_it_pays():
    pytest.importorskip("pymetis")
    problem = problem_of(poisson(30, 3), columns=1)
    hasty, patient = (
        symbolic.predict(problem, patience=0),
        symbolic.predict(replace(problem, memory=1)),
    )
    assert patient.flops < 0.7 * hasty.flops
    assert not symbolic.predict(problem_of(poisson(150, 2), columns=1)).dissected


def test_neither_ordering_library_is_needed(monkeypatch):
    problem = problem_of(poisson(10, 3))
    usual = symbolic.predict(problem)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    monkeypatch.setattr(ordering, "_amd_library", lambda: None)
    fill = symbolic.predict(replace(problem, memory=1))
    assert fill.nonzeros < 1.3 * usual.nonzeros
    values = sparse_direct.prepare(problem, fill=fill).solve(np.eye(1000, 5), carry_on).values
    assert distance(problem.matrix @ values, np.eye(1000, 5)) < 1e-13


def test_amd_gives_one_order_with_either_size_of_index(monkeypatch):
    narrow = ordering.minimum_degree(KINDS["graph"])
    monkeypatch.setattr(ordering, "_MOST_FOR_32_BITS", 0)
    np.testing.assert_array_equal(ordering.minimum_degree(KINDS["graph"]), narrow)
