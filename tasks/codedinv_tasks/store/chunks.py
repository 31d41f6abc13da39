"""The unit in which bulk data are stored, checked and sent."""

import numpy as np

from codedinv_tasks.solvers.interface import Array

CHUNK_BYTES = 4 * 2**20 - 4096
"""Redis moves values of 4 to 16 MiB fastest, and its allocator rounds 4 MiB and a header up to 5.

Matrices are cut by this size, so it is part of the stored format.
"""


def raw_bytes(array: Array) -> memoryview:
    """View the bytes of a C-contiguous array."""
    return array.reshape(-1).view(np.uint8).data


def cut(array: Array) -> list[Array]:
    """View a C-contiguous array as flat chunks."""
    flat, step = array.reshape(-1), CHUNK_BYTES // array.itemsize
    return [flat[start : start + step] for start in range(0, len(flat), step)]
