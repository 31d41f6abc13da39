"""Tables that hold one triangle of a matrix: half-filled ones, and those with ragged rows."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise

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
    sizes, last = [], None
    for row in rows:
        if looks_numeric(row.cells[-1]):
            sizes.append((row.line, len(row.cells)))
            last = row
    if last is None or len(sizes) < 2 or abs(step := sizes[-1][1] - sizes[-2][1]) != 1:
        return lambda row: row
    top = len(sizes) - 1
    while top and sizes[top][1] - sizes[top - 1][1] == step:
        top -= 1
    places = {line: place for place, (line, _) in enumerate(sizes[top:])}
    length, labels = last.length, len(last.cells) - 1

    def padded(row: Row) -> Row:
        if row.line not in places:
            return row
        if step == 1:
            return replace(row, length=length)
        # The last row of an upper triangle has one value, so all before that are labels.
        cells = [*row.cells[:labels], *[""] * places[row.line], *row.cells[labels:]]
        return replace(row, cells=cells, length=max(row.length, len(cells)))

    return padded
