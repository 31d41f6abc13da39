"""Harwell-Boeing, and Rutherford-Boeing, its successor: compressed columns in Fortran's fields.

`scipy.io.hb_read` takes only real, unsymmetric, square matrices.
"""

import re
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from codedinv.files.source import Source
from codedinv.files.sparse_indices import from_entries
from codedinv.files.text import read_text
from codedinv.labels.labelled import Labelled
from codedinv_tasks.solvers.interface import Array

_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}
_COUNTS = re.compile(r"\s*(?:[0-9]{1,14}\s+){2,4}[0-9]{1,14}\s*")
_TYPE = re.compile(r"\s*([rcpiq])([suhzr])([ae])" + r"\s+([0-9]{1,14})" * 3 + r"(?:\s+[0-9]+)?\s*")
_FORMAT = re.compile(r"\((?:([-+]?\d+)p,?)?(\d*)\(?(?:i|es|[edfg])(\d+)(?:\.(\d+))?(?:e\d+)?\)")
_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:e([-+]?\d+)|([-+]\d+))?")


@dataclass(frozen=True)
class _Format:
    """An edit descriptor such as ``(1P,4E20.12)``."""

    scale: int
    repeat: int
    width: int
    decimals: int

    def fields(self, line: str) -> list[str]:
        starts = range(0, min(len(line.rstrip()), self.repeat * self.width), self.width)
        return [line[start : start + self.width].replace(" ", "") for start in starts]

    def number(self, field: str) -> float:
        """Read as Fortran does, where an exponent needs no letter, and a point may be implied."""
        if not (match := _REAL.fullmatch(field)):
            raise ValueError(f"{field[:40]!r} is not a number")
        exponent = int(match[2] or match[3] or -self.scale)
        return float(f"{match[1]}e{exponent - (0 if '.' in field else self.decimals)}")


def read(source: Source) -> Labelled:
    lines = read_text(source).lower().split("\n")
    if len(lines) < 5 or not _COUNTS.fullmatch(lines[1]):
        raise source.error("expected the line counts of a Harwell-Boeing header.", "line 2")
    if not (header := _TYPE.fullmatch(lines[2])):
        raise source.error("expected a type such as RUA, then rows, columns and entries.", "line 3")
    field, symmetry, storage = header.groups()[:3]
    height, width, count = map(int, header.groups()[3:])
    if storage == "e" or field == "q":
        what = "as unassembled elements" if storage == "e" else "with its values in another file"
        raise source.error(f"the matrix is stored {what}. Save it assembled, with its values.")
    *lengths, right_hand_sides = [*map(int, lines[1].split()), 0, 0][1:5]
    if right_hand_sides:
        source.note("skipped the right-hand sides that follow the matrix.")
    counts = [width + 1, count, count * (1 + (field == "c"))][: 2 if field == "p" else 3]
    formats = _formats(source, lines[3], len(counts))
    spans = pairwise(accumulate(lengths, initial=5 if right_hand_sides else 4))
    starts, rows, *rest = (
        _section(source, lines[start:end], start + 1, form, size)
        for (start, end), form, size in zip(spans, formats, counts, strict=False)
    )
    if starts[0] != 1 or starts[-1] != count + 1 or (np.diff(starts) < 0).any():
        raise source.error(f"its column pointers do not rise from 1 to {count + 1}. Copy it again.")
    columns = np.repeat(np.arange(width), np.diff(starts).astype(np.int64))
    values = rest[0].view(complex if field == "c" else float) if rest else np.ones(count)
    kind = _SYMMETRIES.get(symmetry, "general")
    return Labelled(from_entries(source, (height, width), rows - 1, columns, values, kind))


def _formats(source: Source, line: str, needed: int) -> list[_Format]:
    found = _FORMAT.findall(line.replace(" ", ""))
    if len(found) < needed or not all(int(width) for _, _, width, _ in found):
        raise source.error("expected Fortran formats such as (10I8) and (4E20.12).", "line 4")
    return [
        _Format(int(scale or 0), int(repeat or 1), int(width), int(decimals or 0))
        for scale, repeat, width, decimals in found
    ]


def _section(source: Source, lines: list[str], first: int, form: _Format, count: int) -> Array:
    place = f"lines {first} to {first + max(0, len(lines) - 1)}"
    lines = [line.replace("d", "e") for line in lines]
    # Many writers do not keep to the widths that they declare, but then they leave spaces.
    fields = " ".join(lines).split()
    if len(fields) != count or not all(map(_REAL.fullmatch, fields)):
        fields = [field for line in lines for field in form.fields(line)]
    if len(fields) != count:
        raise source.error(
            f"{count:,} numbers should be here, and {len(fields):,} are. Copy it again.", place
        )
    if form.decimals and any(
        len(line.rstrip()) != form.width * len(form.fields(line)) for line in lines
    ):
        form = _Format(form.scale, form.repeat, form.width, 0)  # Nor do they imply a point.
    try:
        return np.fromiter(map(form.number, fields), float, count)
    except ValueError as error:
        raise source.error(f"{error}. Correct it, or copy the file again.", place) from None
