"""Call SuperLU with the ordering and the pivoting that suit a matrix."""

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import spilu, splu

from codedinv_tasks._errors import InputError, SingularMatrixError
from codedinv_tasks.solvers.analysis import block_triangular, matching
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.sparse.sparse_lu import SparseLU

_PIVOT_THRESHOLD = 0.01
"""Symmetric mode keeps a diagonal pivot that is at least this share of its column's largest."""
_MOST_UNUSABLE = 50
"""Each pivot off the diagonal spoils a symmetric order, and a few thousand can fill the factors."""
_HUB_DEGREE = 2_000
_SYMMETRIC_MODE = {"relax": 1, "options": {"SymmetricMode": True}}
_PANEL, _SYMMETRIC_PANEL = 20, 8
"""Columns that are eliminated together. The first is SuperLU's default."""

# SuperLU counts entries, and the bytes of its work space, in signed 32-bit integers.
_LARGEST = 2**31 - 1
_MOST_NONZEROS = _LARGEST // 30
"""Its first guess at the size of the factors is 30 times the matrix."""
_MOST_ROWS = _LARGEST // 40
"""With panels of one column, its work space takes up to 40 bytes a row."""


class IndexLimitError(InputError, MemoryError):
    """A matrix is too large for SuperLU on any machine. As with memory, iterating is a way out."""


def require_indices(matrix: csc_array, factor_nonzeros: int = 0) -> None:
    """Raise `IndexLimitError` if a matrix, or either of its factors, is beyond SuperLU."""
    for what, count, most in (
        ("rows", matrix.shape[0], _MOST_ROWS),
        ("nonzeros", matrix.nnz, _MOST_NONZEROS),
        ("nonzeros in each factor", factor_nonzeros // 2, _LARGEST),
    ):
        if count > most:
            raise IndexLimitError(
                f"SuperLU, which factorises sparse matrices as a last resort, has 32-bit "
                f"indices that allow {most:,} {what}, and this matrix needs {count:,}. More "
                "memory will not help. Use a solver that does not factorise, such as 'lsmr'."
            )


def require_structural_rank(matrix: csc_array) -> None:
    """Refuse a matrix that is singular by its pattern, which rounding can hide from any LU."""
    if not matrix.diagonal().all() and matching.perfect(matrix.T) is None:
        raise _singular("its nonzeros are so placed that no values could give it full rank")


def factorise(matrix: csc_array, *, cautious: bool) -> SparseLU:
    """Factorise an equilibrated matrix.

    A matrix that falls into small blocks is put in block triangular form. A nearly symmetric
    pattern with a usable diagonal is ordered by minimum degree on A + Aᵀ and
    pivoted on the diagonal where possible, which about halves the fill. Anything else, and
    everything if `cautious`, gets COLAMD and partial pivoting.

    Raises
    ------
    SingularMatrixError
        If a pivot is exactly zero.
    """
    require_indices(matrix)
    require_structural_rank(matrix)
    rows = columns = np.arange(matrix.shape[0])
    panel = _panel(matrix, _PANEL)
    try:
        if blocks := block_triangular.worthwhile(matrix):
            rows, columns = blocks.orders()
            lu = splu(matrix[rows][:, columns], "NATURAL", 1.0, relax=1, panel_size=panel)
        elif cautious or not _suits_symmetric_mode(matrix):
            lu = splu(matrix, "COLAMD", 1.0, relax=min(10, panel), panel_size=panel)
        else:
            ordering, panel = "MMD_AT_PLUS_A", _panel(matrix, _SYMMETRIC_PANEL)
            if _hubs(matrix).any():
                rows = columns = minimum_degree(matrix)
                ordering, matrix = "NATURAL", matrix[rows][:, columns]
            lu = splu(matrix, ordering, _PIVOT_THRESHOLD, panel_size=panel, **_SYMMETRIC_MODE)
        return SparseLU(lu, np.argsort(rows), np.argsort(columns), matrix.dtype)
    except RuntimeError as error:
        if "malloc" in str(error).lower():
            raise MemoryError("The sparse factors do not fit in memory.") from error
        raise _singular("its LU factorisation met a zero pivot") from error


def _panel(matrix: csc_array, usual: int) -> int:
    """Narrow a panel of p columns until SuperLU can count its work space.

    For each row that is 2p + 8 integers in one array, and p + 1 values in another.
    """
    room = _LARGEST // matrix.shape[0]
    return int(max(1, min(usual, room // 8 - 4, room // matrix.dtype.itemsize - 1)))


def _singular(cause: str) -> SingularMatrixError:
    return SingularMatrixError(f"The matrix is singular: {cause}. Use pinv or lstsq instead.")


def _suits_symmetric_mode(matrix: csc_array) -> bool:
    usable = np.count_nonzero(np.abs(matrix.diagonal()) >= _PIVOT_THRESHOLD)
    if matrix.shape[0] - usable > min(0.1 * matrix.shape[0], _MOST_UNUSABLE):
        return False
    pattern = matrix.astype(bool)
    return bool(pattern.multiply(pattern.T).nnz - usable >= 0.5 * (matrix.nnz - usable))


def _hubs(matrix: csc_array) -> Array:
    most: float = max(_HUB_DEGREE, 10 * matrix.nnz / matrix.shape[0])
    return np.asarray(np.diff(matrix.indptr) > most)


def minimum_degree(matrix: csc_array) -> Array:
    """List the nodes in SuperLU's minimum-degree order for A + Aᵀ, but with the hubs last.

    That ordering takes time that grows with the square of a node's degree.
    """
    hubs = _hubs(matrix)
    others = np.flatnonzero(~hubs)
    size, pattern = len(others), matrix.astype(bool)[others][:, others]
    # SciPy hands out the order only with factors, so ask for ones that drop every entry.
    dominant = csc_array(1e-6 / size * pattern + diags_array(np.ones(size)))
    panel = _panel(dominant, _SYMMETRIC_PANEL)
    dropped = spilu(
        dominant, 0.5, 1, "basic", "MMD_AT_PLUS_A", 0.0, panel_size=panel, **_SYMMETRIC_MODE
    )
    return np.append(others[np.argsort(dropped.perm_c)], np.flatnonzero(hubs))
