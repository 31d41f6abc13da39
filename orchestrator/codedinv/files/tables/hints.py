"""The flags that might mend a table with a cell out of place. Each is tried before it is named."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product, takewhile
from statistics import mode
from typing import Any

from codedinv.files.cell_range import CellRange
from codedinv.files.options import ReadOptions
from codedinv.files.tables.cells import Row, are_fractional, looks_missing, looks_numeric
from codedinv.files.tables.values import CellError

_MOST_LEVELS = 3
_Change = dict[str, Any]
"""New values for some of the options."""


def hints(error: CellError, sample: list[Row], fits: Callable[[ReadOptions], bool]) -> list[str]:
    """Return a sentence for each remedy under which the sample of rows `fits`."""
    options, flag = error.source.options, error.source.flag
    end = _end_of_numbers(sample)
    ranges = _without_notes(error, sample, end)
    if not (ranges or error.misplaced):
        return []
    heights, depths = _header_rows(error, sample), _label_columns(error, sample, end)
    both = [height | depth for height, depth in product(heights, depths)]

    def sentence(opening: str, changes: list[_Change]) -> list[str]:
        change = next((c for c in changes if fits(replace(options, **c))), {})
        flags = [f"{flag(name.replace('_', '-'))} {value}" for name, value in change.items()]
        return [f"{opening}, give {' '.join(flags)}."] if flags else []

    narrowed = [ranges | change for change in [{}, *depths, *heights, *both]] if ranges else []
    return (
        sentence("To leave out what is right of the numbers", narrowed)
        or sentence("If this row holds labels", heights)
        + sentence("If this column holds labels", depths)
        or sentence("If this row and this column hold labels", both)
    )


def _without_notes(error: CellError, sample: list[Row], end: int) -> _Change:
    """Return the range that cuts off text to the right of the numbers, if there is any."""
    beyond = [row.cell(end) for row in sample if row.cells[end:]]
    faulty = [row for row in sample if error.row and row.line == error.row.line]
    if not end or not beyond or any(looks_numeric(row.cell(end)) for row in faulty):
        return {}
    if all(looks_numeric(cell) or looks_missing(cell) for cell in beyond):
        return {}
    if not error.misplaced and error.source.margin + (error.column or 0) < end:
        return {}
    given = error.source.options.range or CellRange()
    too_narrow = error.source.options.triplets and end - error.source.margin < 3
    if too_narrow or end >= (given.right or end + 1):
        return {}
    return {"range": replace(given, left=given.left or 1, right=end)}


def _header_rows(error: CellError, sample: list[Row]) -> list[_Change]:
    if error.row is None or error.column is None or error.row.line != error.layout.first_line:
        return []
    rows = [row for row in sample if row.line >= error.row.line][:_MOST_LEVELS]
    count = len(list(takewhile(_could_be_header, rows)))
    return [{"header_rows": len(error.layout.header) + more + 1} for more in range(count)]


def _could_be_header(row: Row) -> bool:
    numbers = list(filter(looks_numeric, row.cells))
    return 2 * len(numbers) <= len(row.cells) or not are_fractional(numbers)


def _label_columns(error: CellError, sample: list[Row], end: int) -> list[_Change]:
    """Return the counts that end at the faulty cell, or at a column that is mostly text."""
    depth, margin = error.layout.label_columns, error.source.margin
    return [
        {"label_columns": column + 1}
        for column in range(depth, min(depth + _MOST_LEVELS, end - margin - 1))
        if column == depth == error.column
        or 2 * sum(looks_numeric(row.cell(margin + column)) for row in sample) < len(sample)
    ]


def _end_of_numbers(rows: list[Row]) -> int:
    """Count the cells up to the last number, in most rows."""
    ends = [
        next((n for n in range(len(row.cells), 0, -1) if looks_numeric(row.cells[n - 1])), 0)
        for row in rows
    ]
    return mode(filter(None, ends)) if any(ends) else 0
