"""Fortran's formats for lines of numbers, such as ``(10I8)`` and ``(1P,3(1X,E10.3))``."""

import re
from dataclasses import dataclass

NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:e([-+]?\d+)|([-+]\d+))?")
_ITEM = re.compile(r"([-+]?\d+)?(?:(?:es|en|[iedfg])(0*[1-9]\d*)(?:\.(\d+))?(?:e\d+)?|(bn|[^,]))")
"""A count, and then either a number's width and decimals, or a symbol such as X, P or a bracket."""
_Item = tuple[str, int, int]
"""The symbol, which is empty for a number, then the width or the scale, and the decimals."""


@dataclass(frozen=True)
class Field:
    """The columns of a line that hold one number."""

    start: int
    stop: int
    decimals: int
    """The digits that follow the decimal point, where the number is written without one."""
    scale: int
    """The k of ``kP``: a number with no exponent was multiplied by 10ᵏ when it was written."""

    def text(self, line: str) -> str:
        return line[self.start : self.stop].replace(" ", "")

    def number(self, text: str) -> float:
        """Read as Fortran does, where an exponent needs no letter, and a point may be implied."""
        if not (match := NUMBER.fullmatch(text)):
            raise ValueError(f"{text[:40]!r} is not a number")
        exponent = int(match[2] or match[3] or -self.scale)
        return float(f"{match[1]}e{exponent - (0 if '.' in text else self.decimals)}")


def parse_formats(line: str, most_fields: int) -> list[list[Field]]:
    """Return the fields of each format in a lower-case line, up to the first that is unknown.

    Repeats end once there are `most_fields`, so that a huge count cannot fill the memory.
    """
    formats: list[list[Field]] = []
    groups: list[tuple[int, list[_Item]]] = []
    for count, width, decimals, symbol in _ITEM.findall(line.replace(" ", "") + ")"):
        repeat = int(count or 1)
        items: list[_Item] = []
        if symbol == "(":
            groups.append((repeat, []))
        elif not groups or symbol == "bn":
            continue
        elif symbol == ")":
            repeat, items = groups.pop()
        elif symbol in ("x", "p"):
            repeat, items = 1, [(symbol, repeat, 0)]
        elif width:
            items = [("", int(width), int(decimals or 0))]
        else:
            break
        if groups and items:
            groups[-1][1].extend(items * min(repeat, 1 + 3 * most_fields // len(items)))
        elif fields := _placed(items):
            formats.append(fields)
    return formats


def _placed(items: list[_Item]) -> list[Field]:
    fields, column, scale = [], 0, 0
    for symbol, size, decimals in items:
        if symbol == "p":
            scale = size
            continue
        if not symbol:
            fields.append(Field(column, column + size, decimals, scale))
        column += size
    return fields
