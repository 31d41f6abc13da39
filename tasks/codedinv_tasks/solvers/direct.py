"""The ``direct`` solver: choose a factorisation by shape, sparsity and rank."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from traceback import clear_frames

import numpy as np

from codedinv_tasks._errors import NotConvergedError, SingularMatrixError
from codedinv_tasks.solvers.analysis import costs, rank
from codedinv_tasks.solvers.analysis.diagnostics import DirectSolver
from codedinv_tasks.solvers.analysis.fill import FillEstimate
from codedinv_tasks.solvers.dense import dense_direct, triangular
from codedinv_tasks.solvers.interface import Problem
from codedinv_tasks.solvers.least_squares import dense_least_squares, laplacian

_SMALL_LEAST_SQUARES = 1e8
"""Operations of a dense factorisation below which a sparse least-squares method gains nothing."""


def prepare(
    problem: Problem,
    *,
    cautious: bool = False,
    fill: FillEstimate | None = None,
    dense_operations: float = np.inf,
) -> DirectSolver:
    """Factorise a matrix.

    Parameters
    ----------
    problem
        The matrix and the means at hand.
    cautious
        Whether to take the most stable factorisation instead of the fastest.
    fill
        The predicted cost of a sparse LU of this matrix, if that is known already.
    dense_operations
        The m n min(m, n) above which a matrix is too large for a dense decision on its rank.

    Raises
    ------
    SingularMatrixError
        If an inverse is wanted and there is none in double precision.
    MemoryError
        If no suitable factorisation fits in ``problem.memory``.
    """
    if not problem.settings.pseudo:
        try:
            return _square(problem, cautious=cautious, fill=fill)
        except SingularMatrixError as error:
            clear_frames(error.__traceback__)  # They hold the factors.
            if substitution := triangular.prepare(problem):
                return substitution
            raise
    solver = _without_rank_decision(problem, cautious)
    if solver is not None:
        return solver
    rows, columns = problem.matrix.shape
    if rows * columns * min(rows, columns) > dense_operations:
        raise MemoryError(
            "This sparse matrix is too large for the dense factorisation that its rank calls "
            "for. Use solver='lsmr', or insist with solver='direct'."
        )
    problem = _densified(problem)
    costs.require_memory(problem, problem.matrix.itemsize * min(rows, columns) ** 2)
    return dense_least_squares.prepare(problem, cautious=cautious)


def _square(problem: Problem, *, cautious: bool, fill: FillEstimate | None = None) -> DirectSolver:
    dense_bytes = costs.dense_bytes(problem)
    if not isinstance(problem.matrix, np.ndarray):
        dense_fits = 3 * dense_bytes <= problem.memory
        if not (dense_fits and problem.matrix.shape[0] <= costs.SMALL_ORDER):
            fill = fill or costs.predict_fill(problem)
            if not dense_fits or costs.sparse_seconds(problem, fill) < costs.dense_seconds(problem):
                from codedinv_tasks.solvers.sparse import sparse_direct

                costs.require_memory(problem, costs.sparse_bytes(problem, fill))
                try:
                    return sparse_direct.prepare(problem, cautious=cautious)
                except NotConvergedError:
                    if not dense_fits:
                        raise
        problem = _densified(problem)
    costs.require_memory(problem, dense_bytes * (2 if cautious else 1))
    return dense_direct.prepare(problem, cautious=cautious)


def _without_rank_decision(problem: Problem, cautious: bool) -> DirectSolver | None:
    """Prepare a pseudoinverse whose rank is evident from its structure or its condition."""
    matrix, settings = problem.matrix, problem.settings
    rows, columns = matrix.shape
    sparse = not isinstance(matrix, np.ndarray)
    factorise = partial(_square, cautious=cautious)
    if rows == columns:
        with suppress(SingularMatrixError):
            if sparse and settings.rtol is None and laplacian.is_laplacian(problem):
                return laplacian.LaplacianSolver(problem, factorise)
            if not rank.has_noise(matrix, settings):
                solver = factorise(problem)
                if rank.is_clearly_full(
                    problem, solver.diagnostics.condition, solver.diagnostics.scaling
                ):
                    return solver
    elif sparse and (
        rows * columns * min(rows, columns) > _SMALL_LEAST_SQUARES
        or 12 * costs.dense_bytes(problem) > problem.memory
    ):
        from codedinv_tasks.solvers.least_squares import sparse_least_squares

        return sparse_least_squares.prepare(problem, factorise, cautious=cautious)
    return None


def _densified(problem: Problem) -> Problem:
    if isinstance(problem.matrix, np.ndarray):
        return problem
    size = costs.dense_bytes(problem)
    costs.require_memory(problem, 2 * size)
    return replace(problem, matrix=problem.matrix.toarray(order="F"), memory=problem.memory - size)
