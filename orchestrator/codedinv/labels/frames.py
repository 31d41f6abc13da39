"""The labels of pandas, which is imported only if the user has done so."""

import sys
from typing import Any

from codedinv.labels.labelled import Axis, Labelled


def is_pandas(given: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(given, pandas.DataFrame | pandas.Series)


def to_pandas(table: Labelled) -> Any:
    import pandas

    if table.values.ndim == 1:
        return pandas.Series(table.values, index_of(table.rows), copy=False)
    return pandas.DataFrame(table.values, index_of(table.rows), index_of(table.columns), copy=False)


def axis_of(index: Any) -> Axis:
    return Axis(tuple(index), tuple(index.names), source=index)


def index_of(axis: Axis | None) -> Any:
    import pandas

    if axis is None:
        return None
    if axis.source is not None:
        return axis.source
    if len(axis.names) > 1:
        return pandas.MultiIndex.from_tuples(axis.labels, names=axis.names)
    return pandas.Index(axis.labels, name=axis.names[0], tupleize_cols=False)
