"""Check a sparse matrix from a file before compiled code trusts its indices."""

from typing import Any

import numpy as np
from scipy.sparse import csc_array

from codedinv.files.source import Source


def checked_csc(source: Source, matrix: Any) -> csc_array:
    if matrix.ndim != 2:
        raise source.error(f"it holds a sparse array of shape {matrix.shape}. Save a matrix.")
    source.check_size(8 * max(matrix.shape), f"a sparse matrix of shape {matrix.shape}")
    if matrix.format in ("csr", "csc", "bsr"):
        # SciPy's own check passes over the pointers when the last one is zero.
        if (np.diff(matrix.indptr) < 0).any():
            raise source.error("its index pointers are out of order. Save it again.")
        matrix.check_format(full_check=True)
    result = csc_array(matrix)
    result.sum_duplicates()
    return result
