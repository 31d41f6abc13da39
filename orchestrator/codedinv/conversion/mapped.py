"""Converting an array that is mapped from a file, and may be larger than memory."""

import mmap
import tempfile
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.layout import SLAB_ENTRIES, slabs


def as_type(array: Array, dtype: DTypeLike) -> Array:
    """Convert an array if need be. A mapped one goes into a nameless file, which is mapped too."""
    if array.dtype == dtype or array.size <= SLAB_ENTRIES or not is_mapped(array):
        return array.astype(dtype, copy=False)
    try:
        with tempfile.TemporaryFile() as file:
            for slab in slabs(array):
                file.write(slab.astype(dtype, order="C").data)
            file.flush()
            order: Any = "F" if array.flags.f_contiguous else "C"
            return np.asarray(np.memmap(file, dtype, "r", shape=array.shape, order=order))
    except OSError as error:
        raise InputError(
            f"A mapped array of {array.dtype} is converted in {tempfile.gettempdir()}, which "
            f"failed ({error.strerror}). Point TMPDIR at a larger disk, or save it as "
            f"{np.dtype(dtype)}."
        ) from error


def is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)
