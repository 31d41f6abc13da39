"""To and from pandas, which is imported only if the user has done so."""

import sys
from typing import Any

import numpy as np

from codedinv.labels.labelled import Axis, Labelled
from codedinv_tasks._errors import InputError


def is_pandas(given: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, pandas.DataFrame | pandas.Series)


def from_pandas(given: Any, name: str) -> Labelled | None:
    """Split a DataFrame or a Series into numbers and labels. Anything else gives None."""
    if not is_pandas(given):
        return None
    frame = given.to_frame() if given.ndim == 1 else given
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in frame.dtypes):
        values = frame.to_numpy()
    else:
        values = np.empty(frame.shape, object)
    if values.dtype == object:
        values = np.column_stack([_numbers(column, name) for _, column in frame.items()])
    if given.ndim == 1:
        return Labelled(values[:, 0], _axis(given.index))
    return Labelled(values, _axis(given.index), _axis(given.columns))


def to_pandas(table: Labelled) -> Any:
    import pandas

    if table.values.ndim == 1:
        return pandas.Series(table.values, _index(table.rows), copy=False)
    return pandas.DataFrame(table.values, _index(table.rows), _index(table.columns), copy=False)


def _numbers(column: Any, name: str) -> Any:
    dtype = column.infer_objects().dtype
    dtype = getattr(dtype, "subtype", getattr(dtype, "numpy_dtype", dtype))
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biufc":
        raise InputError(
            f"Column {column.name!r} of {name} is not numeric: it holds {column.dtype}. If it has "
            "the row labels, move it to the index with set_index."
        )
    return column.to_numpy(dtype if dtype.kind in "fc" else np.float64, na_value=np.nan)


def _axis(index: Any) -> Axis:
    return Axis(tuple(index), tuple(index.names), source=index)


def _index(axis: Axis | None) -> Any:
    import pandas

    if axis is None:
        return None
    if axis.source is not None:
        return axis.source
    if len(axis.names) > 1:
        return pandas.MultiIndex.from_tuples(axis.labels, names=axis.names)
    return pandas.Index(axis.labels, name=axis.names[0], tupleize_cols=False)
