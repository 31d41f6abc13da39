"""Call SuperLU with the ordering and the pivoting that suit a matrix."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import SuperLU, spilu, splu

from codedinv_tasks._errors import SingularMatrixError
from codedinv_tasks.solvers.analysis import block_triangular
from codedinv_tasks.solvers.interface import Array

_PIVOT_THRESHOLD = 0.01
"""Symmetric mode keeps a diagonal pivot that is at least this share of its column's largest."""
_HUB_DEGREE = 2_000
_SYMMETRIC_MODE = {"relax": 1, "panel_size": 8, "options": {"SymmetricMode": True}}


@dataclass(frozen=True)
class NativeFactors:
    """SuperLU's factors of a matrix whose rows and columns were first moved to these places."""

    lu: SuperLU
    row_places: Array
    column_places: Array

    @property
    def row_order(self) -> Array:
        """Where each row of the matrix is in LU."""
        return np.asarray(self.lu.perm_r[self.row_places], np.uint32)

    @property
    def column_order(self) -> Array:
        """Where each column of the matrix is in LU."""
        return np.asarray(self.lu.perm_c[self.column_places], np.uint32)

    def solve(self, rhs: Array, *, adjoint: bool = False) -> Array:
        moved = np.empty(rhs.shape, rhs.dtype, order="F")
        given, found = (self.row_places, self.column_places)[:: -1 if adjoint else 1]
        moved[given] = rhs
        return np.asarray(self.lu.solve(moved, "H" if adjoint else "N").T.take(found, -1).T)


def factorise(matrix: csc_array, *, cautious: bool) -> NativeFactors:
    """Factorise an equilibrated matrix.

    A matrix that falls into small blocks is put in block triangular form. A nearly symmetric
    pattern with a usable diagonal is ordered by minimum degree on A + Aᵀ and
    pivoted on the diagonal where possible, which about halves the fill. Anything else, and
    everything if `cautious`, gets COLAMD and partial pivoting.
    """
    if not matrix.has_canonical_format:
        matrix = matrix.copy()  # SciPy would tidy it in place.
    # Rounding can hide this kind of singularity from SuperLU, and the pattern shows it exactly.
    if not matrix.diagonal().all() and structural_rank(matrix.T) < matrix.shape[0]:
        raise _singular("its nonzeros are so placed that no values could give it full rank")
    places = np.arange(matrix.shape[0])
    try:
        if blocks := block_triangular.worthwhile(matrix):
            rows, columns = blocks.orders()
            lu = splu(matrix[rows][:, columns], "NATURAL", diag_pivot_thresh=1.0, relax=1)
            return NativeFactors(lu, np.argsort(rows), np.argsort(columns))
        if cautious or not _suits_symmetric_mode(matrix):
            return NativeFactors(splu(matrix, "COLAMD", diag_pivot_thresh=1.0), places, places)
        ordering = "MMD_AT_PLUS_A"
        hubs = np.diff(matrix.indptr) > max(_HUB_DEGREE, 10 * matrix.nnz / len(places))
        if hubs.any():
            ordering, places = "NATURAL", _hubs_last(matrix, hubs)
            order = np.argsort(places)
            matrix = matrix[order][:, order]
        lu = splu(matrix, ordering, _PIVOT_THRESHOLD, **_SYMMETRIC_MODE)
        return NativeFactors(lu, places, places)
    except RuntimeError as error:
        if "malloc" in str(error).lower():
            raise MemoryError("The sparse factors do not fit in memory.") from error
        raise _singular("its LU factorisation met a zero pivot") from error


def _singular(cause: str) -> SingularMatrixError:
    return SingularMatrixError(f"The matrix is singular: {cause}. Use pinv or lstsq instead.")


def _pattern(matrix: csc_array) -> csc_array:
    return csc_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)


def _suits_symmetric_mode(matrix: csc_array) -> bool:
    usable = np.count_nonzero(np.abs(matrix.diagonal()) >= _PIVOT_THRESHOLD)
    if usable < 0.9 * matrix.shape[0]:
        return False
    pattern = _pattern(matrix)
    return bool(pattern.multiply(pattern.T).nnz - usable >= 0.5 * (matrix.nnz - usable))


def _hubs_last(matrix: csc_array, hubs: Array) -> Array:
    """Return each node's place in a minimum-degree order of all but the hubs, which follow.

    SuperLU's minimum degree takes time that grows with the square of a node's degree.
    """
    others = np.flatnonzero(~hubs)
    pattern = _pattern(matrix)[others][:, others]
    # SciPy hands out the order only with factors, so ask for ones that drop every entry.
    dominant = csc_array(1e-6 / len(others) * pattern + diags_array(np.ones(len(others))))
    dropped = spilu(dominant, 0.5, 1, "basic", "MMD_AT_PLUS_A", 0.0, **_SYMMETRIC_MODE)
    places = np.empty(len(hubs), np.intp)
    places[others] = dropped.perm_c
    places[hubs] = np.arange(len(others), len(hubs))
    return places
