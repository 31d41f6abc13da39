"""K = L Lᴴ for a dense Hermitian positive definite matrix."""

import numpy as np

from codedinv_tasks.solvers.dense.substitution import solve_factors
from codedinv_tasks.solvers.interface import Array, RightHandSides
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.primitives.blas import overwrite_by_cholesky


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


def factorise(matrix: Array) -> Cholesky | None:
    """Factorise a Fortran-ordered matrix in place. Return None if it is not positive definite."""
    lower = np.asfortranarray(matrix)
    return Cholesky(lower) if overwrite_by_cholesky(lower) else None
