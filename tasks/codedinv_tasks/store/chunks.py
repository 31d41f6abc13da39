"""The unit in which bulk data are stored, checked and sent."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.layout import natural_layout

CHUNK_BYTES = 4 * 2**20 - 4096
"""Redis moves values of 4 to 16 MiB fastest, and its allocator rounds 4 MiB and a header up to 5.

Matrices are cut by this size, so it is part of the stored format.
"""
_TILE = 256

Item = TypeVar("Item")
Result = TypeVar("Result")


def raw_bytes(array: Array) -> memoryview:
    """View the bytes of a C-contiguous array."""
    return array.reshape(-1).view(np.uint8).data


def cut(array: Array) -> list[Array]:
    """View a C-contiguous array as flat chunks."""
    flat = array.reshape(-1)
    return [flat[start:stop] for start, stop in spans(array)]


def spans(array: Array) -> list[tuple[int, int]]:
    """List the range of entries in each chunk."""
    step = CHUNK_BYTES // array.itemsize
    return [(start, min(start + step, array.size)) for start in range(0, array.size, step)]


def flat_range(array: Array, start: int, stop: int) -> Array:
    """Return ``array.reshape(-1)[start:stop]``, and copy no more than that of a matrix."""
    if array.flags.c_contiguous or array.ndim != 2:
        return np.ascontiguousarray(array).reshape(-1)[start:stop]
    flat, length, at = np.empty(stop - start, array.dtype), array.shape[1], start
    while at < stop:
        line, offset = divmod(at, length)
        lines = 1 if offset else max(1, (stop - at) // length)
        source = array[line : line + lines, offset : offset + stop - at]
        _copy(source, flat[at - start : at - start + source.size].reshape(source.shape))
        at += source.size
    return flat


def side_by_side(
    call: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> list[Result]:
    """Make a call for each of some chunks, in their order, on so many threads."""
    if threads < 2:
        return [call(item) for item in items]
    with ThreadPoolExecutor(threads, "codedinv-chunks") as pool:
        return list(pool.map(call, items))


def _copy(source: Array, target: Array) -> None:
    """Copy lines. If that transposes them, go by tiles that stay in the cache."""
    if len(source) == 1 or natural_layout(source) == "C":
        target[...] = source
        return
    step = max(_TILE, _TILE**2 // 8 // len(source))
    for start in range(0, source.shape[1], step):
        target[:, start : start + step] = source[:, start : start + step]
