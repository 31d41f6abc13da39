"""The rows and cells of a table, from text or from a sheet, and what they look like."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from codedinv.files.cell_range import CellRange


class Quoted(str):
    """A cell that the file marks as text."""


class Stored(str):
    """A cell that the file holds as a number, so that no decimal mark applies to it."""


@dataclass(frozen=True)
class Row:
    """A row with something in it."""

    line: int
    cells: list[str]
    """Without the empty cells at the end."""
    length: int
    """The count of cells, with those at the end."""
    after_gap: bool = False
    """Whether an empty row comes just before."""
    number: int = 0
    """As a spreadsheet would number it: a cell may hold several lines."""

    @classmethod
    def trimmed(cls, line: int, cells: list[str], after_gap: bool, number: int) -> "Row":
        end = len(cells)
        while end and not cells[end - 1].strip():
            end -= 1
        return cls(line, cells[:end], len(cells), after_gap, number)

    def cell(self, column: int) -> str:
        return self.cells[column].strip() if column < len(self.cells) else ""

    @property
    def indent(self) -> int:
        """The count of empty cells at the start."""
        return next(column for column, cell in enumerate(self.cells) if cell.strip())

    @property
    def is_caption(self) -> bool:
        """Whether it is one cell of text, as titles and notes are."""
        return self.indent == len(self.cells) - 1 and not looks_numeric(self.cells[-1])

    @property
    def excerpt(self) -> str:
        return repr(" ".join(filter(None, map(str.strip, self.cells[:30])))[:60])


def within(rows: Iterable[Row], wanted: CellRange | None) -> Iterator[Row]:
    """Yield what the rows have inside a range."""
    if wanted is None:
        yield from rows
        return
    after_gap = False
    for row in rows:
        if wanted.has_row(row.number):
            cells = (row.cells + [""] * (row.length - len(row.cells)))[wanted.columns]
            part = Row.trimmed(row.line, cells, after_gap or row.after_gap, row.number)
            after_gap = not part.cells
            if part.cells:
                yield part
        if row.number >= (wanted.bottom or math.inf):
            return


SPELLINGS = str.maketrans(
    "０１２３４５６７８９．＋－−–’\xa0\u202f\u2009Dd", "0123456789.+---'   ee"
)
"""Other ways to write the characters of a number."""

_LONGEST_NUMBER = 2000
_DIGITS = r"(?:[0-9]{1,3}(?:[.,' ][0-9]{3})+|[0-9]+)"
_REAL = rf"(?:(?:{_DIGITS}(?:[.,][0-9]*)?|[.,][0-9]+)(?:e[-+]?[0-9]+)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(
    rf"[-+($€£¥ ]*{_REAL}(?:[ij]| ?[-+]-? ?{_REAL}[ij]m?)?[-)%$€£¥* ]*", re.IGNORECASE
)
_MISSING = re.compile(r"n/?a|null|none|#[a-z/0]+[!?]|#n/a|[-–—?.:]+", re.IGNORECASE)
_WHOLE = re.compile(r"[0-9]{1,18}")


def looks_numeric(cell: str) -> bool:
    """Say whether a value is meant. `$5` and `12%` count, so they are refused, not made labels."""
    cell = cell.strip().translate(SPELLINGS)
    return len(cell) <= _LONGEST_NUMBER and _NUMBER.fullmatch(cell) is not None


def looks_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell.strip()) is not None


def are_whole(cells: Sequence[str]) -> bool:
    """Say whether all are unsigned integers, spelled without a decimal mark."""
    return bool(cells) and all(_WHOLE.fullmatch(cell.strip()) for cell in cells)


def are_rising(cells: Sequence[str]) -> bool:
    return are_whole(cells) and all(a < b for a, b in pairwise(map(int, cells)))


def count_from(start: int, cells: Sequence[str]) -> bool:
    return are_whole(cells) and all(int(cell) == n for n, cell in enumerate(cells, start))


def are_years(cells: Sequence[str]) -> bool:
    return len(cells) > 1 and are_whole(cells) and all(1800 <= int(cell) <= 2200 for cell in cells)


def are_codes(cells: Sequence[str]) -> bool:
    """Say whether any has a leading zero, as `01` does."""
    return any(re.match(r"\s*0[0-9]", cell) for cell in cells)


def are_fractional(cells: Sequence[str]) -> bool:
    """Say whether most, zeros apart, are spelled as something other than integers."""
    digits = [cell.strip().lstrip("-+−") for cell in cells]
    whole = [cell.isdigit() for cell in digits if cell not in ("", "0")]
    return 2 * sum(whole) < len(whole)
