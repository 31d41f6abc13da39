"""Call SuperLU with the ordering and the pivoting that suit a matrix."""

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import SuperLU, splu

from codedinv_tasks._errors import SingularMatrixError

_PIVOT_THRESHOLD = 0.01
"""Symmetric mode keeps a diagonal pivot that is at least this share of its column's largest."""


def factorise(matrix: csc_array, *, cautious: bool) -> SuperLU:
    """Factorise an equilibrated matrix.

    A nearly symmetric pattern with a usable diagonal is ordered by minimum degree on A + Aᵀ and
    pivoted on the diagonal where possible, which about halves the fill. Anything else, and
    everything if `cautious`, gets COLAMD and partial pivoting.
    """
    try:
        if cautious or not _suits_symmetric_mode(matrix):
            return splu(matrix, permc_spec="COLAMD", diag_pivot_thresh=1.0)
        return splu(
            matrix,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=_PIVOT_THRESHOLD,
            relax=1,
            panel_size=8,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        if "malloc" in str(error).lower():
            raise MemoryError("The sparse factors do not fit in memory.") from error
        raise SingularMatrixError(
            "The matrix is singular: its LU factorisation met a zero pivot. "
            "Use pinv or lstsq for a matrix without full rank."
        ) from error


def _suits_symmetric_mode(matrix: csc_array) -> bool:
    size = matrix.shape[0]
    usable = np.count_nonzero(np.abs(matrix.diagonal()) >= _PIVOT_THRESHOLD)
    if usable < 0.9 * size:
        return False
    pattern = csc_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    return bool(pattern.multiply(pattern.T).nnz - usable >= 0.5 * (matrix.nnz - usable))
