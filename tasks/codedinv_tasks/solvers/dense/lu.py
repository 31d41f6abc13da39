"""P K = L U with partial pivoting, for a dense square matrix."""

from collections.abc import Callable

import numpy as np

from codedinv_tasks.solvers.dense.substitution import reorder, solve_factors
from codedinv_tasks.solvers.interface import Array, RightHandSides
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.primitives.blas import (
    overwrite_by_lu,
    solve_by_halves,
    solve_triangle,
    subtract_product,
)
from codedinv_tasks.solvers.scaling.diagonals import Scaling

_WIDEST_BLOCK = 768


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
    parts, limit = columns.T.view(columns.real.dtype), 4 * order + 64
    return not (parts.max() <= limit and parts.min() >= -limit)


class DenseLU:
    """The factors of an equilibrated, Fortran-ordered matrix K, which they overwrite.

    A zero pivot is not an error here: it makes the solutions non-finite.
    """

    def __init__(self, matrix: Array) -> None:
        self._factors, self._positions = matrix, positions_after(overwrite_by_lu(matrix))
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

    def invert(self, scaling: Scaling, step: Callable[[float], None]) -> Array:
        """Overwrite the factors by C K⁻¹ R, and return it. `step` hears what share is done.

        Each column is found by forward and back substitution, so that K X − I is small. LAPACK's
        ``getri`` makes X K − I small instead. The work space is a sixth of the matrix at most.
        """
        values, size = self._factors, len(self._factors)
        width = min(_WIDEST_BLOCK, -(-size // 12))
        # Columns of L⁻¹ need only the columns of L from their own on, so they can take its place.
        for first in range(0, size, width):
            step((1 - (1 - first / size) ** 3) / 4)
            work = np.eye(size - first, min(width, size - first), dtype=values.dtype, order="F")
            solve_by_halves(values[first:, first:], work, lower=True, unit=True)
            below = np.tri(*work.shape[::-1], dtype=bool).T
            np.copyto(values[first:, first : first + width], work, where=~below)
        # Rows of U⁻¹ L⁻¹ need the rows below them, and their own rows of U, which are moved out.
        for first in reversed(range(0, size, width)):
            step(1 / 4 + 3 / 4 * (1 - first / size) ** 2)
            rows, stop = values[first : first + width], min(first + width, size)
            work = rows[:, first:].copy("F")
            rows[:, first:stop] = np.tril(rows[:, first:stop], -1) + np.eye(len(rows))
            rows[:, stop:] = 0
            subtract_product(rows, work[:, len(rows) :], values[stop:])
            solve_by_halves(work[:, : len(rows)], rows, lower=False)
        reorder(values, self._positions.tolist())
        values *= scaling.columns[:, None]
        values *= scaling.rows
        return values
