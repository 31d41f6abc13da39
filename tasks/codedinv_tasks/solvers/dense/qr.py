"""K = Q R by Householder reflections, which is stable whatever the matrix."""

import numpy as np
from scipy.linalg import qr

from codedinv_tasks.solvers.interface import Array, RightHandSides, UnitColumns
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.primitives.blas import solve_triangle
from codedinv_tasks.solvers.primitives.products import adjoint_times, times


class DenseQR:
    """The factors of a square or tall, Fortran-ordered matrix K, which Q overwrites."""

    def __init__(self, matrix: Array) -> None:
        basis, triangle = qr(matrix, mode="economic", overwrite_a=True, check_finite=False)
        self.basis: Array = basis
        self.triangle: Array = np.asfortranarray(triangle)
        self.nbytes = self.basis.nbytes + self.triangle.nbytes

    def solve(
        self,
        rhs: RightHandSides,
        row_scale: Array | None = None,
        column_scale: Array | None = None,
    ) -> Array:
        """Return diag(column_scale) K⁺ diag(row_scale) rhs, in Fortran order."""
        work = coordinates(self.basis, rhs, row_scale)
        solve_triangle(self.triangle, work, lower=False)
        if column_scale is not None:
            work *= column_scale[:, None]
        return work

    def solve_adjoint(self, rhs: Array) -> Array:
        """Return (Kᴴ)⁺ rhs."""
        work = np.array(rhs, self.basis.dtype, order="F")
        solve_triangle(self.triangle, work, lower=False, adjoint=True)
        return times(self.basis, work)

    def slogdet(self) -> determinants.LogDeterminant:
        """Return the determinant of a square K."""
        # Q's own reflections are gone, so find some anew. Each has the determinant −τ/τ̄.
        (_, scalars), units = qr(self.basis, mode="raw", check_finite=False)
        scalars = np.where(scalars == 0, 1j, scalars)
        turns = -scalars / scalars.conj()
        turns = turns if np.iscomplexobj(units) else turns.real
        return determinants.of_pivots(self.triangle.diagonal() * units.diagonal() * turns)


def coordinates(basis: Array, rhs: RightHandSides, row_scale: Array | None = None) -> Array:
    """Return basisᴴ diag(row_scale) rhs as a fresh array in Fortran order."""
    if isinstance(rhs, UnitColumns):
        picked = basis[rhs.indices].conj().T
        return np.asfortranarray(picked if row_scale is None else picked * row_scale[rhs.indices])
    scaled = rhs if row_scale is None else row_scale[:, None] * rhs
    return np.asfortranarray(adjoint_times(basis, scaled))
