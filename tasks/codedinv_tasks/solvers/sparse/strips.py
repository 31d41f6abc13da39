"""Strips: the few right-hand sides that are solved for side by side with sparse factors.

A strip is held row by row, in the order of the pivots. A row is one entry, or a whole number of
cache lines.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from codedinv_tasks.solvers.interface import Array, RightHandSides
from codedinv_tasks.solvers.sparse import threads
from codedinv_tasks.solvers.sparse.compilation import Indices, Kernel, Offsets, Reals, Values

_LINE = 64
"""Bytes in a cache line. A strip is up to four lines wide: 32 real or 16 complex columns."""
_TILE = 512
"""Rows that are transposed at a time; they stay in the second-level cache."""


def share(
    task: Callable[[Iterator[Array], Array, Array], None],
    sequence: Array,
    size: int,
    dtype: np.dtype[Any],
    thread_count: int,
) -> None:
    """Cut a sequence of columns into strips, and call `task` in each thread.

    It is given an iterator over the columns of its strips, a strip of zeros with `size` rows to
    work in, and a cleared flag for each row.
    """
    if not len(sequence):
        return
    line = _LINE // dtype.itemsize
    width = 1 if len(sequence) == 1 else line * min(4, -(-len(sequence) // (line * thread_count)))

    def run(strips: Iterator[Array]) -> None:
        length = size * width * dtype.itemsize
        space = np.zeros(length + _LINE, np.uint8)
        start = -space.ctypes.data % _LINE
        work = space[start : start + length].view(dtype).reshape(size, width)
        task(strips, work, np.zeros(size, np.uint8))

    strips = [sequence[start : start + width] for start in range(0, len(sequence), width)]
    threads.share(run, strips, thread_count)


def seed(work: Array, live: Array, pivots: Array, values: Array | float) -> None:
    """Put one entry into each column of a strip of zeros."""
    work[pivots, np.arange(len(pivots))] = values
    live[pivots] = 1


def require_rows(rhs: RightHandSides, size: int) -> None:
    """Refuse a wrong shape, which a kernel would not notice."""
    if len(rhs.shape) != 2 or rhs.shape[0] != size:
        raise ValueError(f"Right-hand sides of shape {rhs.shape} need {size} rows.")


def scale_vector(scale: Array | None, size: int) -> Array:
    """Return a diagonal scaling as a kernel needs it."""
    if scale is None:
        return np.ones(size)
    return np.require(scale, np.float64, ["C", "A"]).reshape(size)


@Kernel
def read_strip(
    work: Values,
    size: int,
    width: int,
    columns: Offsets,
    count: int,
    order: Indices,
    scale: Reals,
    panel: Values,
    row_step: int,
    column_step: int,
) -> None:
    """Set work[order[i], k] = scale[i] * panel[i, columns[k]]."""
    for top in range(0, size, _TILE):
        for k in range(count):
            start = columns[k] * column_step
            for i in range(top, min(top + _TILE, size)):
                work[order[i] * width + k] = scale[i] * panel[start + i * row_step]


@Kernel
def write_strip(
    work: Values,
    size: int,
    width: int,
    columns: Offsets,
    count: int,
    order: Indices,
    scale: Reals,
    panel: Values,
) -> None:
    """Set panel[i, columns[k]] = scale[i] * work[order[i], k], for a panel in Fortran order.

    Four columns are written at a time, because they share a cache line of the strip.
    """
    grouped = count - count % 4
    for top in range(0, size, _TILE):
        end = min(top + _TILE, size)
        for k in range(0, grouped, 4):
            a, b = columns[k] * size, columns[k + 1] * size
            c, d = columns[k + 2] * size, columns[k + 3] * size
            for i in range(top, end):
                row, factor = order[i] * width + k, scale[i]
                panel[a + i], panel[b + i] = factor * work[row], factor * work[row + 1]
                panel[c + i], panel[d + i] = factor * work[row + 2], factor * work[row + 3]
        for k in range(grouped, count):
            start = columns[k] * size
            for i in range(top, end):
                panel[start + i] = scale[i] * work[order[i] * width + k]
