"""P K = L U with partial pivoting, for a dense square matrix."""

from collections.abc import Callable

import numpy as np

from codedinv_tasks.solvers.dense.substitution import reorder, solve_factors
from codedinv_tasks.solvers.interface import Array, RightHandSides
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.primitives.blas import (
    multiply_by_lower,
    overwrite_by_lu,
    solve_by_halves,
    solve_triangle,
    subtract_product,
)
from codedinv_tasks.solvers.scaling.diagonals import Scaling

_WIDEST_BLOCK = 1024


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
        width = min(_WIDEST_BLOCK, -(-size // 6))
        blocks = [(first, min(first + width, size)) for first in range(0, size, width)]
        # Columns of L⁻¹ need only the columns of L from their own on, so they can take its place.
        for first, stop in blocks:
            step((1 - (1 - first / size) ** 3) / 4)
            corner, below = values[first:stop, first:stop], values[stop:, first:stop]
            inverse = np.eye(len(corner), dtype=values.dtype, order="F")
            solve_by_halves(corner, inverse, lower=True, unit=True)
            np.copyto(corner, inverse, where=~np.tri(len(corner), dtype=bool).T)
            multiply_by_lower(below, inverse, -1.0)
            solve_by_halves(values[stop:, stop:], below, lower=True, unit=True)
        # Rows of U⁻¹ L⁻¹ need the rows below them, and their own rows of U, which are moved out.
        space = np.empty((width, size), values.dtype, order="F")
        for first, stop in reversed(blocks):
            step(1 / 4 + 3 / 4 * (1 - stop / size) ** 2)
            rows, upper = values[first:stop], space[: stop - first]
            upper[:, first:] = rows[:, first:]
            np.copyto(rows[:, first:stop], 0, where=np.tri(len(rows), dtype=bool).T)
            np.fill_diagonal(rows[:, first:stop], 1)
            rows[:, stop:] = 0
            subtract_product(rows, upper[:, stop:], values[stop:])
            solve_by_halves(upper[:, first:stop], rows, lower=False)
        reorder(values, self._positions.tolist())
        for column, scale in zip(values.T, scaling.rows, strict=True):  # One pass over memory.
            column *= scaling.columns
            column *= scale
        return values
