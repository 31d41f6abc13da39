"""Turning what users pass into checked matrices. Nothing is modified, and little is copied."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from codedinv.conversion.libraries import computed, converted
from codedinv.conversion.mapped import as_type
from codedinv.labels.labelled import Labelled
from codedinv.labels.result_axes import Container, container_for
from codedinv_tasks import _machine
from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.interface import Array, Matrix, Settings
from codedinv_tasks.solvers.primitives.layout import row_runs, slabs

_SPARSE_DENSITY = 0.02
_SPARSE_ORDER = 300


def checked(given: Any, name: str, *, vector_allowed: bool = False) -> Labelled:
    """Return a finite numeric array or CSC matrix, with whatever labels it has."""
    table = converted(given, name)
    values: Any = table.values
    if values.ndim != 2 and not (vector_allowed and values.ndim == 1):
        wanted = "a vector or a matrix" if vector_allowed else "a matrix, with two dimensions"
        raise InputError(f"{name} has shape {values.shape}, but must be {wanted}.")
    if sparse.issparse(values):
        values = values.toarray() if values.ndim == 1 else _canonical(values, name)
    values = _at_most_double(values)
    _require_finite(values, name)
    return replace(table, values=values)


@dataclass(frozen=True)
class KeptMatrix:
    """The A of a `Factorisation`, which is checked once for all of its requests."""

    table: Labelled
    container: Container
    is_borrowed: bool = False
    """Whether the entries are still the user's own, since they were too many to copy."""


def kept(given: Any) -> KeptMatrix:
    """Check a matrix, and copy it so that the user may change their own.

    Checking copies a sparse one already. A dense one that is too large to copy may only be
    factorised on a cluster, whose store then has the copy.
    """
    table = checked(given := computed(given, "A"), "A")
    values = compacted(table.values)
    is_borrowed = isinstance(values, np.ndarray) and 2 * values.nbytes >= _machine.free_memory()
    if isinstance(values, np.ndarray) and not is_borrowed:
        values = np.array(values, order="K")
    return KeptMatrix(replace(table, values=values), container_for(given), is_borrowed)


def may_transpose(matrix: Matrix, settings: Settings) -> bool:
    """Return whether rows of the result may be found as columns for the transposed matrix.

    They may not if ``rank=`` truncates a square matrix, since that is done with its columns scaled.
    """
    return settings.rank in (None, matrix.shape[0]) or matrix.shape[0] != matrix.shape[1]


def epsilon(matrix: Matrix) -> float:
    """Return the precision of the entries as the user had them."""
    return float(np.finfo(matrix.dtype if matrix.dtype.kind in "fc" else np.float64).eps)


def compacted(matrix: Matrix) -> Matrix:
    """Make a large array that is nearly all zeros sparse."""
    if sparse.issparse(matrix) or min(matrix.shape) < _SPARSE_ORDER or matrix.dtype == np.float16:
        return matrix
    allowed = _SPARSE_DENSITY * matrix.size
    for slab in slabs(matrix):
        allowed -= np.count_nonzero(slab != 0)
        if allowed < 0:
            return matrix
    return sparse.csc_array(matrix)


def _canonical(matrix: Any, name: str) -> sparse.csc_array:
    try:
        if matrix.format in ("csr", "csc", "bsr"):
            matrix = matrix.copy()
            matrix.check_format()
        if matrix.format == "coo" and matrix.dtype.kind in "iu":
            matrix = matrix.astype(np.float64)  # before duplicates are summed, which can overflow
        matrix = sparse.csc_array(matrix)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{name} is not a valid sparse matrix ({error}). Build it anew."
        ) from error
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _at_most_double(matrix: Matrix) -> Matrix:
    """Narrow long doubles, whose bytes mean different things on different machines."""
    double = np.dtype(np.complex128 if matrix.dtype.kind == "c" else np.float64)
    native = double if matrix.dtype.itemsize > double.itemsize else matrix.dtype.newbyteorder("=")
    with np.errstate(over="ignore"):
        return as_type(matrix, native)


def _require_finite(matrix: Matrix, name: str) -> None:
    if matrix.dtype.kind not in "fc":
        return
    entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if all(np.isfinite(slab).all() for slab in slabs(entries)):
        return
    if isinstance(matrix, np.ndarray):
        place = _first_not_finite(matrix)
    else:
        listed = matrix.tocoo()
        place = tuple(axis[np.isfinite(listed.data).argmin()] for axis in listed.coords)
    raise InputError(
        f"{name} has {'NaN' if np.isnan(matrix[place]) else 'inf'} at "
        f"[{', '.join(map(str, place))}]. Replace or drop the entries that are not finite."
    )


def _first_not_finite(array: Array) -> tuple[Any, ...]:
    run = next(run for run in row_runs(array) if not np.isfinite(array[run]).all())
    row, *rest = np.unravel_index(np.isfinite(array[run]).argmin(), array[run].shape)
    return run.start + row, *rest
