"""MATLAB's format 5, which versions 5 to 7 write.

SciPy trusts the sizes and type codes in a file, crashes the process on a wrong code, and cannot
list a file with an object in it. So the elements are walked here, and SciPy gets one checked array.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import BinaryIO

import numpy as np
from scipy.io import loadmat

from codedinv.files.matlab.variables import Variable
from codedinv.files.source import Source
from codedinv.files.sparse_indices import checked_csc
from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.interface import Matrix

_INTEGERS = [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
_NUMERIC = ["sparse", "double", "single", *_INTEGERS]
_CLASSES = dict(enumerate(["cell", "struct", "object", "char", *_NUMERIC, "function handle"], 1))
_OPAQUE_CLASS = 17
_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_HEADER_SIZE = 128
_DESCRIPTION_SIZE = 4096
"""Enough of a variable to hold its flags, shape and name."""


def variables(source: Source, stream: BinaryIO) -> list[Variable]:
    file = _File(source, stream, stream.read(_HEADER_SIZE))
    found, position, end = [], _HEADER_SIZE, source.path.stat().st_size
    while position < end:
        stream.seek(position)
        size = file.unpack("II", stream.read(8))[1]
        if position + 8 + size > end:
            raise source.error("it is cut short. Save or copy it again.")
        content = partial(file.content, position)
        found.append(file.variable(content(_DESCRIPTION_SIZE), content))
        position += 8 + size
    # MATLAB keeps the state of its objects in a variable with no name.
    return [variable for variable in found if variable.name]


def load(source: Source, stream: BinaryIO, name: str, kind: str, shape: tuple[int, ...]) -> Matrix:
    """Have SciPy read one array."""
    if kind != "sparse":
        size = math.prod(shape) * (1 if kind == "logical" else 8)
        source.check_size(size, f"a dense array of shape {shape}")
    values = loadmat(stream, variable_names=[name], spmatrix=False)[name]
    if not isinstance(values, np.ndarray):
        return checked_csc(source, values)
    # MATLAB stores whole numbers in the smallest type that holds them, whatever their class.
    widen = values.dtype.kind in "iu" and kind in ("double", "single")
    return values.astype(kind) if widen else values


@dataclass(frozen=True)
class _Element:
    code: int
    data: memoryview
    end: int


@dataclass(frozen=True)
class _File:
    source: Source
    stream: BinaryIO
    header: bytes

    @property
    def order(self) -> str:
        return "<" if self.header[-2:] == b"IM" else ">"

    def unpack(self, layout: str, data: bytes | memoryview, start: int = 0) -> tuple[int, ...]:
        return struct.unpack_from(self.order + layout, data, start)

    def damaged(self) -> InputError:
        return self.source.error("a variable is damaged. Save or copy the file again.")

    def content(self, position: int, most: int | None = None) -> memoryview:
        """Return the variable that begins there, unpacked and without its tag, or its start."""
        self.stream.seek(position)
        code, size = self.unpack("II", self.stream.read(8))
        if most is None:
            self.source.check_size(size, "the variable")
        stored = self.stream.read(min(size, most or size))
        if code == _MATRIX:
            return memoryview(stored)
        if code != _COMPRESSED:
            raise self.damaged()
        unpacker = zlib.decompressobj()
        size = self.unpack("II", unpacker.decompress(stored, 8))[1]
        if most is None:
            self.source.check_size(size, "unpacking the variable")
        content = unpacker.decompress(unpacker.unconsumed_tail, most or size + 1)
        if most is None and not unpacker.eof:
            raise self.source.error("its compressed data are damaged. Save or copy it again.")
        return memoryview(content)

    def elements(self, content: memoryview) -> Iterator[_Element]:
        """Yield the elements after the flags, for as long as they fit."""
        position = 16
        while position + 8 <= len(content):
            code, size = self.unpack("II", content, position)
            start, end = position + 8, position + 8 + size + -size % 8
            if code >> 16:  # A small element, whose size and data share the tag's eight bytes.
                code, size, start, end = code & 0xFFFF, min(code >> 16, 4), position + 4, start
            if start + size > len(content):
                return
            yield _Element(code, content[start : start + size], end)
            position = end

    def variable(
        self, start: memoryview, content: Callable[[], memoryview], name: str = ""
    ) -> Variable:
        """Describe a variable from its first bytes."""
        if not start:
            return Variable(name, "empty")
        (flags,) = self.unpack("I", start, 8)
        first = [element.data for element in islice(self.elements(start), 3)]
        if len(first) < 2:
            raise self.damaged()
        if flags & 0xFF == _OPAQUE_CLASS:  # It has a name, a type system and a class, and no shape.
            return Variable(name or _text(first[0]), _text(first[-1]))
        name, kind = name or _text(first[1]), _CLASSES.get(flags & 0xFF, "unknown")
        shape = self.unpack(f"{len(first[0]) // 4}I", first[0])
        if kind in _NUMERIC:
            kind = "logical" if flags & _LOGICAL_FLAG and kind != "sparse" else kind
            return Variable(name, kind, shape, lambda: self.array(content(), kind, shape))
        if kind == "struct" and math.prod(shape) == 1:
            return Variable(name, kind, shape, fields=lambda: self.fields(content()))
        return Variable(name, "struct array" if kind == "struct" else kind, shape)

    def fields(self, content: memoryview) -> Iterator[Variable]:
        elements = self.elements(content)
        _, _, length, names = islice(elements, 4)
        (width,) = self.unpack("I", length.data)
        for start in range(0, len(names.data), width or 1):
            field = next(elements, None)
            if field is None or field.code != _MATRIX:
                raise self.damaged()
            name = _text(names.data[start : start + width])
            yield self.variable(field.data, field.data.toreadonly, name)

    def array(self, content: memoryview, kind: str, shape: tuple[int, ...]) -> Matrix:
        (flags,) = self.unpack("I", content, 8)
        # After the shape and the name come indices, if sparse, and one or two parts.
        count = 1 + 2 * (kind == "sparse") + bool(flags & _COMPLEX_FLAG)
        dimensions, name, *parts = islice(self.elements(content), 2 + count)
        if len(parts) != count or not _NUMERIC_TYPES.issuperset(part.code for part in parts):
            raise self.damaged()
        # A field has no name of its own, and SciPy needs one.
        renamed = struct.pack(f"{self.order}I4s", 1 << 16 | 1, b"A")
        pieces = content[: dimensions.end], renamed, content[name.end :]
        tag = struct.pack(f"{self.order}II", _MATRIX, sum(map(len, pieces)))
        alone = io.BytesIO(b"".join([self.header, tag, *pieces]))
        del content, dimensions, name, parts, pieces
        return load(self.source, alone, "A", kind, shape)


def _text(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode(errors="replace")
