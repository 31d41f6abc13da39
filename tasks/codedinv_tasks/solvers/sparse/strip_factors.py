"""Sparse factors laid out for the compiled sweeps, which solve a strip of columns at a time."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import csc_array, csr_array

from codedinv_tasks.solvers.interface import Array, RightHandSides, Symmetry, UnitColumns
from codedinv_tasks.solvers.sparse import compilation

_LINE = 64
"""Bytes in a cache line. A strip is up to four lines wide: 32 real or 16 complex columns."""


@dataclass(frozen=True)
class Triangle:
    """A unit triangle, stored by pivot as `sweeps` describes."""

    starts: Array
    targets: Array
    values: Array
    grouped: Array

    @classmethod
    def of(cls, factor: csc_array | csr_array) -> Self:
        """Take over the buffers of L by columns, or of U by rows."""
        factor.sort_indices()
        starts = factor.indptr.astype(np.intp)
        targets = factor.indices.astype(np.int32, copy=False).view(np.uint32)
        grouped = np.zeros(factor.shape[0], dtype=bool)
        compilation.load(factor.dtype).find_groups(starts, targets, grouped)
        return cls(starts, targets, factor.data, grouped)

    def conjugate(self) -> Self:
        """Return the complex conjugate, which shares every array that it can."""
        return replace(self, values=self.values.conj())

    @property
    def arrays(self) -> tuple[Array, ...]:
        return self.starts, self.targets, self.values, self.grouped


@dataclass(frozen=True)
class StripFactors:
    """K = Pᵀ L D U Q, with unit triangles L and U.

    Row i of K is row `row_order[i]` of LDU, and likewise for columns. Where `symmetry` is set, L
    is the transpose or the adjoint of U, and shares what it can of its arrays.
    """

    lower: Triangle
    reciprocals: Array
    upper: Triangle
    row_order: Array
    column_order: Array
    symmetry: Symmetry | None
    threads: int

    @property
    def nbytes(self) -> int:
        arrays = [self.reciprocals, self.row_order, self.column_order]
        arrays += [*self.lower.arrays, *self.upper.arrays]
        return sum({id(array): array.nbytes for array in arrays}.values())

    def solve(self, rhs: RightHandSides, row_scale: Array, column_scale: Array) -> Array:
        """Return diag(column_scale) K⁻¹ diag(row_scale) rhs, in Fortran order."""
        dtype = self.reciprocals.dtype
        sweeps = compilation.load(dtype)
        result = np.empty(rhs.shape, dtype, order="F")
        flat = result.reshape(-1, order="F")
        if isinstance(rhs, UnitColumns):
            sequence = np.argsort(self.row_order[rhs.indices])
        else:
            rhs = np.require(rhs, dtype, "A")
            sequence = np.arange(rhs.shape[1])

        def solve_strips(strips: list[Array], width: int) -> None:
            work, live = self._work_space(width)
            flat_work = work.reshape(-1)
            for number, columns in enumerate(strips):
                if number:
                    work.fill(0)
                if isinstance(rhs, UnitColumns):
                    live.fill(False)
                    indices = rhs.indices[columns]
                    _seed(work, live, self.row_order[indices], row_scale[indices])
                else:
                    live.fill(True)
                    sweeps.read_strip(rhs, columns, self.row_order, row_scale, flat_work)
                sweeps.forward(*self.lower.arrays, flat_work, live)
                sweeps.backward(*self.upper.arrays, flat_work, self.reciprocals)
                sweeps.write_strip(flat, columns, self.column_order, column_scale, flat_work)

        self._share(solve_strips, sequence)
        return result

    def solve_adjoint(self, rhs: Array) -> Array:
        """Return K⁻ᴴ rhs."""
        transposed = replace(
            self,
            lower=self.upper,
            upper=self.lower,
            row_order=self.column_order,
            column_order=self.row_order,
        )
        ones = np.ones(len(rhs))
        return transposed.solve(rhs.conj(), ones, ones).conj()

    def diagonal(self, indices: Array) -> Array:
        """Return the entries (i, i) of K⁻¹, as (U⁻ᵀ Q eᵢ)ᵀ D⁻¹ (L⁻¹ P eᵢ).

        Both are forward sweeps from a unit vector, which visit only the pivots that it reaches.
        """
        sweeps = compilation.load(self.reciprocals.dtype)
        result = np.empty(len(indices), self.reciprocals.dtype)

        def solve_strips(strips: list[Array], width: int) -> None:
            work, live = self._work_space(width)

            def sweep(triangle: Triangle, pivots: Array) -> tuple[Array, Array]:
                _seed(work, live, pivots, 1.0)
                sweeps.forward(*triangle.arrays, work.reshape(-1), live)
                reach = np.flatnonzero(live)
                values = work[reach]
                work[reach], live[reach] = 0, False
                return reach, values

            for strip in strips:
                reach, right = sweep(self.lower, self.row_order[indices[strip]])
                if self.symmetry:
                    left = right.conj() if self.symmetry == "hermitian" else right
                else:
                    other, left = sweep(self.upper, self.column_order[indices[strip]])
                    reach, ours, theirs = np.intersect1d(
                        reach, other, assume_unique=True, return_indices=True
                    )
                    right, left = right[ours], left[theirs]
                sums = np.einsum("j,jk,jk->k", self.reciprocals[reach], left, right)
                result[strip] = sums[: len(strip)]

        self._share(solve_strips, np.argsort(self.row_order[indices]))
        return result

    def _share(self, task: Callable[[list[Array], int], None], sequence: Array) -> None:
        """Cut the sequence of columns into strips, and give each thread its share.

        Unit columns come in elimination order, since neighbours there reach the same pivots.
        """
        if not len(sequence):
            return
        line = _LINE // self.reciprocals.itemsize
        width = line * min(4, -(-len(sequence) // (line * self.threads)))
        strips = [sequence[start : start + width] for start in range(0, len(sequence), width)]
        threads = min(self.threads, len(strips))
        if threads == 1:
            task(strips, width)
            return
        with ThreadPoolExecutor(threads) as pool:
            shares = [pool.submit(task, strips[t::threads], width) for t in range(threads)]
            for share in shares:
                share.result()

    def _work_space(self, width: int) -> tuple[Array, Array]:
        """Return a strip of zeros that begins on a cache line, and its flags for live rows."""
        size, dtype = len(self.reciprocals), self.reciprocals.dtype
        length = size * width * dtype.itemsize
        space = np.zeros(length + _LINE, np.uint8)
        start = -space.ctypes.data % _LINE
        work = space[start : start + length].view(dtype).reshape(size, width)
        return work, np.zeros(size, dtype=bool)


def _seed(work: Array, live: Array, pivots: Array, values: Array | float) -> None:
    """Put one entry into each column of a strip of zeros."""
    work[pivots, np.arange(len(pivots))] = values
    live[pivots] = True
