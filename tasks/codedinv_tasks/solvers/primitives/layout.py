"""How a dense matrix lies in memory, and how to go through it a little at a time."""

from typing import Literal

from codedinv_tasks.solvers.interface import Array

SLAB_ENTRIES = 2**16


def natural_layout(matrix: Array) -> Literal["C", "F"]:
    """Say which layout follows an array's memory."""
    return "F" if abs(matrix.strides[0]) < abs(matrix.strides[1]) else "C"


def row_runs(array: Array) -> list[slice]:
    """Cut the first axis into runs that fit in the cache."""
    step = max(1, SLAB_ENTRIES * len(array) // max(1, array.size))
    return [slice(start, start + step) for start in range(0, len(array), step)]


def slabs(array: Array) -> list[Array]:
    """Cut an array into views that fit in the cache, in the order of its memory."""
    array = array.T if array.flags.f_contiguous else array
    return [array[run] for run in row_runs(array)]
