"""SuperLU's factors, which serve as they are until our compiled solves are worth their price."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import SuperLU

from codedinv_tasks.solvers.interface import Array, RightHandSides, as_array
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.sparse import compilation
from codedinv_tasks.solvers.sparse.strips import scale_vector
from codedinv_tasks.solvers.sparse.triangular_factors import (
    Triangle,
    TriangularFactors,
    as_reciprocals,
)

_COLUMNS_TO_CONVERT = 12
"""Copying the triangles out costs about as much as this many of SuperLU's solves."""
_BYTES_TO_LOAD = 6e9
"""Importing numba pays once SuperLU's solves would read so many bytes of the factors in all."""


@dataclass(frozen=True)
class SparseLU:
    """SuperLU's factors of a matrix K whose rows and columns were first moved to these places."""

    lu: SuperLU
    row_places: Array
    column_places: Array
    dtype: np.dtype[Any]

    @property
    def nbytes(self) -> int:
        """The memory that the factors hold."""
        return int(self.lu.nnz * (self.dtype.itemsize + 4) + 200 * self.lu.shape[0])

    def solve(
        self,
        rhs: RightHandSides,
        row_scale: Array | None = None,
        column_scale: Array | None = None,
    ) -> Array:
        """Return diag(column_scale) K⁻¹ diag(row_scale) rhs, in Fortran order."""
        before, after = (scale_vector(scale, rhs.shape[0]) for scale in (row_scale, column_scale))
        moved = np.empty(rhs.shape, self.dtype, order="F")
        moved[self.row_places] = before[:, None] * as_array(rhs)
        result = self.lu.solve(moved).T.take(self.column_places, -1)
        result *= after
        return np.asarray(result.T)

    def solve_adjoint(self, rhs: Array) -> Array:
        """Return K⁻ᴴ rhs, for a vector or a few columns."""
        moved = np.empty(rhs.shape, self.dtype)
        moved[self.column_places] = rhs
        return np.asarray(self.lu.solve(moved, "H")[self.row_places])

    def slogdet(self) -> determinants.LogDeterminant:
        """Return the determinant of K."""
        return determinants.of_pivots(self.lu.U.diagonal(), *self._orders())

    def repays_converting(self, columns: int) -> bool:
        """Return whether `triangular` would be quicker over so many right-hand sides."""
        loaded = compilation.is_loaded("backward", self.dtype)
        return columns >= _COLUMNS_TO_CONVERT and (
            loaded or columns * self.nbytes >= _BYTES_TO_LOAD
        )

    @np.errstate(all="ignore")  # A pivot that overflows shows in every answer.
    def triangular(self, threads: int) -> TriangularFactors:
        """Return a copy of the factors in our own form."""
        by_rows = self.lu.U.tocsr()
        reciprocals = 1 / by_rows.data[by_rows.indptr[:-1]]
        by_rows.data *= np.repeat(reciprocals, np.diff(by_rows.indptr))
        lower, upper = Triangle.of(self.lu.L), Triangle.of(by_rows.conj(copy=False))
        rows, columns = self._orders()
        return TriangularFactors(lower, as_reciprocals(reciprocals), upper, rows, columns, threads)

    def _orders(self) -> tuple[Array, Array]:
        """Return where each row of K is in LU, and where each column is."""
        rows, columns = self.lu.perm_r[self.row_places], self.lu.perm_c[self.column_places]
        return np.asarray(rows, np.int32), np.asarray(columns, np.int32)
