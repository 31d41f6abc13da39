"""P K Pᵀ = L D Lᴴ with Bunch and Kaufman's symmetric pivoting, for a dense indefinite matrix.

A complex symmetric matrix has Lᵀ in place of Lᴴ. D has blocks of order 1 and 2.
"""

import numpy as np

from codedinv_tasks.solvers.interface import Array, RightHandSides, Symmetry, as_array
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.primitives.routines import call_lapack, integer_type

_BLOCK = 64
"""The columns of work space, which LAPACK needs to eliminate a block at a time."""


class DenseLDL:
    """The factors of an equilibrated, Fortran-ordered matrix K, which they overwrite."""

    def __init__(self, matrix: Array, symmetry: Symmetry) -> None:
        self._factors, self._is_hermitian = matrix, symmetry == "hermitian"
        self._pivots = np.empty(len(matrix), integer_type())
        self.nbytes = matrix.nbytes
        work = np.empty(_BLOCK * len(matrix), matrix.dtype)
        self._call("trf", matrix, self._pivots, work, len(work))

    def solve(
        self,
        rhs: RightHandSides,
        row_scale: Array | None = None,
        column_scale: Array | None = None,
    ) -> Array:
        """Return diag(column_scale) K⁻¹ diag(row_scale) rhs, in Fortran order."""
        values = np.array(as_array(rhs), self._factors.dtype, order="F")
        values *= 1.0 if row_scale is None else row_scale[:, None]
        work = np.empty(len(values), values.dtype)
        self._call("trs2", values.shape[1], self._factors, self._pivots, values, work)
        values *= 1.0 if column_scale is None else column_scale[:, None]
        return values

    def solve_adjoint(self, rhs: Array) -> Array:
        """Return K⁻ᴴ rhs."""
        return self.solve(rhs) if self._is_hermitian else self.solve(rhs.conj()).conj()

    def slogdet(self) -> determinants.LogDeterminant:
        """Return the determinant of K, which is that of D."""
        pivots = self._factors.diagonal().copy()
        # LAPACK marks both rows of a block of order 2 with a negative number.
        first = np.flatnonzero(self._pivots < 0)[::2]
        below = self._factors[first + 1, first]
        above = below.conj() if self._is_hermitian else below
        pivots[first] = pivots[first] * pivots[first + 1] - above * below
        pivots[first + 1] = 1.0
        return determinants.of_pivots(pivots)

    def _call(self, name: str, *arguments: int | Array) -> None:
        name = ("he" if self._is_hermitian else "sy") + name
        call_lapack(name, self._factors.dtype, b"L", len(self._factors), *arguments)
