"""Small null spaces: selected inversion, given null spaces, determinants."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import sparse

from codedinv import InputError
from codedinv_tasks.solvers import engine
from codedinv_tasks.solvers.checked_solver import CheckedSolver
from codedinv_tasks.solvers.least_squares import null_space_search
from codedinv_tasks.solvers.sparse import symbolic
from codedinv_tasks.solvers.sparse.supernodal import lu
from engine_cases import carry_on, distance, prepared, problem_of, pseudoinverse, scattered
from least_squares_models import (
    grid_laplacian,
    mixed_model,
    random_walk,
    random_walk_variances,
    rounded,
    stokes,
)
from model_matrices import gaussian

both_layouts = pytest.mark.parametrize("layout", [sparse.csc_array, sparse.csc_array.toarray])


def scaled(matrix, left, right):
    return sparse.csc_array(sparse.diags_array(left) @ matrix @ sparse.diags_array(right))


@cache
def singular(name, side=22):
    """Return a sparse matrix of order about side², its nullity, and NumPy's pseudoinverse."""
    grid, random = grid_laplacian(side), np.random.default_rng(0)
    units, phases = random.uniform(0.5, 2, side**2), np.exp(1j * random.uniform(0, 6, side**2))
    matrix, nullity = {
        "islands": (sparse.block_diag([grid, [[0.0]], grid_laplacian(5), grid_laplacian(2)]), 4),
        "negative reactances": (grid_laplacian(side, negative=6), 1),
        "admittances": (grid - 3j * grid_laplacian(side, negative=6), 1),
        "mixed model": (mixed_model(side**2)[0], 2),
        "empty level": (sparse.block_diag([[[0.0]], mixed_model(side**2)[0]]), 3),
        "hermitian": (scaled(grid, phases * units, phases.conj() * units), 1),
        "complex symmetric": (scaled(grid, phases, phases), 1),
        "unsymmetric": (scaled(grid, units, units[::-1]), 1),
        "stokes": (stokes(side // 2 + 2)[0], 1),
    }[name]
    return sparse.csc_array(matrix), nullity, np.linalg.pinv(matrix.toarray(), rtol=1e-12)


HERMITIAN = ["islands", "negative reactances", "mixed model", "empty level", "hermitian", "stokes"]


@pytest.mark.parametrize("name", [*HERMITIAN, "admittances", "complex symmetric", "unsymmetric"])
def test_entries_come_from_selected_inversion(name, monkeypatch):
    matrix, nullity, wanted = singular(name)
    solved, solve = [], CheckedSolver.solve
    monkeypatch.setattr(
        CheckedSolver,
        "solve",
        lambda self, rhs, poll: solved.append(rhs.shape[1]) or solve(self, rhs, poll),
    )
    # So many columns are announced that selected inversion pays for loading its kernels.
    problem = problem_of(matrix, pseudo=True, solver="direct", columns=10**6, memory=5 << 20)
    ready = engine.prepare(replace(problem, selected=True))
    rows, columns = (abs(matrix) + sparse.eye_array(matrix.shape[0])).nonzero()
    panel = ready.entries(rows, columns, carry_on)
    assert panel.rank == matrix.shape[0] - nullity
    assert distance(panel.values[0], wanted[rows, columns]) < 1e-9
    assert sum(solved) <= 3


@pytest.mark.parametrize("how", ["found", "given", "by rank"])
@pytest.mark.parametrize("name", HERMITIAN)
@pytest.mark.parametrize("is_dense", [False, True], ids=["sparse", "dense"])
def test_the_pseudo_determinant(is_dense, name, how):
    matrix, nullity, inverse = singular(name, 11 if is_dense else 22)
    layout = sparse.csc_array.toarray if is_dense else sparse.csc_array
    values, vectors = np.linalg.eigh(matrix.toarray())
    order = np.argsort(np.abs(values))
    null, values = vectors[:, order[:nullity]] @ gaussian((nullity, nullity + 1)), values[order]
    options = {
        "found": {},
        "given": {"null_space": null.tobytes("F")},
        "by rank": {"rank": len(values) - nullity},
    }[how]
    ready = prepared(layout(matrix), pseudo=True, solver="direct", scale=3.0, **options)
    sign, logarithm = ready.slogdet(carry_on).values[:, 0]
    assert sign == pytest.approx(np.prod(np.sign(values[nullity:])))
    assert logarithm == pytest.approx(np.log(np.abs(values[nullity:])).sum(), abs=1e-7)
    rhs = gaussian((len(values), 2), matrix.dtype)
    assert distance(ready.solve(rhs, carry_on).values, inverse @ rhs) < 1e-9


def test_a_long_random_walk_keeps_its_rank_with_its_null_space():
    matrix, null = random_walk(3000)
    ready = prepared(matrix, pseudo=True, null_space=null.tobytes("F"))
    panel = ready.diagonal(np.arange(3000), carry_on)
    assert (panel.rank, panel.warning) == (2998, None)
    np.testing.assert_allclose(panel.values[0], random_walk_variances(3000), rtol=1e-3)
    exact = np.log(3000.0**2 * (3000.0**2 - 1) / 12)
    assert ready.slogdet(carry_on).values[1, 0] == pytest.approx(exact, abs=1e-3)


@both_layouts
@pytest.mark.parametrize("order", [6, 300])
@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (lambda null: null[:, :1], "spans 1 of"),
        (lambda null: null[:, [1, 1]], "spans 1 of"),
        (lambda null: null[:, :0], "spans 0 of"),
        (lambda null: 0 * null, "spans 0 of"),
        (lambda null: np.c_[null, null[:, 0] ** 2], "is not a null space"),
        (lambda null: null + 1e-4 * gaussian(null.shape), "is not a null space"),
    ],
)
def test_a_wrong_null_space_is_refused(columns, message, order, layout):
    matrix, null = random_walk(order)
    with pytest.raises(InputError, match=message):
        prepared(layout(matrix), pseudo=True, null_space=columns(null).tobytes("F"))


def test_a_smooth_eigenvector_is_not_taken_for_a_null_vector():
    matrix, null = random_walk(1000)
    third = np.linalg.eigh(matrix.toarray())[1][:, 2]
    with pytest.raises(InputError, match="null_space"):
        prepared(matrix, pseudo=True, null_space=np.c_[null, third].tobytes("F"))


@pytest.mark.parametrize("decades", [0, 4])
def test_a_given_null_space_drops_the_rounding_of_a_text_file(decades):
    factor, units = gaussian((80, 78)), np.geomspace(10.0**-decades, 10.0**decades, 80)[:, None]
    null, exact = np.linalg.svd(factor)[0][:, 78:] / units, units * (factor @ factor.T) * units.T
    found = pseudoinverse(rounded(exact, 10), null_space=null.tobytes("F")).values
    np.testing.assert_allclose(np.diag(found), np.diag(pseudoinverse(exact).values), rtol=1e-5)
    with pytest.raises(InputError, match="spans 1 of"):
        pseudoinverse(rounded(exact, 10), null_space=null[:, 0].tobytes())


def test_the_search_stays_far_cheaper_than_the_dense_route(monkeypatch):
    widths, decompose = [], null_space_search.decompose
    monkeypatch.setattr(
        null_space_search,
        "decompose",
        lambda block: widths.append(block.shape[1]) or decompose(block),
    )
    half = scattered((500, 250))
    panel = pseudoinverse(half @ half.T + 0.0 * sparse.eye_array(500), solver="direct")
    assert panel.rank == 250
    assert 0 < max(widths) <= 64


def test_a_shifted_matrix_is_not_factorised_in_a_pattern_that_lacks_its_diagonal(monkeypatch):
    factorise, outside = lu.factorise, []

    def counting(problem, matrix, nodes, rows):
        moved = matrix if rows is None else matrix[rows]
        outside.append(np.count_nonzero(nodes.locate(*moved.nonzero())[0] < 0))
        return None if outside[-1] else factorise(problem, matrix, nodes, rows)

    monkeypatch.setattr(lu, "factorise", counting)
    monkeypatch.setattr(symbolic, "_SMALL_NONZEROS", 0)
    # This singular ring has a zero diagonal. Only beside a shift is its asymmetry negligible.
    step = sparse.eye_array(1200, format="csr")[np.roll(np.arange(1200), 1)]
    ring = step + step.T + 1e-40 * (step @ step @ step)
    ones = np.ones((1200, 1))
    panel = prepared(ring, pseudo=True, solver="direct").solve(ones, carry_on)
    assert len(outside) > 1
    assert not any(outside)
    assert panel.rank == 1198
    assert distance(panel.values, ones / 2) < 1e-10
