"""SuperLU's factors, and the solves that they allow.

SuperLU's own solve serves until our compiled substitution is worth its price. Then the triangles
are copied out, and SuperLU's are freed.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from codedinv_tasks.solvers.interface import Array, RightHandSides, UnitColumns, as_array
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.sparse import compilation
from codedinv_tasks.solvers.sparse.strips import require_rows, scale_vector
from codedinv_tasks.solvers.sparse.superlu import NativeFactors, factorise
from codedinv_tasks.solvers.sparse.triangular_factors import (
    Triangle,
    TriangularFactors,
    as_reciprocals,
)

_COLUMNS_TO_CONVERT = 12
"""Copying the triangles out costs about as much as this many of SuperLU's solves."""
_WORK_TO_LOAD = 5e8
"""Importing numba pays once the solves would read this many entries of the factors in all."""


class SparseLU:
    """The factors of a square, equilibrated matrix K. One thread at a time may use them.

    Parameters
    ----------
    matrix
        K, in float64 or complex128. It is not written to.
    threads
        How many strips of right-hand sides to solve at once.
    columns
        How many right-hand sides to expect in all.
    cautious
        Whether to pivot on the largest entry of every column, whatever that costs in fill.

    Raises
    ------
    SingularMatrixError
        If a pivot is exactly zero.
    """

    def __init__(
        self, matrix: csc_array, *, threads: int, columns: int, cautious: bool = False
    ) -> None:
        self._size, self._dtype = matrix.shape[0], matrix.dtype
        self._threads = threads
        self._expected, self._solved = columns, 0
        self._factors: NativeFactors | TriangularFactors = factorise(matrix, cautious=cautious)
        self._for_columns(0)

    @property
    def nbytes(self) -> int:
        """The memory that the factors hold."""
        if isinstance(self._factors, TriangularFactors):
            return self._factors.nbytes
        return int(self._factors.lu.nnz * (self._dtype.itemsize + 4) + 64 * self._size)

    def solve(
        self,
        rhs: RightHandSides,
        row_scale: Array | None = None,
        column_scale: Array | None = None,
    ) -> Array:
        """Return diag(column_scale) K⁻¹ diag(row_scale) rhs, in Fortran order.

        The scales are real, and so is `rhs` if K is.
        """
        require_rows(rhs, self._size)
        rows, columns = scale_vector(row_scale, self._size), scale_vector(column_scale, self._size)
        factors = self._for_columns(rhs.shape[1])
        if isinstance(factors, TriangularFactors):
            return factors.solve(rhs, rows, columns)
        result = np.asfortranarray(factors.solve(rows[:, None] * as_array(rhs)))
        result *= columns[:, None]
        return result

    def solve_adjoint(self, rhs: Array) -> Array:
        """Return K⁻ᴴ rhs, for a vector or a few columns."""
        if isinstance(self._factors, TriangularFactors):
            return self._factors.solve_adjoint(rhs)
        return self._factors.solve(rhs, adjoint=True)

    def diagonal(self, indices: NDArray[np.intp]) -> Array:
        """Return the entries (i, i) of K⁻¹, in the order of the indices."""
        factors = self._for_columns(len(indices))
        if isinstance(factors, TriangularFactors):
            return factors.diagonal(indices)
        result = np.empty(len(indices), self._dtype)
        for start in range(0, len(indices), 32):
            part = indices[start : start + 32]
            columns = factors.solve(UnitColumns(self._size, part).toarray())
            result[start : start + 32] = columns[part, np.arange(len(part))]
        return result

    def slogdet(self) -> determinants.LogDeterminant:
        """Return the determinant of K."""
        factors = self._factors
        if isinstance(factors, TriangularFactors):
            return factors.slogdet()
        pivots = factors.lu.U.diagonal()
        return determinants.of_pivots(pivots, factors.row_order, factors.column_order)

    @np.errstate(all="ignore")  # A pivot that overflows shows in every answer.
    def triangular(self) -> TriangularFactors:
        """Return the factors in our own form, which they keep from now on."""
        if isinstance(native := self._factors, TriangularFactors):
            return native
        by_rows = native.lu.U.tocsr()
        reciprocals = 1 / by_rows.data[by_rows.indptr[:-1]]
        by_rows.data *= np.repeat(reciprocals, np.diff(by_rows.indptr))
        self._factors = TriangularFactors(
            Triangle.of(native.lu.L),
            as_reciprocals(reciprocals),
            Triangle.of(by_rows.conj(copy=False)),
            native.row_order,
            native.column_order,
            self._threads,
        )
        return self._factors

    def _for_columns(self, columns: int) -> NativeFactors | TriangularFactors:
        """Note that so many more columns are to be solved for, and return the best form."""
        if isinstance(self._factors, TriangularFactors):
            return self._factors
        self._solved += columns
        columns = max(self._expected, self._solved)
        work = columns * (self._factors.lu.nnz + 16 * self._size) * self._dtype.itemsize / 8
        affordable = compilation.is_loaded("backward", self._dtype) or work >= _WORK_TO_LOAD
        return self.triangular() if affordable and columns >= _COLUMNS_TO_CONVERT else self._factors
