"""Tables, which are converted a column at a time."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from codedinv.conversion.dense import numeric_array, require_bare
from codedinv.conversion.scalars import NotANumber, doubles
from codedinv.labels import frames
from codedinv.labels.labelled import Axis, Labelled
from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.interface import Array, Matrix


def from_pandas(given: Any, name: str) -> Labelled:
    """Split a DataFrame or a Series. A DataFrame with any sparse column gives a sparse matrix."""
    rows = frames.axis_of(given.index)
    if given.ndim == 1:
        return Labelled(_pandas_column(given, name), rows)
    dtypes = set(given.dtypes)
    values: Matrix
    if any(map(_is_sparse, dtypes)):
        values = _sparse_matrix(given, name)
    elif all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in dtypes):
        values = given.to_numpy(np.result_type(*dtypes) if dtypes else float)
    else:
        values = np.array([_pandas_column(column, name) for _, column in given.items()]).T
    return Labelled(values, rows, frames.axis_of(given.columns))


def from_named_columns(columns: Iterable[tuple[Hashable, Any]], name: str) -> Labelled:
    """Convert a table that has no row labels, as those of Polars, Arrow and Astropy have none."""
    labels, arrays = [], []
    for label, column in columns:
        labels.append(label)
        arrays.append(numeric_array(column, f"Column {label!r} of {name}"))
        if arrays[-1].ndim != 1:
            raise InputError(f"Column {label!r} of {name} holds arrays. Give one number a cell.")
    return Labelled(np.array(arrays).T if arrays else np.empty((0, 0)), None, Axis(tuple(labels)))


def _is_sparse(dtype: Any) -> bool:
    return hasattr(dtype, "fill_value") and dtype.subtype.kind in "biufc"


def _sparse_matrix(frame: Any, name: str) -> sparse.csc_array:
    rows, values = [], []
    for label, column in frame.items():
        array = column.array
        if _is_sparse(array.dtype) and array.sp_index.ngaps and not _is_zero(array.fill_value):
            _require_filled(array, label, name)
        if _is_sparse(array.dtype) and _is_zero(array.fill_value):
            rows.append(array.sp_index.to_int_index().indices)
            values.append(array.sp_values)
        else:
            dense = _pandas_column(column, name)
            rows.append(np.flatnonzero(dense))
            values.append(dense[rows[-1]])
    entries = np.concatenate(values)
    if entries.dtype == np.float16:
        entries = entries.astype(np.float32)  # the narrowest that SciPy stores
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csc_array((entries, np.concatenate(rows), starts), shape=frame.shape)


def _is_zero(fill: Any) -> bool:
    return isinstance(fill, int | float | complex | np.generic) and bool(fill == 0)


def _require_filled(array: Any, label: Hashable, name: str) -> None:
    if array.isna().any():
        raise InputError(
            f"Column {label!r} of {name} is sparse with NaN in its gaps. If they are zeros, give "
            f"{name}.fillna(0)."
        )


def _pandas_column(column: Any, name: str) -> Array:
    called = f"Column {column.name!r} of {name}"
    dtype = column.infer_objects().dtype
    native = dtype.subtype if hasattr(dtype, "fill_value") else getattr(dtype, "numpy_dtype", dtype)
    held = str(dtype)
    if hasattr(dtype, "units"):
        require_bare(dtype, called)
    if isinstance(native, np.dtype) and native.kind in "biufc":
        wanted = native if native.kind in "fc" else np.float64
        return np.asarray(column.to_numpy(wanted, na_value=np.nan))
    if isinstance(native, np.dtype) and native.kind == "O":
        try:
            return doubles(np.where(column.isna(), np.nan, column.to_numpy(object)), called)
        except NotANumber as error:
            held = str(error)
    raise InputError(
        f"{called} is not numeric: it holds {held}. If it has the row labels, move it to the index "
        "with set_index."
    )
