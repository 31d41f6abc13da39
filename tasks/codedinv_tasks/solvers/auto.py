"""Which solvers to try for a problem, and in what order."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from codedinv_tasks._errors import NotConvergedError, SingularMatrixError
from codedinv_tasks.solvers import direct, mixed_precision, registry
from codedinv_tasks.solvers.analysis import costs, structure
from codedinv_tasks.solvers.analysis.tolerances import iteration_cap, krylov_cap, tolerance
from codedinv_tasks.solvers.interface import Problem, Solver, SolverFactory
from codedinv_tasks.solvers.least_squares import null_space, route_costs
from codedinv_tasks.solvers.primitives.magnitudes import EPSILON, is_single
from codedinv_tasks.solvers.sparse import symbolic

_TYPICAL_ITERATIONS = 100
"""What preconditioned ``block-cg`` costs on a mesh, in steps of plain conjugate gradients."""

_PROMPT_SECONDS = 0.25
"""A sparse pseudoinverse that is factorised so soon is not worth a trial of ``lsmr``."""
_LEAST_TRIAL = 30
_ACCURATE_TOL = 1e-14
"""What ``lsmr`` aims at where it stands in for a factorisation."""


@dataclass(frozen=True)
class Attempt:
    """A way to prepare a matrix, under the name that a user would pass for it."""

    name: str
    prepare: SolverFactory


def attempts(problem: Problem, failures: list[Exception]) -> Iterator[Attempt]:
    """Yield the ways to solve a problem, best first.

    The caller appends the reason to `failures` before it asks for the next. A solver that the
    user named is never replaced by another.
    """
    name = problem.settings.solver
    if name in ("auto", "direct") and direct.has_routes(problem):
        yield from _least_squares(problem, failures)
    elif name == "direct":
        yield from _factorisations(direct.prepare, failures)
    elif name != "auto":
        # An iteration can only fail on a singular matrix. A factorisation can say why.
        diagnose = name in registry.BUILT_IN and not problem.settings.pseudo
        small = problem.matrix.shape[0] <= costs.SMALL_ORDER
        if diagnose and small:
            _refuse_singular(problem)
        yield Attempt(name, registry.load(name))
        if diagnose and not small and isinstance(failures[-1], NotConvergedError):
            _refuse_singular(problem)
    else:
        yield from _choices(problem, failures)


def _choices(problem: Problem, failures: list[Exception]) -> Iterator[Attempt]:
    matrix, settings = problem.matrix, problem.settings
    sparse = not isinstance(matrix, np.ndarray)
    factorise: SolverFactory = direct.prepare
    iterate_first, cap = False, settings.max_iterations
    if sparse and not settings.pseudo:
        iterating = _TYPICAL_ITERATIONS * costs.iteration_seconds(problem)
        fill = symbolic.predict(problem, patience=max(costs.BRIEF_SECONDS, iterating))
        factorise = partial(direct.prepare, fill=fill)
        seconds = min(costs.sparse_seconds(problem, fill), costs.dense_seconds(problem))
        break_even = seconds / costs.iteration_seconds(problem)
        costly = seconds > costs.BRIEF_SECONDS and break_even > _TYPICAL_ITERATIONS
        iterate_first = costly and _suits_block_cg(problem)
        if settings.max_iterations is None and costs.sparse_bytes(problem, fill) <= problem.memory:
            # Iterating gives way to factorising once it has cost as much as that would.
            cap = min(int(break_even), 10 * matrix.shape[0])

    if is_single(matrix.dtype):  # Iterations need double precision, and so more memory than this.
        yield from _factorisations(factorise, failures)
        return
    if (
        not settings.pseudo
        and mixed_precision.suits(matrix, problem.columns)
        and costs.dense_bytes(problem) <= 2 * problem.memory
    ):
        yield Attempt("direct", mixed_precision.RefiningSolver)
        failures.pop()  # Why single precision failed is of no use to the user.
    if iterate_first:
        _refuse_laplacian(problem)
        yield Attempt("block-cg", partial(_block_cg, cap))
    yield from _factorisations(factorise, failures)
    # Iterating cannot beat the accuracy of a factorisation, only its memory.
    if not isinstance(failures[-1], MemoryError):
        return
    if not iterate_first and _suits_block_cg(problem):
        yield Attempt("block-cg", partial(_block_cg, settings.max_iterations))
    if not (settings.fixes_rank and settings.pseudo):
        yield Attempt("lsmr", registry.load("lsmr"))


def _least_squares(problem: Problem, failures: list[Exception]) -> Iterator[Attempt]:
    """Take the factorisations in order of cost. Before each, iterate for half of what it costs."""
    settings = problem.settings
    may_iterate = settings.solver == "auto" and not settings.fixes_rank
    limit, tried, factorised = iteration_cap(settings, krylov_cap(problem)), 0, False
    for route in direct.routes(problem):
        if may_iterate and route.cost.seconds > _PROMPT_SECONDS:
            trial = min(route_costs.iterations_within(problem, route.cost.seconds / 2), limit)
            if trial >= max(_LEAST_TRIAL, 2 * tried):
                tried = trial
                yield Attempt("lsmr", partial(_lsmr, trial, min(10 * trial, limit)))
        factorised = True
        yield Attempt("direct", route.prepare)
        if not isinstance(failures[-1], direct.RankInDoubt | MemoryError):
            yield Attempt("direct", partial(route.prepare, cautious=True))
    if not (factorised and may_iterate):
        try:
            costs.require_memory(problem, route_costs.dense(problem).nbytes)
        except MemoryError as error:
            failures.append(error)
    if may_iterate:
        yield Attempt("lsmr", partial(_lsmr, None, limit))


def _lsmr(trial: int | None, cap: int, problem: Problem) -> Solver:
    from codedinv_tasks.solvers.iterative import lsmr

    tol = min(tolerance(problem.settings), _ACCURATE_TOL if trial else np.inf)
    settings = replace(problem.settings, max_iterations=cap, tol=tol)
    return lsmr.prepare(replace(problem, settings=settings), trial=trial)


def _factorisations(factorise: SolverFactory, failures: list[Exception]) -> Iterator[Attempt]:
    yield Attempt("direct", factorise)
    if not isinstance(failures[-1], SingularMatrixError | MemoryError):
        yield Attempt("direct", partial(direct.prepare, cautious=True))


def _block_cg(cap: int | None, problem: Problem) -> Solver:
    settings = replace(problem.settings, max_iterations=cap)
    return registry.load("block-cg")(replace(problem, settings=settings))


def _refuse_singular(problem: Problem) -> None:
    """Raise `SingularMatrixError` if a brief factorisation shows that the matrix is."""
    problem = replace(problem, columns=0)
    seconds = costs.dense_seconds(problem)
    if not isinstance(problem.matrix, np.ndarray):
        seconds = min(seconds, costs.sparse_seconds(problem, symbolic.predict(problem, patience=0)))
    if seconds <= costs.BRIEF_SECONDS:
        with suppress(MemoryError, NotConvergedError):
            direct.prepare(problem)


def _refuse_laplacian(problem: Problem) -> None:
    """Refuse a graph Laplacian at once. An iteration would be slow to find that it is singular."""
    exact = replace(problem, settings=replace(problem.settings, epsilon=EPSILON))
    if null_space.row_sum_error(exact) is not None:
        raise SingularMatrixError(
            "The matrix is singular: its rows sum to zero, as a graph Laplacian's do. "
            "Use pinv or lstsq, or ground one node of each connected component."
        )


def _suits_block_cg(problem: Problem) -> bool:
    matrix = problem.matrix
    return not problem.settings.pseudo and structure.may_be_definite(
        matrix, structure.symmetry_of(matrix)
    )
