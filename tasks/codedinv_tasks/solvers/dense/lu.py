"""P K = L U with partial pivoting, for a dense square matrix."""

import numpy as np
from scipy.linalg import get_lapack_funcs

from codedinv_tasks.solvers.dense.substitution import solve_factors
from codedinv_tasks.solvers.interface import Array, RightHandSides
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.primitives.blas import solve_triangle


def positions_after(swaps: Array) -> Array:
    """Return where each row ends up, once row i has been swapped with ``swaps[i]`` in turn."""
    order = list(range(len(swaps)))
    for row, other in enumerate(swaps.tolist()):
        order[row], order[other] = order[other], order[row]
    return np.argsort(order)


def has_grown(columns: Array, order: int) -> bool:
    """Return whether entries of U are far above the order, as they are for hardly any matrix.

    They can reach 2ⁿ⁻¹, and the backward error grows with them.
    """
    parts, limit = columns.T.view(np.float64), 4 * order + 64
    return not (parts.max() <= limit and parts.min() >= -limit)


class DenseLU:
    """The factors of an equilibrated, Fortran-ordered matrix K, which they overwrite.

    A zero pivot is not an error here: it makes the solutions non-finite.
    """

    def __init__(self, matrix: Array) -> None:
        getrf = get_lapack_funcs("getrf", (matrix,))
        self._factors, swaps, _ = getrf(matrix, overwrite_a=True)
        self._positions = positions_after(swaps)
        self.nbytes = matrix.nbytes

    def is_stable(self) -> bool:
        return not has_grown(self._factors, len(self._factors))

    def solve(
        self,
        rhs: RightHandSides,
        row_scale: Array | None = None,
        column_scale: Array | None = None,
    ) -> Array:
        """Return diag(column_scale) K⁻¹ diag(row_scale) rhs, in Fortran order."""
        return solve_factors(self._factors, self._positions, rhs, row_scale, column_scale)

    def solve_adjoint(self, rhs: Array) -> Array:
        """Return K⁻ᴴ rhs."""
        work = np.array(rhs, self._factors.dtype, order="F")
        solve_triangle(self._factors, work, lower=False, adjoint=True)
        solve_triangle(self._factors, work, lower=True, unit=True, adjoint=True)
        return np.asarray(work[self._positions])

    def slogdet(self) -> determinants.LogDeterminant:
        """Return the determinant of K."""
        return determinants.of_pivots(self._factors.diagonal(), self._positions)
