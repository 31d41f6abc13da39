"""The ``direct`` solver: choose a factorisation by shape, sparsity and rank."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from traceback import clear_frames

import numpy as np
from scipy.sparse import csc_array, eye_array

from codedinv_tasks._errors import NotConvergedError, SingularMatrixError
from codedinv_tasks.solvers.analysis import costs, matching, rank, structure
from codedinv_tasks.solvers.analysis.diagnostics import DirectSolver
from codedinv_tasks.solvers.analysis.fill import FillEstimate
from codedinv_tasks.solvers.dense import dense_direct, triangular
from codedinv_tasks.solvers.interface import Problem
from codedinv_tasks.solvers.least_squares import (
    deflation,
    dense_least_squares,
    route_costs,
    sparse_least_squares,
)
from codedinv_tasks.solvers.least_squares.normal_equations import Factorise
from codedinv_tasks.solvers.primitives.magnitudes import is_single
from codedinv_tasks.solvers.sparse import sparse_direct, symbolic

_SMALL_LEAST_SQUARES = 1e8
"""Operations of a dense factorisation below which a sparse least-squares method gains nothing."""


class RankInDoubt(NotConvergedError):
    """A sparse factorisation could not settle the rank. Another route may."""


@dataclass(frozen=True)
class Route:
    """One way to factorise a sparse matrix for its pseudoinverse, and what it is likely to cost."""

    cost: route_costs.Cost
    factorise: Callable[..., DirectSolver | None]

    def prepare(self, problem: Problem, *, cautious: bool = False) -> DirectSolver:
        """Factorise, or raise `RankInDoubt`."""
        if solver := self.factorise(problem, cautious=cautious):
            return solver
        raise RankInDoubt(
            "This sparse matrix is ill-conditioned or has a large null space, so neither a sparse "
            "factorisation nor 'lsmr' could settle its rank. A dense factorisation would, and "
            f"needs over {route_costs.dense(problem).nbytes / 1e6:,.0f} MB. Remove the dependent "
            "columns, or use solver='lsmr' with a larger tol or max_iterations."
        )


def prepare(
    problem: Problem,
    *,
    cautious: bool = False,
    fill: FillEstimate | None = None,
) -> DirectSolver:
    """Factorise a matrix. A pseudoinverse that `has_routes` is far cheaper by one of its `routes`.

    Parameters
    ----------
    problem
        The matrix and the means at hand.
    cautious
        Whether to take the most stable factorisation instead of the fastest.
    fill
        The predicted cost of a sparse factorisation of this matrix, if that is known already.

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
    solver = _as_square(problem, partial(_square, cautious=cautious))
    return solver or _as_dense(problem, cautious=cautious)


def has_routes(problem: Problem) -> bool:
    """Return whether this is a sparse pseudoinverse of unknown rank, too large to be made dense."""
    rows, columns = problem.matrix.shape
    small = rows * columns * min(rows, columns) <= _SMALL_LEAST_SQUARES
    fits = 12 * costs.dense_bytes(problem) <= problem.memory
    sparse = not isinstance(problem.matrix, np.ndarray)
    unknown = problem.settings.pseudo and problem.settings.null_space is None
    return unknown and sparse and problem.matrix.size > 0 and not (small and fits)


def routes(problem: Problem) -> Iterator[Route]:
    """Yield the factorisations for a sparse pseudoinverse that fit in memory, quickest first.

    The cost of the augmented system takes time to estimate. Where it cannot beat the normal
    equations, that waits until they have failed.
    """

    def fitting(*found: Route) -> list[Route]:
        return [route for route in found if route.cost.nbytes <= problem.memory]

    def through(*, augmented: bool) -> Route:
        cost = (route_costs.augmented if augmented else route_costs.normal)(problem)
        return Route(cost, partial(_through_square_system, augmented=augmented))

    matrix: csc_array = problem.matrix
    if matrix.shape[0] == matrix.shape[1]:
        may_be_regular = matrix.diagonal().all() or matching.perfect(matrix.T) is not None
        # If it is singular by its pattern, only a shifted copy and a part of it are factorised.
        shifted = matrix if may_be_regular else csc_array(abs(matrix) + eye_array(matrix.shape[0]))
        fill = symbolic.predict(replace(problem, matrix=shifted), patience=0)
        factorise = partial(_as_sparse_square, fill=fill if may_be_regular else None)
        yield from fitting(Route(route_costs.square(problem, fill), factorise))
    dense, normal = Route(route_costs.dense(problem), _as_dense), through(augmented=False)
    waiting = fitting(dense, normal)
    quickest = min(waiting, key=lambda route: route.cost.seconds, default=None)
    if quickest is normal and not route_costs.augmented_may_win(problem, normal.cost):
        waiting.remove(normal)
        yield normal
    waiting += fitting(through(augmented=True))
    yield from sorted(waiting, key=lambda route: route.cost.seconds)


def _square(problem: Problem, *, cautious: bool, fill: FillEstimate | None = None) -> DirectSolver:
    dense_bytes = costs.dense_bytes(problem)
    if not isinstance(problem.matrix, np.ndarray):
        dense_fits = 3 * dense_bytes <= problem.memory
        if not (dense_fits and problem.matrix.shape[0] <= costs.SMALL_ORDER):
            rival = costs.dense_seconds(problem) if dense_fits else np.inf
            try:
                solver = sparse_direct.prepare(
                    problem, cautious=cautious, fill=fill, rival_seconds=rival
                )
                if solver:
                    return solver
            except NotConvergedError:
                if not dense_fits:
                    raise
        problem = _densified(problem)
    costs.require_memory(problem, dense_bytes * (2 if cautious else 1))
    return dense_direct.prepare(problem, cautious=cautious)


def _as_square(
    problem: Problem, factorise: Factorise, *, may_be_regular: bool = True
) -> DirectSolver | None:
    """Prepare a square matrix whose rank is given, or evident from its structure or condition."""
    matrix, settings = problem.matrix, problem.settings
    if matrix.shape[0] != matrix.shape[1]:
        return None
    if settings.null_space is not None:
        return deflation.of_given(problem, factorise)
    has_noise = rank.has_noise(matrix, settings)
    # In a dense Laplacian, a node with next to no weight is left to the rules for rounding noise.
    if has_noise and isinstance(matrix, np.ndarray):
        return None
    if not is_single(matrix.dtype) and (laplacian := deflation.of_laplacian(problem, factorise)):
        return laplacian
    may_be_regular = may_be_regular and settings.rank in (None, matrix.shape[0])
    with suppress(SingularMatrixError):
        if may_be_regular and not has_noise:
            solver = factorise(problem)
            found = solver.diagnostics
            if rank.is_clearly_full(problem, found.condition, found.scaling):
                return solver
    return None


def _as_sparse_square(
    problem: Problem, *, cautious: bool, fill: FillEstimate | None
) -> DirectSolver | None:
    """Prepare a square matrix of evident rank, or else one with a small null space.

    `fill` is the analysis of its pattern, or None if that pattern is singular.
    """
    analysed = cache(lambda: symbolic.predict(problem, fill))

    def factorise(part: Problem) -> DirectSolver:
        # The search for a null space shifts the diagonal. A symmetric matrix's analysis allows for
        # that. Any other's may have moved the rows, and then has no place for the new entries.
        is_same = part.matrix is problem.matrix or (
            part.matrix.shape == problem.matrix.shape and structure.symmetry_of(problem.matrix)
        )
        return _square(part, cautious=cautious, fill=analysed() if fill and is_same else None)

    solver = _as_square(problem, factorise, may_be_regular=fill is not None)
    return solver or deflation.by_search(problem, factorise, "square")


def _through_square_system(
    problem: Problem, *, cautious: bool, augmented: bool
) -> DirectSolver | None:
    """Prepare a sparse matrix of full rank, or else one with a small null space."""
    factorise = partial(_square, cautious=cautious)
    if problem.matrix.shape[0] != problem.matrix.shape[1]:
        with suppress(SingularMatrixError, NotConvergedError):
            return sparse_least_squares.SparseLeastSquares(problem, factorise, augmented=augmented)
    return deflation.by_search(problem, factorise, "augmented" if augmented else "normal")


def _as_dense(problem: Problem, *, cautious: bool) -> DirectSolver:
    problem = _densified(problem)
    costs.require_memory(problem, problem.matrix.itemsize * min(problem.matrix.shape) ** 2)
    return dense_least_squares.prepare(problem, cautious=cautious)


def _densified(problem: Problem) -> Problem:
    if isinstance(problem.matrix, np.ndarray):
        return problem
    size = costs.dense_bytes(problem)
    costs.require_memory(problem, 2 * size)
    return replace(problem, matrix=problem.matrix.toarray(order="F"), memory=problem.memory - size)
