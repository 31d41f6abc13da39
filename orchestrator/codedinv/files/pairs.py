"""Stop where two files, read together, show that a column of numbers names their rows."""

from collections.abc import Set
from pathlib import Path

import numpy as np

from codedinv.files.formats import format_of
from codedinv.files.options import ReadOptions
from codedinv.files.source import Source
from codedinv.labels.labelled import Labelled


def check_keys(path: Path, options: ReadOptions, table: Labelled, other: Labelled) -> None:
    """Raise if the first column of a table holds what names the rows of the other file."""
    if table.rows or options.label_columns is not None:
        return
    if not format_of(path, writing=False).reads_labels or not (keys := _first_column(table)):
        return
    if other.rows:
        shared = keys == {str(label).lstrip("0") or "0" for label in other.rows.labels}
    else:
        shared = bool(table.columns and other.columns) and keys == _first_column(other)
    if shared:
        source = Source(path, options)
        flag = source.flag("label-columns")
        raise source.error(
            "the other file names its rows by these numbers too, so they could be row labels or "
            f"values. Give {flag} 1 for labels, or {flag} 0 for values.",
            "first column",
        )


def _first_column(table: Labelled) -> Set[str]:
    """Spell out the first column, if it is of distinct whole numbers and has values beside it."""
    values = table.values
    if not isinstance(values, np.ndarray) or values.ndim < 2 or min(values.shape) < 2:
        return set()
    column = values[:, 0]
    if not (np.isfinite(column).all() and (column == np.round(column.real)).all()):
        return set()
    keys = {str(int(number)) for number in column.real}
    return keys if len(keys) == len(column) else set()
