"""From cells to numbers, under one decimal mark for the whole file."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from codedinv.files.tables.cells import SPELLINGS, Stored
from codedinv_tasks.solvers.interface import Array

_TWO_WAYS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"([-+]?[1-9][0-9]{0,2}(\D)[0-9]{3}(?:\2[0-9]{3})*)([.,][0-9]*)?")
ACCOUNTING = re.compile(r"\(([0-9.,' ]+)\)|([0-9.,' ]+)-")
"""A negative number as `(2.5)` or `2.5-`."""
_COMPLEX = re.compile(r"\(?(.*[0-9.fn])(?:[ij]|im)\)?", re.IGNORECASE)


def _signed(cell: str) -> str:
    """Return the cell in plain characters, with any sign in front."""
    text = cell.strip().translate(SPELLINGS)
    negative = ACCOUNTING.fullmatch(text)
    return "-" + (negative[1] or negative[2]).strip() if negative else text


def reads_two_ways(cell: str) -> bool:
    """Say whether the mark could be decimal or could group digits, as in `1,234`."""
    return _TWO_WAYS.fullmatch(_signed(cell)) is not None and not isinstance(cell, Stored)


@dataclass(frozen=True)
class Notation:
    """How a file spells its numbers. Every conversion is correctly rounded."""

    decimal: str = "."
    thousands: str | None = None

    def plain_row(self, cells: list[str]) -> Array | None:
        """Convert a row at once if nothing in it is unusual."""
        joined = "\n".join(cells)
        if "_" in joined or (self.decimal == "," and "." in joined):
            return None
        if self.decimal == "," or "D" in joined or "d" in joined or not joined.isascii():
            plain = joined.translate(SPELLINGS).replace(self.decimal, ".")
            if not plain.isascii() or plain.count("\n") >= len(cells):
                return None
            cells = plain.split("\n")
        try:
            return np.fromiter(map(float, cells), float, len(cells))
        except ValueError:
            return None

    def number(self, cell: str) -> float | complex | None:
        """Convert one cell, or return None if it is not certainly a number."""
        if isinstance(cell, Stored):
            return float(cell)
        text = self._ungrouped(_signed(cell))
        if "_" in text or not text.isascii() or (self.decimal == "," and "." in text):
            return None
        text = text.replace(self.decimal, ".")
        try:
            if text[-1:] in "ijmIJ)" and (match := _COMPLEX.fullmatch(text)):
                return complex(re.sub(r" ?([-+]) ?", r"\1", match[1]).replace("+-", "-") + "j")
            return float(text)
        except ValueError:
            return None

    def _ungrouped(self, text: str) -> str:
        match = _GROUPED.fullmatch(text)
        if match is None or match[2] == self.decimal:
            return text
        stated = self.thousands and self.thousands.translate(SPELLINGS)
        if match[2] == stated or (not stated and match[2] in ".,' " and not reads_two_ways(text)):
            return match[1].replace(match[2], "") + (match[3] or "")
        return text


def evident_decimal(rows: Iterable[list[str]], *, point_is_usual: bool) -> str | None:
    """Return the decimal mark of the first cell that proves one.

    None means that there are cells like `1,234` and nothing settles them. `1.234` is such a cell
    unless `point_is_usual`.
    """
    point, comma, doubt = Notation("."), Notation(","), False
    for cells in rows:
        joined = "".join(cells)
        if "," not in joined and "." not in joined:
            continue
        for cell in cells:
            if reads_two_ways(cell):
                if point_is_usual and "." in cell:
                    return "."
                doubt = True
            elif (point.number(cell) is None) != (comma.number(cell) is None):
                return "," if point.number(cell) is None else "."
    return None if doubt else "."
