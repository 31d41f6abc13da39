"""Direct solves with a sparse square matrix, on top of `SparseLU`."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers.analysis import equilibration, structure
from codedinv_tasks.solvers.analysis.equilibrated_solver import (
    SquareSolver,
    best_scaled,
    require_regular,
)
from codedinv_tasks.solvers.analysis.equilibration import Equilibrated
from codedinv_tasks.solvers.interface import Array, Problem, Symmetry
from codedinv_tasks.solvers.primitives.magnitudes import EPSILON
from codedinv_tasks.solvers.primitives.products import gaussian
from codedinv_tasks.solvers.sparse.sparse_lu import SparseLU

_GOOD_ERROR = 32 * EPSILON
_REFINABLE_ERROR = 1e-10


class SparseSolver(SquareSolver):
    """A factorised sparse matrix, which also gives the diagonal of its inverse cheaply."""

    def __init__(self, factors: SparseLU, scaled: Equilibrated, symmetry: Symmetry | None) -> None:
        super().__init__(factors, scaled, symmetry)
        self._lu = factors

    def diagonal(self, indices: NDArray[np.intp]) -> Array:
        """Return the entries (i, i) of the inverse."""
        scaling = self.diagnostics.scaling
        return np.asarray(
            self._lu.diagonal(indices) * scaling.rows[indices] * scaling.columns[indices]
        )


def prepare(problem: Problem, *, cautious: bool = False) -> SparseSolver:
    """Factorise a sparse square matrix.

    Pivots are first chosen for sparsity. If a trial solve then has a large backward error, or if
    `cautious`, they are chosen for size.

    Raises
    ------
    SingularMatrixError
        If the equilibrated matrix is singular in double precision.
    NotConvergedError
        If elimination is unstable even with partial pivoting.
    """
    matrix = problem.matrix
    symmetry = structure.symmetry_of(matrix)

    def factorise(equilibrate: Callable[[], Equilibrated]) -> SparseSolver:
        scaled = equilibrate()
        for pivot_for_size in (True,) if cautious else (False, True):
            problem.checkpoint()
            factors = SparseLU(
                scaled.matrix,
                threads=problem.threads,
                columns=problem.columns,
                cautious=pivot_for_size,
            )
            error = _trial_error(factors, scaled)
            if error <= (_REFINABLE_ERROR if pivot_for_size else _GOOD_ERROR):
                solver = SparseSolver(factors, scaled, symmetry)
                # Factors with a large error belong to a matrix that may be regular when K is not.
                if (
                    pivot_for_size
                    or error <= 2 * EPSILON
                    or solver.diagnostics.condition * error < 0.1
                ):
                    if error > _GOOD_ERROR:
                        require_regular(solver.diagnostics.condition, 0.1 / error)
                    return solver
                del solver
            del factors
        raise NotConvergedError(
            "Sparse elimination is unstable on this matrix, and a dense QR factorisation needs "
            "more memory. Use workers with more memory, or solver='lsmr'."
        )

    if structure.may_be_definite(matrix, symmetry):
        scaled = equilibration.by_diagonal(matrix)
        # Entries that outweigh the diagonal show that the matrix is indefinite.
        if np.abs(scaled.matrix.data).max() <= 2:
            solver = factorise(lambda: scaled)
            require_regular(solver.diagnostics.condition)
            return solver
    usual = equilibration.symmetrically if symmetry else equilibration.by_largest_entries
    return best_scaled(problem, lambda: usual(matrix), factorise)


def _trial_error(factors: SparseLU, scaled: Equilibrated) -> float:
    """Return ‖z − K x‖ / (‖K‖ ‖x‖ + ‖z‖) in the 1-norm, for a random z."""
    trial = gaussian(scaled.matrix.shape[0], 1, scaled.matrix.dtype)
    solution = factors.solve(trial)
    size = scaled.norm * np.abs(solution).sum() + np.abs(trial).sum()
    # A solution that overflows is for the condition estimate to judge.
    if not np.isfinite(size):
        return 0.0
    return float(np.abs(trial - scaled.matrix @ solution).sum() / size)
