"""Harwell-Boeing, and Rutherford-Boeing, its successor: compressed columns in Fortran's fields.

`scipy.io.hb_read` takes only real, unsymmetric, square matrices.
"""

import re
from dataclasses import replace
from itertools import accumulate, cycle, pairwise

import numpy as np

from codedinv.files.fortran_formats import NUMBER, Field, parse_formats
from codedinv.files.source import Source
from codedinv.files.sparse_indices import from_entries
from codedinv.files.text import read_text
from codedinv.labels.labelled import Labelled
from codedinv_tasks.solvers.interface import Array

_SYMMETRIES = {"s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}
_COUNTS = re.compile(r"\s*(?:[0-9]{1,14}\s+){2,4}[0-9]{1,14}\s*")
_TYPE = re.compile(r"\s*([rcpiq])([suhzr])([ae])" + r"\s+([0-9]{1,14})" * 3 + r"(?:\s+[0-9]+)?\s*")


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
    formats = parse_formats(lines[3], most_fields=max(map(len, lines)) + 80)
    if len(formats) < len(counts):
        raise source.error("expected Fortran formats such as (10I8) and (4E20.12).", "line 4")
    spans = pairwise(accumulate(lengths, initial=5 if right_hand_sides else 4))
    starts, rows, *rest = (
        _section(source, lines[start:end], start + 1, form, size, is_whole=end < len(lines))
        for (start, end), form, size in zip(spans, formats, counts, strict=False)
    )
    if starts[0] != 1 or starts[-1] != count + 1 or (np.diff(starts) < 0).any():
        raise source.error(f"its column pointers do not rise from 1 to {count + 1}. Copy it again.")
    columns = np.repeat(np.arange(width), np.diff(starts).astype(np.int64))
    values = rest[0].view(complex if field == "c" else float) if rest else np.ones(count)
    kind = _SYMMETRIES.get(symmetry, "general")
    return Labelled(from_entries(source, (height, width), rows - 1, columns, values, kind))


def _section(
    source: Source, lines: list[str], first: int, form: list[Field], count: int, *, is_whole: bool
) -> Array:
    """Read `count` numbers. `is_whole` says that all the lines are there, with their line ends."""
    place = f"lines {first} to {first + max(0, len(lines) - 1)}"
    lines = [line.replace("d", "e") for line in lines]
    ends = {0, *(field.stop for field in form)}
    keeps_widths = all(len(line.rstrip()) in ends for line in lines)
    # Many writers do not keep to the widths that they declare, but then they leave spaces.
    words = " ".join(lines).split()
    if len(words) != count or not all(map(NUMBER.fullmatch, words)):
        words = [f.text(line) for line in lines for f in form if f.start < len(line.rstrip())]
    # Fortran pads a short line with blanks. But the last line may be short because it was cut.
    may_pad = keeps_widths and len(words) < count and len(lines) == -(-count // len(form))
    if may_pad and (is_whole or len(lines[-1]) >= form[(count - 1) % len(form)].stop):
        words = [field.text(line) for line in lines for field in form]
        words = words if any(words[count:]) else words[:count]
    if len(words) != count:
        raise source.error(
            f"{count:,} numbers should be here, and {len(words):,} are. Copy it again.", place
        )
    if not keeps_widths:
        # Such a writer is not Fortran, so it implies no decimal point, and leaves no field blank.
        form = [replace(field, decimals=0) for field in form]
    elif blanks := words.count(""):
        source.note(f"read {blanks:,} blank fields in {place} as zero, as Fortran does.")
        words = [word or "0" for word in words]
    try:
        return np.fromiter(map(Field.number, cycle(form), words), float, count)
    except ValueError as error:
        raise source.error(f"{error}. Correct it, or copy the file again.", place) from None
