"""K = L Lᴴ for a dense Hermitian positive definite matrix."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from codedinv_tasks.solvers.dense.substitution import solve_factors
from codedinv_tasks.solvers.interface import Array, RightHandSides
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.primitives.blas import overwrite_by_cholesky
from codedinv_tasks.solvers.primitives.routines import call_lapack
from codedinv_tasks.solvers.scaling.diagonals import Scaling

_TILE = 256


class Cholesky:
    """The Cholesky factor of a matrix. See `factorise`."""

    def __init__(self, lower: Array) -> None:
        self._lower = lower
        self.nbytes = lower.nbytes

    def solve(
        self,
        rhs: RightHandSides,
        row_scale: Array | None = None,
        column_scale: Array | None = None,
    ) -> Array:
        """Return diag(column_scale) K⁻¹ diag(row_scale) rhs, in Fortran order."""
        return solve_factors(self._lower, None, rhs, row_scale, column_scale)

    def solve_adjoint(self, rhs: Array) -> Array:
        """Return K⁻ᴴ rhs."""
        return self.solve(rhs)

    def slogdet(self) -> determinants.LogDeterminant:
        """Return the determinant of K."""
        return 1.0, 2 * determinants.of_pivots(self._lower.diagonal())[1]

    def invert(self, scaling: Scaling, step: Callable[[float], None]) -> Array:
        """Overwrite the factor by C K⁻¹ C, and return it. `step` hears what share is done.

        Only the lower triangle of L⁻ᴴ L⁻¹ is computed, and then mirrored.
        """
        values, size, scales = self._lower, len(self._lower), scaling.columns
        call_lapack("trtri", values.dtype, b"L", b"N", size, values)
        step(0.5)
        call_lapack("lauum", values.dtype, b"L", size, values)
        spans = [slice(start, start + _TILE) for start in range(0, size, _TILE)]
        for columns, rows in combinations_with_replacement(spans, 2):
            tile = values[rows, columns]
            if rows == columns:
                tile[:] = np.tril(tile) + np.tril(tile, -1).conj().T
            tile *= np.outer(scales[columns], scales[rows]).T
            values[columns, rows] = tile.conj().T
        return values


def factorise(matrix: Array) -> Cholesky | None:
    """Factorise a Fortran-ordered matrix in place. Return None if it is not positive definite."""
    lower = np.asfortranarray(matrix)
    return Cholesky(lower) if overwrite_by_cholesky(lower) else None
