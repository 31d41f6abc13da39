"""Lay a labelled matrix out as a table, the way pandas does, one row at a time."""

import re
from collections.abc import Hashable, Iterator

import numpy as np

from codedinv.labels.labelled import Axis, Labelled
from codedinv_tasks.solvers.interface import Matrix

FORMULA = re.compile(r"'*\s*[=+\-@]")
"""Labels that get an apostrophe in front, or a spreadsheet would run them. The apostrophes in the
pattern make the step reversible."""

_BLOCK_CELLS = 1 << 16


def table_shape(labelled: Labelled) -> tuple[int, int]:
    """Return the rows and columns that the table takes, labels included."""
    height, width = (*labelled.values.shape, 1)[:2]
    depth = len(labelled.rows.names) if labelled.rows else 0
    return height + len(header_rows(labelled)), width + depth


def header_rows(labelled: Labelled) -> list[list[str]]:
    """Return the rows above the values."""
    rows, columns = labelled.rows, labelled.columns
    corner = [_text(name) for name in rows.names] if rows else []
    if columns is None:
        return [[*corner, "value"]] if rows and labelled.values.ndim == 1 else []
    labels = [_levels(columns, position) for position in range(len(columns.labels))]
    if len(columns.names) == 1:
        return [corner + [label[0] for label in labels]]
    header = [
        [_text(name), *[""] * len(corner)][: len(corner)] + [label[level] for label in labels]
        for level, name in enumerate(columns.names)
    ]
    return [*header, corner + [""] * len(labels)] if any(corner) else header


def body_rows(labelled: Labelled) -> Iterator[tuple[list[str], list[float] | list[complex]]]:
    """Yield the labels and the values of each row."""
    for position, values in enumerate(_value_rows(labelled.values)):
        yield (_levels(labelled.rows, position) if labelled.rows else []), values


def delimited_lines(labelled: Labelled, delimiter: str) -> Iterator[str]:
    """Yield the table as text. Labels are in quotes, which tells `"2019"` from a value."""
    spell = complex_text if labelled.values.dtype.kind in "cO" else repr
    for header in header_rows(labelled):
        yield delimiter.join(map(_quoted, header)) + "\n"
    for labels, values in body_rows(labelled):
        yield delimiter.join([*map(_quoted, labels), *map(spell, values)]) + "\n"


def complex_text(value: complex) -> str:
    """Spell a complex number as ``1.0+2.0j``, and a real one as usual."""
    return f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else repr(value)


def _value_rows(values: Matrix) -> Iterator[list[float] | list[complex]]:
    if values.ndim == 1:
        values = values.reshape(-1, 1)
    by_rows = values if isinstance(values, np.ndarray) else values.tocsr()
    step = max(1, _BLOCK_CELLS // max(1, values.shape[1]))
    dtype = {"c": complex, "O": object}.get(values.dtype.kind, float)
    for start in range(0, values.shape[0], step):
        block = by_rows[start : start + step]
        yield from np.asarray(
            block if isinstance(block, np.ndarray) else block.toarray(), dtype
        ).tolist()


def _levels(axis: Axis, position: int) -> list[str]:
    label = axis.labels[position]
    if len(axis.names) > 1 and isinstance(label, tuple):
        return [_text(part) for part in label]
    return [_text(label)]


def _text(label: Hashable) -> str:
    return "" if label is None else str(label)


def _quoted(label: str) -> str:
    guard = "'" if FORMULA.match(label) else ""
    return '"' + guard + label.replace('"', '""') + '"' if label else ""
