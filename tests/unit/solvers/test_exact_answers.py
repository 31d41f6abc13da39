"""Against rational arithmetic: each answer, warned or not, is right to its conditioning."""

from functools import cache

import numpy as np
import pytest
from scipy import sparse

from codedinv_tasks._errors import NotConvergedError, SingularMatrixError
from codedinv_tasks.solvers import direct
from codedinv_tasks.solvers.least_squares import route_costs
from engine_cases import carry_on, prepared
from exact_problems import ExactProblem

SEEDS = range(200)
STIFF = [236, 2327, 2884, 2896, 3530]
"""The long side is so unevenly scaled that the sparse routes need care."""
NEARLY_TRIANGULAR = [1139, 1217, 2699, 2946, 3085, 4356, 4948, 5662, 7145, 7585]
"""Balancing can shrink a block of these to nothing."""
HIDDEN_ROWS = [367, 1517, 3279, 3784, 9766]
"""The residual of some rows can hide that of others."""
DIRECT_ACCURACY = 1e5 * np.finfo(float).eps
ITERATIVE_ACCURACY = 1e3 * 1e-10


@cache
def case(seed):
    problem = ExactProblem.draw(seed)
    rhs = np.random.default_rng(seed).normal(size=(len(problem.rows), 2))
    rhs[:, 1] *= problem.rows
    return problem, rhs, *problem.answer(rhs)


def share_answered(solver, *, pseudo, always_sparse=False):
    """Test every answer, and return the share of solvable `SEEDS` that got one unwarned."""
    answered = []
    for seed in (*SEEDS, *STIFF, *NEARLY_TRIANGULAR, *HIDDEN_ROWS):
        problem, rhs, exact, sensitivity = case(seed)
        matrix = problem.matrix
        if not pseudo and len(problem.rows) != len(problem.columns):
            continue
        solvable = pseudo or problem.rank == len(matrix)
        layout = sparse.csc_array if always_sparse or seed % 2 else np.asarray
        try:
            ready = prepared(layout(matrix), pseudo=pseudo, solver=solver, max_iterations=300)
            panel = ready.solve(rhs, carry_on)
        except (NotConvergedError, SingularMatrixError):
            answered += [False] * (solvable and seed in SEEDS)
            continue
        assert solvable, seed
        answered += [panel.warning is None] * (seed in SEEDS)
        assert panel.rank in (None, problem.rank), seed
        accuracy = DIRECT_ACCURACY if panel.solver == "direct" else ITERATIVE_ACCURACY
        measures = [1.0]
        if problem.rank == len(problem.columns):
            # A coefficient in large units is small, and must not hide behind the others.
            measures.append(np.linalg.norm(matrix, axis=0)[:, None])
        for units in measures:
            error, size, slack = (
                np.linalg.norm(units * values, axis=0)
                for values in (panel.values - exact, exact, sensitivity)
            )
            assert (error <= accuracy * (size + slack)).all(), seed
    return np.mean(answered)


@pytest.mark.parametrize("pseudo", [True, False], ids=["lstsq", "solve"])
@pytest.mark.parametrize(
    ("solver", "share"), [("auto", 0.95), ("lsmr", 0.7), ("cg", 0.6), ("sd", 0.2)]
)
def test_each_answer_is_right_to_its_conditioning_or_refused(solver, share, pseudo):
    assert share_answered(solver, pseudo=pseudo) >= share


@pytest.mark.parametrize("solver", ["auto", "direct"])
def test_so_is_each_by_the_routes_of_large_sparse_matrices(solver, monkeypatch):
    monkeypatch.setattr(direct, "_SMALL_LEAST_SQUARES", 0)
    monkeypatch.setattr(route_costs, "dense", lambda problem: route_costs.Cost(1e3, 0))
    if solver == "auto":
        monkeypatch.setattr(route_costs.rates, "SPARSE_SETUP_SECONDS", 1.0)
    assert share_answered(solver, pseudo=True, always_sparse=True) >= 0.95
