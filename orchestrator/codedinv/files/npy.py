"""NumPy's .npy."""

import math
from typing import IO, BinaryIO

import numpy as np
from numpy.lib import format as npy_format

from codedinv.files.source import Source
from codedinv.labels.labelled import Labelled

MAP_FROM = 64 << 20


def read(source: Source) -> Labelled:
    size = source.path.stat().st_size
    with source.path.open("rb") as stream:
        check_header(source, stream, size)
    mapped = size >= min(MAP_FROM, source.limit)
    return Labelled(np.load(source.path, mmap_mode="r" if mapped else None, allow_pickle=False))


def check_header(source: Source, stream: IO[bytes], size: int) -> None:
    """Hold the header against the bytes that follow it, since NumPy allocates what it claims."""
    if npy_format.read_magic(stream) == (1, 0):
        shape, _, dtype = npy_format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = npy_format.read_array_header_2_0(stream)
    if dtype.hasobject:
        raise source.error(
            "it holds pickled Python objects, which are never loaded. Save an array of numbers, "
            "or a sparse matrix with scipy.sparse.save_npz."
        )
    claimed, present = math.prod(shape) * dtype.itemsize, size - stream.tell()
    if claimed != present:
        raise source.error(
            f"the header promises shape {shape} in {claimed:,} bytes, but {present:,} follow. "
            "Save or copy it again."
        )


def write(stream: BinaryIO, labelled: Labelled) -> None:
    values = labelled.values
    np.save(
        stream, values if isinstance(values, np.ndarray) else values.toarray(), allow_pickle=False
    )
