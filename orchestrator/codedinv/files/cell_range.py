"""A rectangle of cells, named as a spreadsheet names it."""

import re
from dataclasses import dataclass

_CORNER = r"\$?([A-Z]{0,4})\$?([1-9][0-9]{0,11})?"


@dataclass(frozen=True)
class CellRange:
    """Rows and columns count from 1, and both ends belong to it. None leaves a side open."""

    left: int | None = None
    top: int | None = None
    right: int | None = None
    bottom: int | None = None

    @classmethod
    def parse(cls, text: str) -> "CellRange":
        match = re.fullmatch(f"{_CORNER}:{_CORNER}", text.replace(" ", "").upper())
        if match is None or not any(match.groups()):
            raise ValueError(f"{text!r} is not a range such as A1:AY51, B:D or 3:50")
        left, right = (_column_number(letters) for letters in match.groups()[::2])
        top, bottom = (int(digits) if digits else None for digits in match.groups()[1::2])
        if any(first and last and first > last for first, last in ((left, right), (top, bottom))):
            raise ValueError(f"{text!r} must run from the top left to the bottom right")
        return cls(left, top, right, bottom)

    def __str__(self) -> str:
        corners = (self.left, self.top), (self.right, self.bottom)
        return ":".join(f"{column_letters(column or 0)}{row or ''}" for column, row in corners)

    @property
    def columns(self) -> slice:
        return slice((self.left or 1) - 1, self.right)

    def has_row(self, number: int) -> bool:
        return (self.top or number) <= number <= (self.bottom or number)


def column_letters(number: int) -> str:
    letters = ""
    while number:
        number, letter = divmod(number - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return letters


def _column_number(letters: str) -> int | None:
    digits = enumerate(reversed(letters))
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in digits) or None
