"""MATLAB's .mat, up to version 7."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from typing import BinaryIO

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import matfile_version

from codedinv.files.source import Source
from codedinv.files.sparse_indices import checked_csc
from codedinv.labels.labelled import Labelled

_INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_CLASSES = {"double", "single", "logical", "sparse", *_INTEGERS}
_HEADER_SIZE = 128
_COMPRESSED = 15
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_SPARSE_CLASS = 5
_COMPLEX_FLAG = 0x800


def read(source: Source) -> Labelled:
    with source.path.open("rb") as stream:
        version = _version(source, stream)
        listed = whosmat(stream)
        numeric = {name: (shape, kind) for name, shape, kind in listed if kind in _CLASSES}
        numeric.pop("__function_workspace__", None)
        matrices = [name for name, (shape, _) in numeric.items() if shape != (1, 1)]
        wanted = source.options.variable
        name = source.choose(
            "variable", wanted, list(numeric) if wanted else matrices or [*numeric]
        )
        if wanted is None and len(listed) > 1:
            source.note(f"read {name!r}, the only matrix among its {len(listed)} variables.")
        shape, kind = numeric[name]
        if kind not in ("sparse", "logical"):
            source.check_size(8 * math.prod(shape), f"a dense array of shape {shape}")
        position = [entry[0] for entry in listed].index(name)
        stream.seek(0)
        checked = stream if version == 0 else io.BytesIO(_one_variable(source, stream, position))
        values = loadmat(checked, variable_names=[name], spmatrix=False)[name]
    if not isinstance(values, np.ndarray):
        return Labelled(checked_csc(source, values))
    # MATLAB stores whole numbers in the smallest type that holds them, whatever their class.
    if values.dtype.kind in "iu" and kind in ("double", "single"):
        values = values.astype(kind)
    return Labelled(values)


def _version(source: Source, stream: BinaryIO) -> int:
    start = stream.read(8)
    version = 2 if start.startswith((b"# ", b"\x89HDF")) else int(matfile_version(stream)[0])
    if version == 2:
        raise source.error(
            "MATLAB's version 7.3 (HDF5) and Octave's own formats are not read. "
            "Save it with save('A.mat', 'A', '-v7')."
        )
    stream.seek(0)
    return version


def _one_variable(source: Source, stream: BinaryIO, position: int) -> bytes:
    """Return a file with this variable alone, unpacked and checked.

    SciPy trusts the sizes and type codes inside, and a wrong code crashes the process.
    """
    header = stream.read(_HEADER_SIZE)
    order = "<" if header[-2:] == b"IM" else ">"
    for _ in range(position):
        stream.seek(struct.unpack(f"{order}II", stream.read(8))[1], io.SEEK_CUR)
    tag = stream.read(8)
    code, size = struct.unpack(f"{order}II", tag)
    if stream.tell() + size > source.path.stat().st_size:
        raise source.error("it is cut short. Save or copy it again.")
    source.check_size(size, "the variable")
    content = stream.read(size)
    if code == _COMPRESSED:
        unpacker = zlib.decompressobj()
        tag = unpacker.decompress(content, 8)
        size = struct.unpack(f"{order}II", tag)[1]
        source.check_size(size, "unpacking the variable")
        content = unpacker.decompress(unpacker.unconsumed_tail, size + 1)
        if not unpacker.eof:
            raise source.error("its compressed data are damaged. Save or copy it again.")
    (flags,) = struct.unpack_from(f"{order}I", content, 8)
    # After the flags, the shape and the name come indices, if sparse, and one or two parts.
    parts = 1 + 2 * (flags & 0xFF == _SPARSE_CLASS) + bool(flags & _COMPLEX_FLAG)
    codes = list(islice(_type_codes(content, order), 2, 2 + parts))
    if len(codes) != parts or not _NUMERIC_TYPES.issuperset(codes):
        raise source.error("the variable is damaged. Save or copy the file again.")
    return header + tag + content


def _type_codes(content: bytes, order: str) -> Iterator[int]:
    """Yield the type of each element after the flags, for as long as they fit."""
    position = 16
    while position + 8 <= len(content):
        code, size = struct.unpack_from(f"{order}II", content, position)
        if code >> 16:  # A small element, whose size and data share the tag's eight bytes.
            code, size = code & 0xFFFF, 0
        if position + 8 + size > len(content):
            return
        yield code
        position += 8 + size + -size % 8
