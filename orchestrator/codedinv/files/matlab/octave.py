"""Octave's text format, which its ``save`` writes by default, whatever the extension."""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from codedinv.files.matlab.variables import Variable, read_chosen
from codedinv.files.source import Source
from codedinv.files.sparse_indices import from_entries
from codedinv.labels.labelled import Labelled
from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.interface import Array, Matrix

_START = r"^[#%] *name: *(.*?)[ \t]*\n\s*[#%] *type: *(?:global )?(.*?)[ \t]*$"
_FIRST = re.compile(rf"(?:[ \t]*(?:[#%].*)?\n)*?{_START}", re.MULTILINE)
_KEYWORD = re.compile(r"^[#%] *(\w+):? *(.*)", re.MULTILINE)
_NUMERIC = re.compile(
    r"(?:sparse )?(?:float )?(?:complex |bool |u?int\d+ )?(?:diagonal |permutation )?matrix"
    r"|(?:float )?(?:complex |u?int\d+ )?scalar|bool"
)
_SPELLINGS = str.maketrans("(,)", "   ")


def is_octave(text: str) -> bool:
    """Say whether the comments at the top name a variable and a type of Octave's."""
    first = _FIRST.match(text)
    known = "matrix|scalar|struct|cell|string|range|bool|handle|class|object|list"
    return bool(first and ("by Octave" in first[0] or re.search(known, first[2])))


def read(source: Source, text: str) -> Labelled:
    if source.options.range is not None:
        raise source.error(f"this is Octave's format, and {source.flag('range')} is for tables.")
    records = _records(source, text)
    return read_chosen(source, [_variable(record, records) for record in records])


@dataclass(frozen=True)
class _Record:
    """A name and a type, with what follows them up to the next name."""

    source: Source
    name: str
    kind: str
    keywords: dict[str, str]
    body: str

    def error(self, problem: str) -> InputError:
        return self.source.error(f"{problem}. Save it again.", f"variable {self.name!r}")

    def count(self, keyword: str) -> int:
        if not re.fullmatch("[0-9]{1,18}", self.keywords.get(keyword, "")):
            raise self.error(f"'# {keyword}:' is missing or is no count")
        return int(self.keywords[keyword])

    @property
    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.keywords:
            count = self.count("ndims")
            return tuple(map(int, self.body.split(None, count)[:count]))
        if "permutation" in self.kind:
            return (self.count("size"),) * 2
        if self.kind.endswith(("matrix", "cell")):
            return self.count("rows"), self.count("columns")
        return 1, 1

    def numbers(self, *shape: int) -> Array:
        text = self.body.translate(_SPELLINGS).replace("NA", "nan")
        try:
            # Older releases of NumPy only warn, and return the numbers up to the fault.
            with warnings.catch_warnings(action="error", category=DeprecationWarning):
                numbers = np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
        except (ValueError, DeprecationWarning):
            raise self.error("it holds something that is not a number") from None
        numbers = numbers[int(self.keywords.get("ndims", 0)) :]
        if len(numbers) != math.prod(shape):
            raise self.error(f"{math.prod(shape):,} numbers should follow, and {len(numbers):,} do")
        return numbers.reshape(shape)


def _records(source: Source, text: str) -> Iterator[_Record]:
    parts = re.split(_START, text, flags=re.MULTILINE)
    for name, kind, rest in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        keywords = {word: value.strip() for word, value in _KEYWORD.findall(rest)}
        yield _Record(source, name, kind, keywords, _KEYWORD.sub("", rest))


def _variable(record: _Record, rest: Iterator[_Record]) -> Variable:
    """Describe a record, and take from `rest` those that belong inside it."""
    if _NUMERIC.fullmatch(record.kind):
        return Variable(record.name, record.kind, record.shape, partial(_matrix, record))
    count = 0
    if record.kind == "cell":
        count = math.prod(record.shape)
    elif "length" in record.keywords and "string" not in record.kind:
        count = record.count("length")
    inside = [_variable(inner, rest) for _, inner in zip(range(count), rest, strict=False)]
    fields = inside if record.kind == "scalar struct" else []
    return Variable(record.name, record.kind, fields=fields.copy)


def _matrix(record: _Record) -> Matrix:
    shape, words = record.shape, record.kind.split()
    parts = 2 if "complex" in words else 1

    def values(table: Array) -> Array:
        pairs = table[:, -parts:].astype(np.float32 if "float" in words else np.float64, "C")
        return (pairs.view(np.result_type(pairs, np.complex64)) if parts == 2 else pairs).ravel()

    if "sparse" in words:
        table = record.numbers(record.count("nnz"), 2 + parts)
        rows, columns, entries = table[:, 0] - 1, table[:, 1] - 1, values(table)
    elif "diagonal" in words:
        entries = values(record.numbers(min(shape), parts))
        rows = columns = np.arange(len(entries))
    elif "permutation" in words:
        rows = record.numbers(shape[0]) - 1
        columns, entries = np.arange(len(rows)), np.ones(len(rows))
        if record.keywords.get("orient") == "r":
            rows, columns = columns, rows
    else:
        entries = values(record.numbers(math.prod(shape), parts))
        # With its rows and columns counted, it is listed by rows. With ndims, by columns.
        return entries.reshape(shape, order="F" if "ndims" in record.keywords else "C")
    return from_entries(record.source, (shape[0], shape[1]), rows, columns, entries)
