"""Tables that hold one triangle of a matrix: half-filled ones, and those with ragged rows."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise, takewhile

from codedinv.files.tables.cells import Row, looks_numeric


def looks_like_triangle(rows: list[Row]) -> bool:
    """Say whether each row has one number more than the row above, or each has one fewer."""
    counts = [count for row in rows if (count := sum(map(looks_numeric, row.cells)))]
    # The first row with numbers could be a header.
    steps = {b - a for a, b in pairwise(counts[len(counts) > 3 :])}
    if steps not in ({1}, {-1}):
        return False
    return len(counts) > 2 or (min(counts) == 1 and rows[-1].length == len(rows[-1].cells))


def padding(rows: Iterable[Row]) -> Callable[[Row], Row]:
    """Return a function that gives the ragged rows of a triangle the empty cells that they lack.

    The triangle is the run of rows at the bottom whose lengths rise by one, or fall by one.
    """
    numeric = (row for row in rows if looks_numeric(row.cells[-1]))
    shapes = [(row.line, len(row.cells), row.length) for row in numeric]
    steps = [below[1] - above[1] for above, below in pairwise(shapes)]
    if not steps or abs(step := steps[-1]) != 1:
        return lambda row: row
    count = 1 + len(list(takewhile(step.__eq__, reversed(steps))))
    places = {line: place for place, (line, _, _) in enumerate(shapes[-count:])}
    labels, length = shapes[-1][1] - 1, shapes[-1][2]

    def padded(row: Row) -> Row:
        if row.line not in places:
            return row
        if step == 1:
            return replace(row, length=length)
        # The last row of an upper triangle has one value, so all before that are labels.
        cells = [*row.cells[:labels], *[""] * places[row.line], *row.cells[labels:]]
        return replace(row, cells=cells, length=max(row.length, len(cells)))

    return padded
