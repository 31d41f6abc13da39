"""Matrix Market.

`scipy.io.mmread` takes `1.5D2` for 1.5 and `1,5` for 1, and ignores what follows a number, so the
entries go through NumPy's strict text reader instead.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import BinaryIO

import numpy as np
from scipy.sparse import coo_array

from codedinv.files.source import Source
from codedinv.files.sparse_indices import from_entries, mirrored
from codedinv.files.text import read_text
from codedinv.labels.labelled import Labelled
from codedinv_tasks.solvers.interface import Array

_BANNER = re.compile(
    r"\s*%%?MatrixMarket[ \t]+matrix[ \t]+(coordinate|array)[ \t]+"
    r"(real|double|integer|unsigned-integer|complex|pattern)[ \t]+"
    r"(general|symmetric|skew-symmetric|hermitian)[ \t]*$",
    re.IGNORECASE | re.MULTILINE,
)
_CONTENT_LINE = re.compile(r"^[^\S\n]*[^%\s].*", re.MULTILINE)
_BLOCK = 1 << 20


@dataclass(frozen=True)
class _Header:
    sparse: bool
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    end: int
    """Where in the text the size line ends."""

    @property
    def width(self) -> int:
        """The numbers on each line."""
        return 2 * self.sparse + {"pattern": 0, "complex": 2}.get(self.field, 1)


def read(source: Source) -> Labelled:
    text = read_text(source)
    header = _read_header(source, text)
    blocks = [_read_block(source, header, *block) for block in _blocks(text, header.end)]
    del text
    table = np.concatenate([np.empty((0, header.width)), *blocks])
    if len(table) != header.entries:
        raise source.error(
            f"the size line promises {header.entries:,} entries, but {len(table):,} follow. "
            "Copy the file again, or correct that line."
        )
    if header.field == "pattern":
        values = np.ones(len(table))
    elif header.field == "complex":
        values = table[:, -2:].copy().view(complex).ravel()
    else:
        values = table[:, -1].copy()
    if header.sparse:
        rows, columns = table[:, :2].T.astype(np.int64) - 1
        return Labelled(from_entries(source, header.shape, rows, columns, values, header.symmetry))
    return Labelled(_dense(source, header, values))


def write(stream: BinaryIO, labelled: Labelled) -> None:
    from scipy.io import mmwrite

    values = labelled.values.reshape(-1, 1) if labelled.values.ndim == 1 else labelled.values
    values = values.astype(complex if values.dtype.kind == "c" else float, copy=False)
    if 0 in values.shape:
        values = coo_array(values)  # SciPy's dense writer cannot take an empty array.
    # SciPy calls `seek` if there is one, and a gzip stream refuses that.
    mmwrite(SimpleNamespace(write=stream.write), values, symmetry="general")


def _read_header(source: Source, text: str) -> _Header:
    banner = _BANNER.match(text)
    if banner is None or (banner[1].lower(), banner[2].lower()) == ("array", "pattern"):
        raise source.error(
            "expected a banner such as '%%MatrixMarket matrix coordinate real general'. "
            "Add one, or name a plain table .txt.",
            "line 1",
        )
    storage, field, symmetry = (word.lower() for word in banner.groups())
    sparse = storage == "coordinate"
    line = _CONTENT_LINE.search(text, banner.end())
    if line is None:
        raise source.error("it ends before the size line. Copy it again.")
    place = "line " + str(text.count("\n", 0, line.end()) + 1)
    words = line[0].partition("%")[0].split()
    if len(words) != 2 + sparse or not all(re.fullmatch("[0-9]{1,18}", word) for word in words):
        expected = "rows, columns and entries" if sparse else "rows and columns"
        raise source.error(f"expected the counts of {expected}, not {line[0][:60]!r}.", place)
    height, width = int(words[0]), int(words[1])
    if symmetry != "general" and height != width:
        raise source.error(f"a {symmetry} matrix must be square. Correct the header.", place)
    if sparse:
        entries = int(words[2])
    elif symmetry == "general":
        entries = height * width
    else:
        entries = height * (height + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    if not sparse:
        source.check_size(8 * height * width, f"a dense {height} x {width} matrix")
    return _Header(sparse, field, symmetry, (height, width), entries, line.end())


def _blocks(text: str, start: int) -> Iterator[tuple[int, str]]:
    """Yield runs of whole lines, each with the number of its first line."""
    number = text.count("\n", 0, start) + 1
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        block = text[start:end]
        if _CONTENT_LINE.search(block):
            yield number, block
        number += block.count("\n")
        start = end


def _read_block(source: Source, header: _Header, first: int, block: str) -> Array:
    plain = block.replace("D", "e").replace("d", "e").replace("\N{MINUS SIGN}", "-")
    if source.options.decimal == ",":
        plain = plain.replace(",", ".")
    lines = plain.split("\n")
    if (table := _entries(header, lines)) is not None:
        return table
    low, high = 0, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if _entries(header, lines[low:middle]) is None else (middle, high)
    found = block.split("\n")[low].strip()
    parts = {"pattern": [], "complex": ["a real part", "an imaginary part"]}
    expected = parts.get(header.field, ["one number"])
    if header.sparse:
        height, width = header.shape
        expected = [f"a row from 1 to {height}", f"a column from 1 to {width}", *expected]
    remedy = "Correct the line."
    if field := _fitting_field(header, lines):
        carried = {"pattern": "no values", "real": "one value each", "complex": "two values each"}
        remedy = (
            f"The banner says {header.field!r}, but the entries have {carried[field]}. "
            f"Write {field!r} there instead."
        )
    elif "," in found:
        remedy = f"For decimal commas, give {source.flag('decimal')} ','."
    raise source.error(
        f"expected {', '.join(expected)}; found {found[:60]!r}. {remedy}", f"line {first + low}"
    )


def _fitting_field(header: _Header, lines: list[str]) -> str | None:
    """Return the field under which all of these lines would be entries, if there is one."""
    for field in ("real", "complex", "pattern")[: 2 + header.sparse]:
        if _entries(replace(header, field=field), lines) is not None:
            return field
    return None


def _entries(header: _Header, lines: list[str]) -> Array | None:
    """Return the numbers on these lines, or None if any line is not a valid entry."""
    if not any(map(_CONTENT_LINE.match, lines)):
        return np.empty((0, header.width))
    try:
        table = np.loadtxt(lines, comments="%", ndmin=2)
    except ValueError:
        return None
    if table.shape[1] != header.width:
        return None
    if header.sparse:
        indices = table[:, :2]
        if not ((indices >= 1) & (indices <= header.shape) & (indices == np.floor(indices))).all():
            return None
    return table


def _dense(source: Source, header: _Header, values: Array) -> Array:
    if header.symmetry == "general":
        return values.reshape(header.shape, order="F")
    columns, rows = np.triu_indices(header.shape[0], int(header.symmetry == "skew-symmetric"))
    matrix = np.zeros(header.shape, values.dtype)
    matrix[columns, rows] = mirrored(source, header.symmetry, values, rows == columns)
    matrix[rows, columns] = values
    return matrix
