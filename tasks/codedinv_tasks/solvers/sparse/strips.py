"""Solve with sparse factors a strip of right-hand sides at a time.

A strip is held row by row, in the order of the pivots, and a row is a whole number of cache lines.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np

from codedinv_tasks.solvers.interface import Array, RightHandSides, UnitColumns
from codedinv_tasks.solvers.sparse import threads
from codedinv_tasks.solvers.sparse.compilation import Indices, Kernel, Offsets, Reals, Values

_LINE = 64
"""Bytes in a cache line. A strip is up to four lines wide: 32 real or 16 complex columns."""
_TILE = 64
"""Rows that are transposed at a time; they stay in the first-level cache."""


class StripSolver(ABC):
    """Factors of K, whose row i is their row `row_order[i]`, and likewise for columns."""

    row_order: Array
    column_order: Array
    threads: int
    sweeps_vectors: ClassVar[bool] = False
    """Whether a single column may be swept as it is, with one entry to a row."""

    @property
    @abstractmethod
    def dtype(self) -> np.dtype[Any]: ...

    @abstractmethod
    def _sweep(self, work: Array, live: Array) -> None:
        """Solve for a strip in place. `live` marks the rows that may be nonzero, and is spoilt."""

    def solve(
        self,
        rhs: RightHandSides,
        row_scale: Array | None = None,
        column_scale: Array | None = None,
    ) -> Array:
        """Return diag(column_scale) K⁻¹ diag(row_scale) rhs, in Fortran order."""
        size = len(self.row_order)
        require_rows(rhs, size)
        before, after = scale_vector(row_scale, size), scale_vector(column_scale, size)
        result = np.empty(rhs.shape, self.dtype, order="F")
        if isinstance(rhs, UnitColumns):
            sequence = np.argsort(self.row_order[rhs.indices])
        else:
            rhs = np.require(rhs, self.dtype, ["A"] if rhs.flags.forc else ["A", "F"])
            sequence = np.arange(rhs.shape[1])

        def solve_strips(strips: Iterator[Array], work: Array, live: Array) -> None:
            for number, columns in enumerate(strips):
                strip = work, size, work.shape[1], columns, len(columns)
                if number:
                    work.fill(0)
                if isinstance(rhs, UnitColumns):
                    live.fill(0)
                    indices = rhs.indices[columns]
                    seed(work, live, self.row_order[indices], before[indices])
                else:
                    live.fill(1)
                    steps = (1, size) if rhs.flags.f_contiguous else (rhs.shape[1], 1)
                    read_strip(*strip, self.row_order, before, rhs, *steps)
                self._sweep(work, live)
                write_strip(*strip, self.column_order, after, result)

        self._share(solve_strips, sequence)
        return result

    def _share(
        self, task: Callable[[Iterator[Array], Array, Array], None], sequence: Array
    ) -> None:
        """Cut the sequence of columns into strips, and give each thread a strip of zeros.

        Unit columns come in elimination order, since neighbours there reach the same pivots.
        """
        if not len(sequence):
            return
        size, line = len(self.row_order), _LINE // self.dtype.itemsize
        width = line * min(4, -(-len(sequence) // (line * self.threads)))
        if self.sweeps_vectors and len(sequence) == 1:
            width = 1

        def run(strips: Iterator[Array]) -> None:
            length = size * width * self.dtype.itemsize
            space = np.zeros(length + _LINE, np.uint8)
            start = -space.ctypes.data % _LINE
            work = space[start : start + length].view(self.dtype).reshape(size, width)
            task(strips, work, np.zeros(size, np.uint8))

        strips = [sequence[start : start + width] for start in range(0, len(sequence), width)]
        threads.share(run, strips, self.threads)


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
            for i in range(top, top + _TILE if top + _TILE < size else size):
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
    """Set panel[i, columns[k]] = scale[i] * work[order[i], k], for a panel in Fortran order."""
    for top in range(0, size, _TILE):
        for k in range(count):
            start = columns[k] * size
            for i in range(top, top + _TILE if top + _TILE < size else size):
                panel[start + i] = scale[i] * work[order[i] * width + k]
