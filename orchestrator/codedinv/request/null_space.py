"""Checking a null space that the user gives, and the symmetry that goes with one."""

from typing import Any

import numpy as np

from codedinv.conversion.libraries import computed
from codedinv.labels import data_arrays
from codedinv.labels.labelled import Labelled
from codedinv.request import inputs, selection
from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.analysis import structure
from codedinv_tasks.solvers.primitives.magnitudes import widened

_MOST_ENTRIES = 2**24
"""The vectors are kept in the job's record, and Redis limits the size of that."""


def packed(matrix: Labelled, given: Any) -> bytes:
    """Return the vectors as `Settings.null_space` holds them, with their rows in A's order."""
    require_hermitian(matrix, "`null_space`")
    table = inputs.checked(computed(given, "null_space"), "null_space", vector_allowed=True)
    try:
        table = data_arrays.rows_first(matrix, table)
        places = selection.alignment(matrix.rows, table.rows)
    except InputError as error:
        raise InputError(
            f"`null_space` is matched to A as a right-hand side B is. {error}"
        ) from None
    order = matrix.values.shape[0]
    if table.values.shape[0] != order:
        raise InputError(
            f"A has {order} rows and `null_space` has {table.values.shape[0]}. Give one column for "
            "each null vector."
        )
    if np.prod(table.values.shape) > _MOST_ENTRIES:
        raise InputError(
            f"`null_space` has more than {_MOST_ENTRIES:,} entries, counting its zeros. Leave it "
            "out: that of a graph Laplacian is known, however many islands it has."
        )
    vectors = table.values if isinstance(table.values, np.ndarray) else table.values.toarray()
    vectors = vectors if places is None else vectors[list(places)]
    if np.iscomplexobj(matrix.values):
        return np.asarray(vectors, np.complex128).tobytes("F")
    # The real and imaginary parts of a real matrix's null vector are null vectors too.
    parts = (vectors.real, vectors.imag) if np.iscomplexobj(vectors) else (vectors,)
    return b"".join(np.asarray(part, np.float64).tobytes("F") for part in parts)


def require_hermitian(matrix: Labelled, option: str) -> None:
    """Refuse an option that is for Hermitian matrices only, unless A is one to within rounding."""
    selection.require_one_order(matrix, "symmetry")
    values = matrix.values if matrix.values.dtype.kind in "fc" else widened(matrix.values)
    if values.shape[0] != values.shape[1] or not structure.is_hermitian(values):
        raise InputError(
            f"{option} is for a symmetric or Hermitian matrix, and A is not one. If it should be, "
            "give the mean of A and its conjugate transpose."
        )
