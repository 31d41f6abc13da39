"""Factorise a sparse square matrix: by supernodal Cholesky or LU, or else by SuperLU."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers.analysis import costs, structure
from codedinv_tasks.solvers.analysis.fill import FillEstimate
from codedinv_tasks.solvers.interface import Array, Problem, Symmetry
from codedinv_tasks.solvers.primitives.magnitudes import EPSILON
from codedinv_tasks.solvers.primitives.products import gaussian
from codedinv_tasks.solvers.scaling import equilibration
from codedinv_tasks.solvers.scaling.equilibration import Equilibrated
from codedinv_tasks.solvers.sparse import superlu, symbolic
from codedinv_tasks.solvers.sparse.sparse_lu import SparseLU
from codedinv_tasks.solvers.sparse.sparse_solver import SparseSolver
from codedinv_tasks.solvers.sparse.symbolic import SupernodalFill
from codedinv_tasks.solvers.sparse.triangular_factors import TriangularFactors
from codedinv_tasks.solvers.square_solver import (
    SINGULAR_CONDITION,
    Factors,
    SquareSolver,
    best_scaled,
    cholesky_suffices,
    needs_symmetric_pivots,
    require_regular,
)

_GOOD_ERROR = 32 * EPSILON
_GOOD_ROW_ERROR = 2e-12
_REFINABLE_ERROR = 1e-10
_SUSPECT_CONDITION = 1e8


def restore(problem: Problem, arrays: list[Array]) -> SparseSolver:
    """Take over the arrays that a solver of the same matrix exported, or raise `ValueError`."""
    from codedinv_tasks.solvers.sparse import stored_form

    return SparseSolver(problem, *stored_form.decode(problem, arrays))


def prepare(
    problem: Problem,
    *,
    cautious: bool = False,
    fill: FillEstimate | None = None,
    rival_seconds: float = np.inf,
) -> SparseSolver | None:
    """Factorise a sparse square matrix, or return None if that would take `rival_seconds`.

    `fill` is a prediction to go on from. If `cautious`, SuperLU with partial pivoting is used.

    Raises
    ------
    SingularMatrixError
        If the equilibrated matrix is singular in double precision.
    NotConvergedError
        If elimination is unstable even with partial pivoting.
    MemoryError
        If the factors do not fit in ``problem.memory``, or in SuperLU's indices.
    """
    if not cautious:
        fill = symbolic.predict(problem, fill)
    elif fill is None or fill.supernodal:
        fill = costs.predict_fill(problem)
    if costs.sparse_seconds(problem, fill) >= rival_seconds:
        return None
    _require_room(problem, fill)
    if (
        isinstance(fill, SupernodalFill)
        and fill.definite
        and (solver := _by_cholesky(problem, fill))
    ):
        return solver
    solver = _by_lu(problem, fill, cautious)
    if not cautious and needs_symmetric_pivots(problem, solver):
        return _with_symmetric_pivots(problem, solver) or solver
    return solver


def _require_room(problem: Problem, fill: FillEstimate) -> None:
    if not fill.supernodal:
        superlu.require_indices(problem.matrix, fill.nonzeros)
    costs.require_memory(problem, costs.sparse_bytes(problem, fill))


def _by_cholesky(problem: Problem, fill: SupernodalFill) -> SparseSolver | None:
    """Return None if the matrix proves not to be definite."""
    from codedinv_tasks.solvers.sparse.supernodal import cholesky

    scaled = equilibration.by_diagonal(structure.hermitian_part(problem.matrix))
    supernodes = fill.supernodes(problem)
    costs.require_memory(problem, supernodes.entries * problem.matrix.dtype.itemsize)
    if (factors := cholesky.factorise(problem, scaled.matrix, supernodes)) is None:
        return None
    solver = _solver(problem, factors, scaled, None if problem.selected else fill.symmetry)
    return solver if cholesky_suffices(problem, solver) else None


def _by_lu(problem: Problem, fill: FillEstimate, cautious: bool) -> SparseSolver:
    """Scale the matrix as suits its structure, and factorise it."""
    matrix = problem.matrix
    symmetry = fill.symmetry if isinstance(fill, SupernodalFill) else structure.symmetry_of(matrix)

    def factorise(equilibrate: Callable[[], Equilibrated]) -> SparseSolver:
        scaled = equilibrate()
        if not cautious:
            ours = isinstance(fill, SupernodalFill) and fill.factorise(problem, scaled.matrix)
            factors = ours or _by_superlu(problem, fill, scaled, cautious=False)
            if solver := _if_trusted(problem, factors, scaled, symmetry):
                return solver
            del ours, factors
        return _with_partial_pivoting(problem, fill, scaled, symmetry)

    if structure.may_be_definite(matrix, symmetry):
        scaled = equilibration.by_diagonal(matrix)
        # Entries that outweigh the diagonal show that the matrix is indefinite.
        if np.abs(scaled.matrix.data).max() <= 2:
            solver = factorise(lambda: scaled)
            require_regular(solver.diagnostics.condition)
            return solver
    usual = equilibration.symmetrically if symmetry else equilibration.by_largest_entries
    return best_scaled(problem, lambda: usual(matrix), factorise)


def _with_symmetric_pivots(problem: Problem, first: SparseSolver) -> SparseSolver | None:
    """Factorise again, as LDLᴴ, a symmetric matrix whose computed inverse was not symmetric."""
    scaled = equilibration.by_given_scales(problem.matrix, first.diagnostics.scaling.symmetrised())
    fill = symbolic.analyse(problem)
    factors = fill.factorise(replace(problem, memory=problem.memory - first.nbytes), scaled.matrix)
    solver = factors and _if_trusted(problem, factors, scaled, fill.symmetry)
    limit = SINGULAR_CONDITION
    return solver if solver and solver.diagnostics.condition < limit else None


def _if_trusted(
    problem: Problem,
    factors: SparseLU | TriangularFactors,
    scaled: Equilibrated,
    symmetry: Symmetry | None,
) -> SparseSolver | None:
    """Accept factors whose pivots were chosen for sparsity, if a trial solve is accurate."""
    error, row_error = _trial(factors, scaled)
    if not (error <= _GOOD_ERROR or _trial(factors, scaled, refined=True)[0] <= _GOOD_ERROR):
        return None
    refines = error > _GOOD_ERROR or row_error > _GOOD_ROW_ERROR
    solver = _solver(problem, factors, scaled, symmetry, refines=refines)
    if not solver.diagnostics.condition < _SUSPECT_CONDITION:
        superlu.require_structural_rank(scaled.matrix)
    # The factors are those of a matrix within `error` of K, and the estimate is of that matrix.
    # It settles whether K is singular only if so small a change cannot reverse the verdict.
    distance, limit = 1 / solver.diagnostics.condition, SINGULAR_CONDITION
    settled = distance > 10 * error or distance + error <= 1 / limit
    return solver if settled or error <= 2 * EPSILON else None


def _with_partial_pivoting(
    problem: Problem, fill: FillEstimate, scaled: Equilibrated, symmetry: Symmetry | None
) -> SparseSolver:
    factors = _by_superlu(problem, fill, scaled, cautious=True)
    if not (error := _trial(factors, scaled)[0]) <= _REFINABLE_ERROR:
        raise NotConvergedError(
            "Sparse elimination is unstable on this matrix, and a dense QR factorisation needs "
            "more memory. Use workers with more memory, or solver='lsmr'."
        )
    solver = _solver(problem, factors, scaled, symmetry)
    if error > _GOOD_ERROR:
        require_regular(solver.diagnostics.condition, 0.1 / error)
    return solver


def _by_superlu(
    problem: Problem, fill: FillEstimate, scaled: Equilibrated, *, cautious: bool
) -> SparseLU:
    problem.checkpoint()
    if fill.supernodal:
        superlu.require_structural_rank(scaled.matrix)
        _require_room(problem, costs.predict_fill(problem))
    return superlu.factorise(scaled.matrix, cautious=cautious)


def _solver(
    problem: Problem,
    factors: SparseLU | TriangularFactors,
    scaled: Equilibrated,
    symmetry: Symmetry | None,
    *,
    refines: bool = False,
) -> SparseSolver:
    found = SquareSolver(factors, scaled, symmetry).diagnostics
    return SparseSolver(problem, factors, found, refines=refines)


def _trial(factors: Factors, scaled: Equilibrated, *, refined: bool = False) -> tuple[float, float]:
    """Solve K x = z for a random z, and return two backward errors of the residual r.

    They are ‖r‖ / (‖K‖ ‖x‖ + ‖z‖) in the 1-norm, and the largest |r| / (|K| |x| + |z|) of a row.
    """
    matrix = scaled.matrix
    trial = gaussian(matrix.shape[0], 1, matrix.dtype)
    solution = factors.solve(trial)
    if refined:
        solution += factors.solve(trial - matrix @ solution)
    residual, trial, solution = np.abs([trial - matrix @ solution, trial, solution])
    size = scaled.norm * solution.sum() + trial.sum()
    # A solution that overflows is for the condition estimate to judge.
    if not np.isfinite(size):
        return 0.0, 0.0
    return residual.sum() / size, (residual / (abs(matrix) @ solution + trial)).max()
