"""A sparse matrix that is listed as a table, with a row, a column and a value on each line."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from codedinv.files.source import Source
from codedinv.files.sparse_indices import from_entries
from codedinv.labels.labelled import Axis, Labelled
from codedinv_tasks.solvers.interface import Array

_ROW = re.compile(r"(i|r|rows?|from|source|origin)([ _.]?(index|idx|ind|id|name|label))?")
_COLUMN = re.compile(
    r"(j|c|col(umn)?s?|to|target|destination)([ _.]?(index|idx|ind|id|name|label))?"
)
_VALUE = re.compile(r"v|w|x|val(ue)?s?|weights?|data|entry")
_MANY = 10
"""With this many rows and columns all in use, repeated positions are no sign of a plain table."""


def check_not_triplets(source: Source, table: Labelled) -> None:
    """Raise if a table of which the user has said nothing looks like a list of entries."""
    options = source.options
    if options.triplets is not None or options.label_columns is not None:
        return
    if (fields := _fields(table)) is None:
        return
    names, (first, second, values) = fields
    rows, columns = _positions(first), _positions(second)
    if rows is None or columns is None:
        # A vector with two levels of labels has this form too, but not the same labels in both.
        evident = bool(table.rows) and len(set(first) & set(second)) > 1 and source.is_matrix
    else:
        evident = _fill_a_matrix(rows, columns, np.asarray(values))
    named = _in_either_order(*names[:2])
    if evident or (named and (source.is_matrix or rows is not None)):
        from_one = rows is not None and columns is not None and min(rows.min(), columns.min()) > 0
        raise _could_be_list(source, f" {source.flag('index-base')} 1" * bool(from_one))


def value_last(source: Source, names: Sequence[Hashable]) -> tuple[int, ...]:
    """Return the order of columns that moves the values to the end, if the header has them earlier.

    The result is empty if nothing is to move. Raises if the user has not said that it is a list.
    """
    options, words = source.options, [str(name).strip().lower() for name in names[-3:]]
    if len(names) not in (3, 4) or _in_either_order(*words[:2]):
        return ()
    for place, keys in enumerate((words[1:], words[::2])):
        # One letter alone could as well name the values: c for a cost, or r for a correlation.
        if _in_either_order(*keys) and (_VALUE.fullmatch(words[place]) or min(map(len, keys)) > 1):
            value = len(names) - 3 + place
            if options.triplets:
                return *(column for column in range(len(names)) if column != value), value
            unsaid = options.triplets is None and options.label_columns is None
            if unsaid and source.is_matrix and not any(names[:-3]):
                raise _could_be_list(source)
    return ()


def _could_be_list(source: Source, more_flags: str = "") -> Exception:
    return source.error(
        f"it looks like a list of entries: row, column, value. Give {source.flag('triplets')}"
        f"{more_flags} for the sparse matrix, or {source.flag('no-triplets')} for the table."
    )


def could_be_triplets(table: Labelled) -> bool:
    return _fields(table) is not None


def assembled(source: Source, table: Labelled) -> Labelled:
    if (fields := _fields(table)) is None:
        raise source.error(
            f"{source.flag('triplets')} needs three columns: row, column and value. Save only "
            f"those or, in text or a sheet, choose them as in {source.flag('range')} B:D."
        )
    names, (first, second, listed) = fields
    values = np.asarray(listed, complex if np.iscomplexobj(listed) else float)
    if _in_order(*names[1::-1]):
        first, second, names = second, first, names[1::-1]
        source.note("the header puts each entry's column before its row, and was followed.")
    as_labels = bool(source.options.label_columns) or not all(map(_are_numbers, (first, second)))
    _check_first_line(source, table, names, first, second, values)
    if as_labels:
        return _labelled(source, first, second, values, names)
    rows, columns = _positions(first), _positions(second)
    if rows is None or columns is None:
        raise source.error(
            "its first two columns are not all whole numbers from 0 up. If they are labels, give "
            f"{source.flag('label-columns')} 2."
        )
    base = _base(source, int(min(rows.min(), columns.min())))
    shape = int(rows.max()) + 1 - base, int(columns.max()) + 1 - base
    if source.options.symmetric:
        shape = max(shape), max(shape)
    return Labelled(from_entries(source, shape, rows - base, columns - base, values))


def _fields(table: Labelled) -> tuple[list[Hashable], list[Any]] | None:
    """Return the names and contents of the three columns, be they labels or values."""
    values, rows = table.values, table.rows
    if not isinstance(values, np.ndarray) or not values.size:
        return None
    values = values.reshape(len(values), -1)
    names = list(rows.names) if rows else []
    if len(names) + values.shape[1] not in (3, 4):
        return None
    levels: list[Any] = [rows.labels] if rows else []
    if rows and len(names) > 1:
        levels = list(zip(*rows.labels, strict=True))
    names += table.columns.labels if table.columns else [None] * values.shape[1]
    if len(names) == 3:
        return names, [*levels, *values.T]
    # pandas and R write their own numbering of the lines first, under an empty name.
    numbered = levels and names[0] is None and table.columns and _positions(levels[0]) is not None
    return (names[1:], [*levels[1:], *values.T]) if numbered else None


def _in_order(first: Hashable, second: Hashable) -> bool:
    return bool(_ROW.fullmatch(str(first).lower()) and _COLUMN.fullmatch(str(second).lower()))


def _in_either_order(first: Hashable, second: Hashable) -> bool:
    return _in_order(first, second) or _in_order(second, first)


def _are_numbers(keys: Any) -> bool:
    """Say whether keys are numbers, and neither text nor codes such as 01."""
    if isinstance(keys, np.ndarray):
        return True
    number = re.compile(r"[-+]?(0|[1-9][0-9]*)(\.[0-9]*)?([eE][-+]?[0-9]+)?")
    return all(number.fullmatch(str(key)) for key in set(keys))


def _positions(keys: Any) -> Array | None:
    if not _are_numbers(keys):
        return None
    numbers = keys if isinstance(keys, np.ndarray) else np.array(list(map(float, keys)))
    real = numbers.real.astype(float)
    whole = (numbers == np.floor(real)) & (real >= 0) & (real < 2**53)
    return real.astype(np.int64) if whole.all() else None


def _fill_a_matrix(rows: Array, columns: Array, values: Array) -> bool:
    """Say whether the pairs reach nearly every row and column from 0 or 1 on, as entries would."""
    base = min(rows.min(), columns.min())
    used = [len(np.unique(side)) for side in (rows, columns)]
    sizes = [side.max() + 1 - base for side in (rows, columns)]
    if base > 1 or min(used) < 2 or any(u < 0.75 * s for u, s in zip(used, sizes, strict=True)):
        return False
    if min(used) >= _MANY and sizes[0] == sizes[1]:
        return True
    if len(np.unique(rows * sizes[1] + columns)) < len(rows):
        return False
    # A small table of small integers can look like this by chance.
    in_order = any((np.diff(side) >= 0).all() for side in (rows, columns))
    return bool((values != np.round(values)).any()) or (len(rows) > 3 and in_order)


def _check_first_line(
    source: Source, table: Labelled, names: list[Hashable], first: Any, second: Any, values: Array
) -> None:
    """Raise if the first line could be a header, the matrix's size, or an entry."""
    if source.options.header_rows is not None or not table.rows:
        return
    rows, columns = _positions(first), _positions(second)
    if table.columns:
        doubt = rows is None and names[0] in first and names[1] in list(second)
    elif rows is not None and columns is not None:
        is_corner = rows[0] == rows.max() and columns[0] == columns.max()
        doubt = is_corner and values[0] == len(values) - 1
    else:
        # As in "row,col,0", where 0 is pandas' name for a Series that has none.
        doubt = values[0] == 0 and first[0] not in first[1:] and second[0] not in second[1:]
    if doubt:
        flag = source.flag("header-rows")
        raise source.error(
            f"its first line could be a header or an entry. Give {flag} 1 for a header, or "
            f"{flag} 0 for an entry."
        )


def _base(source: Source, lowest: int) -> int:
    base, flag = source.options.index_base, source.flag("index-base")
    if base is None and lowest > 0:
        raise source.error(
            f"no row or column is numbered 0. Give {flag} 1 if they count from 1, {flag} 0 if from "
            f"0, or {source.flag('label-columns')} 2 if the numbers are labels."
        )
    if base == 1 and lowest == 0:
        raise source.error(f"a row or column is numbered 0. Give {flag} 0, or correct it.")
    if base is None:
        source.note("a row or column is numbered 0, so they count from 0.")
    return base or 0


def _labelled(
    source: Source, first: Any, second: Any, values: Array, names: Sequence[Hashable]
) -> Labelled:
    """Order the labels as they first come, in the column of rows and then in that of columns.

    A label that is on both axes thus has the same place among the others on each.
    """
    sides = [_as_labels(keys) for keys in (first, second)]
    if any("" in side for side in sides):
        raise source.error("an entry has no row or no column. Fill it in.")
    order = dict.fromkeys([*sides[0], *sides[1]])
    axes, positions = [], []
    for side, name in zip(sides, names, strict=False):
        labels = tuple(order if source.options.symmetric else filter(set(side).__contains__, order))
        places = {label: place for place, label in enumerate(labels)}
        axes.append(Axis(labels, (name,)))
        positions.append(np.array([places[key] for key in side]))
    shape = len(axes[0].labels), len(axes[1].labels)
    matrix = from_entries(source, shape, positions[0], positions[1], values)
    return Labelled(matrix, axes[0], axes[1])


def _as_labels(keys: Any) -> list[Hashable]:
    if not isinstance(keys, np.ndarray):
        return list(keys)
    whole = _positions(keys)
    return list((keys if whole is None else whole).tolist())
