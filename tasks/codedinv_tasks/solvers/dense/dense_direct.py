"""Direct solves with a dense square matrix: Cholesky, else LU, LDLᴴ or QR."""

from collections.abc import Callable

from codedinv_tasks.solvers.analysis import costs, structure
from codedinv_tasks.solvers.dense import cholesky
from codedinv_tasks.solvers.dense.ldl import DenseLDL
from codedinv_tasks.solvers.dense.lu import DenseLU
from codedinv_tasks.solvers.dense.qr import DenseQR
from codedinv_tasks.solvers.interface import Problem, Symmetry
from codedinv_tasks.solvers.scaling import equilibration
from codedinv_tasks.solvers.scaling.equilibration import Equilibrated
from codedinv_tasks.solvers.square_solver import (
    SquareSolver,
    best_scaled,
    cholesky_suffices,
    needs_symmetric_pivots,
)


def prepare(problem: Problem, *, cautious: bool = False) -> SquareSolver:
    """Factorise a dense square matrix; if `cautious`, by QR.

    Raises
    ------
    SingularMatrixError
        If the equilibrated matrix is singular in double precision.
    """
    matrix = problem.matrix
    symmetry = structure.symmetry_of(matrix)
    # Cholesky's square roots round even the inverse of [[2]], and save nothing on a small matrix.
    small = len(matrix) <= costs.SMALL_ORDER
    if not (cautious or small) and structure.may_be_definite(matrix, symmetry):
        solver = _by_cholesky(problem, symmetry)
        if solver is not None:
            return solver

    def factorise(equilibrate: Callable[[], Equilibrated]) -> SquareSolver:
        if not cautious:
            problem.checkpoint()
            scaled = equilibrate()
            factors = DenseLU(scaled.matrix)
            if factors.is_stable():
                return SquareSolver(factors, scaled, symmetry)
            del factors, scaled
        problem.checkpoint()
        scaled = equilibrate()
        return SquareSolver(DenseQR(scaled.matrix), scaled, symmetry)

    solver = best_scaled(problem, lambda: equilibration.by_largest_entries(matrix), factorise)
    if symmetry and not cautious and needs_symmetric_pivots(problem, solver):
        scaling = solver.diagnostics.scaling
        del solver
        problem.checkpoint()
        scaled = equilibration.by_given_scales(matrix, scaling.symmetrised())
        solver = SquareSolver(DenseLDL(scaled.matrix, symmetry), scaled, symmetry)
    return solver


def _by_cholesky(problem: Problem, symmetry: Symmetry | None) -> SquareSolver | None:
    matrix = problem.matrix
    scaled = equilibration.by_diagonal(matrix)
    factors = cholesky.factorise(scaled.matrix) if scaled.norm <= 4 * len(matrix) else None
    if factors is None:
        return None
    solver = SquareSolver(factors, scaled, symmetry)
    return solver if cholesky_suffices(problem, solver) else None
