"""The values of a table's rows, or the reason why a cell is not one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from codedinv.files.source import Source
from codedinv.files.tables.cells import Row, looks_missing
from codedinv.files.tables.headers import Headers
from codedinv.files.tables.numbers import ACCOUNTING, Notation, evident_decimal, reads_two_ways
from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.interface import Array


class CellError(InputError):
    """A table's cell or row is not what its layout calls for. Hints are yet to be added."""

    def __init__(
        self,
        source: Source,
        layout: Headers,
        problem: str,
        row: Row | None = None,
        column: int | None = None,
    ) -> None:
        place = None
        if row is not None:
            place = source.line(row.line) if column is None else source.cell(row.line, column)
        super().__init__(*source.error(problem, place).args)
        self.source, self.layout, self.row, self.column = source, layout, row, column
        self.problem, self.place = problem, place

    @property
    def misplaced(self) -> bool:
        """Whether it tells against the layout, which a gap or a misspelt number does not."""
        if self.row is None or self.column is None:
            return True
        cell, layout = self.row.cell(self.column), self.layout
        if not cell or looks_missing(cell):
            return (self.row.line, self.column) == (layout.first_line, layout.label_columns)
        return all(Notation(mark).number(cell) is None for mark in ".,")


def find_notation(
    source: Source, body: Callable[[], Iterator[Row]], depth: int, point_is_usual: bool
) -> Notation:
    """Return the notation that the user stated or that the values prove."""
    decimal, thousands = source.options.decimal, source.options.thousands
    if decimal is not None and decimal == thousands:
        flags = f"{source.flag('decimal')} and {source.flag('thousands')}"
        raise source.error(f"{flags} are both {decimal!r}. Give different marks.")
    decimal = decimal or {",": ".", ".": ","}.get(thousands or "")
    if decimal is not None:
        return Notation(decimal, thousands)
    decimal = evident_decimal((row.cells[depth:] for row in body()), point_is_usual=point_is_usual)
    if decimal is None:
        row, column = next(
            (row, column)
            for row in body()
            for column in range(depth, len(row.cells))
            if reads_two_ways(row.cells[column])
        )
        mark = "," if "," in row.cell(column) else "."
        raise source.error(
            f"{row.cell(column)!r} can be read two ways. Give {source.flag('decimal')} {mark!r} if "
            f"it has decimals, or {source.flag('thousands')} {mark!r} if it is a whole number.",
            source.cell(row.line, column),
        )
    if decimal == ",":
        source.note("read the comma as the decimal mark.")
    return Notation(decimal, thousands)


@dataclass
class ValueReader:
    """Converts the rows of one table."""

    source: Source
    layout: Headers
    notation: Notation
    zeros: int = 0
    """The empty cells read as zero so far."""
    negatives: int = 0
    """The cells such as `(2.5)` read as negative so far."""

    def read(self, row: Row) -> Array:
        source, depth, width = self.source, self.layout.label_columns, self.layout.width
        if len(row.cells) > width or row.length < width:
            raise CellError(
                source,
                self.layout,
                f"{row.excerpt} is {len(row.cells)} wide where the table is {width}. Correct "
                f"the row, leave it out with {source.flag('skip-rows')} or "
                f"{source.flag('skip-footer')}, or check {source.flag('delimiter')}.",
                row,
            )
        cells = row.cells[depth:]
        cells += [""] * (width - depth - len(cells))
        zeros = 0
        if source.mirrors_table:
            cells = [cell if cell.strip() and not looks_missing(cell) else "nan" for cell in cells]
        elif source.options.empty == "zero":
            zeros = sum(not cell.strip() for cell in cells)
            cells = [cell if cell.strip() else "0" for cell in cells]
        values = self.notation.plain_row(cells)
        if values is None:
            numbers = [self.notation.number(cell) for cell in cells]
            if None in numbers:
                column = depth + numbers.index(None)
                raise CellError(source, self.layout, self._why_not(row.cell(column)), row, column)
            values = np.array(numbers)
            self.negatives += sum(bool(ACCOUNTING.fullmatch(cell.strip())) for cell in cells)
        self.zeros += zeros
        return values

    def _why_not(self, cell: str) -> str:
        flag, other = self.source.flag, "," if self.notation.decimal == "." else "."
        if not cell:
            return f"the cell is empty. Fill it in, or give {flag('empty')} zero."
        if looks_missing(cell):
            return f"{cell[:60]!r} marks a missing value. Put a number in its place."
        if Notation(other).number(cell) is not None:
            return (
                f"{cell[:60]!r} does not fit the decimal mark, {self.notation.decimal!r}. Give "
                f"{flag('thousands')} {other!r} if {other!r} groups digits, or correct the cell."
            )
        return f"{cell[:60]!r} is not a number. Correct it."
