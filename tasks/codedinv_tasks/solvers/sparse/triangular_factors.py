"""Sparse triangular factors, from whichever factorisation, and the solves that they allow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.sparse import csc_array, csr_array

from codedinv_tasks.solvers.interface import Array, RightHandSides, UnitColumns
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.sparse import strips
from codedinv_tasks.solvers.sparse.compilation import Kernel

_WIDEST = 128


@dataclass(frozen=True)
class Triangle:
    """A lower triangle with a real diagonal, stored in dense blocks as `Supernodes` describes."""

    layout: tuple[Array, ...]
    """The arrays `first`, `height`, `row_start`, `rows` and `value_start`."""
    values: Array

    @classmethod
    def of(cls, factor: csc_array | csr_array) -> Self:
        """Copy a lower triangle that is stored by columns, or its transpose stored by rows.

        Every diagonal entry must be stored. A column joins the block of the one before if it has
        exactly the rows that that one has below its diagonal.
        """
        factor.sort_indices()
        starts, rows = factor.indptr.astype(np.int64), factor.indices.astype(np.int32, copy=False)
        counts, columns, entries = np.diff(starts), np.arange(len(starts) - 1), np.arange(len(rows))
        repeated = rows == rows.take(entries - np.repeat(counts, counts), mode="clip")
        joins = np.logical_and.reduceat(repeated, starts[:-1]) & (np.diff(counts, prepend=0) == -1)
        first = np.append(np.flatnonzero(~joins | (columns % _WIDEST == 0)), len(columns))
        widths, height = np.diff(first), counts[first[:-1]]
        row_start, value_start = starts_of(height), starts_of(widths * height)
        block_rows = rows[
            np.repeat(starts[first[:-1]] - row_start[:-1], height) + entries[: row_start[-1]]
        ]
        # Each column's entries go from its place on the diagonal downwards, a row at a time.
        steps, corners = np.repeat(widths, widths), _diagonal_places(first, value_start)
        entries *= np.repeat(steps, counts)
        entries += np.repeat(corners - starts[:-1] * steps, counts)
        values = np.zeros(value_start[-1], factor.dtype)
        values[entries] = factor.data
        return cls((first, height, row_start, block_rows, value_start), values)

    def diagonal(self) -> Array:
        return np.asarray(self.values[_diagonal_places(self.layout[0], self.layout[-1])].real)

    def sweeper(self, kernel: Kernel, work: Array, last: Array) -> Callable[[], int]:
        """Bind a kernel of `substitution` to this triangle, a strip and its `last` argument."""
        from codedinv_tasks.solvers.sparse.fortran import routines

        height, width = self.layout[1], work.shape[1]
        gathered = np.empty((height.max(), width), work.dtype)
        triangle = len(height), *self.layout, self.values
        return kernel.bound(routines(work.dtype), *triangle, work, width, gathered, last)


@dataclass(frozen=True)
class TriangularFactors:
    """A matrix K as L D Vᴴ, with lower triangles L and V, and pivots D of size 1×1 or 2×2.

    Row i of K is row `row_order[i]` of that product, and likewise for columns. A 2×2 pivot lies
    within one block of the triangles. For a Hermitian matrix V is L.
    """

    lower: Triangle
    reciprocals: Array
    """D⁻¹, which is tridiagonal: row j has its entries (j, j − 1), (j, j) and (j, j + 1)."""
    upper: Triangle
    """V."""
    row_order: Array
    column_order: Array
    threads: int
    """How many strips of right-hand sides to solve at once."""

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.reciprocals.dtype

    @property
    def nbytes(self) -> int:
        arrays = [self.reciprocals, self.row_order, self.column_order]
        for triangle in (self.lower, self.upper):
            arrays += [*triangle.layout, triangle.values]
        return sum({array.ctypes.data: array.nbytes for array in arrays}.values())

    def solve(
        self,
        rhs: RightHandSides,
        row_scale: Array | None = None,
        column_scale: Array | None = None,
    ) -> Array:
        """Return diag(column_scale) K⁻¹ diag(row_scale) rhs, in Fortran order."""
        from codedinv_tasks.solvers.sparse.substitution import backward, forward

        size = len(self.row_order)
        strips.require_rows(rhs, size)
        before, after = (strips.scale_vector(scale, size) for scale in (row_scale, column_scale))
        result = np.empty(rhs.shape, self.dtype, order="F")
        if isinstance(rhs, UnitColumns):
            # Neighbours in the order of elimination reach the same pivots, so they share a strip.
            sequence = np.argsort(self.row_order[rhs.indices])
        else:
            rhs = np.require(rhs, self.dtype, ["A"] if rhs.flags.forc else ["A", "F"])
            sequence = np.arange(rhs.shape[1])

        def solve_strips(tasks: Iterator[Array], work: Array, live: Array) -> None:
            down = self.lower.sweeper(forward, work, live)
            up = self.upper.sweeper(backward, work, self.reciprocals)
            for number, columns in enumerate(tasks):
                strip = work, size, work.shape[1], columns, len(columns)
                if number:
                    work.fill(0)
                if isinstance(rhs, UnitColumns):
                    live.fill(0)
                    indices = rhs.indices[columns]
                    strips.seed(work, live, self.row_order[indices], before[indices])
                else:
                    live.fill(1)
                    steps = (1, size) if rhs.flags.f_contiguous else (rhs.shape[1], 1)
                    strips.read_strip(*strip, self.row_order, before, rhs, *steps)
                down()
                up()
                strips.write_strip(*strip, self.column_order, after, result)

        strips.share(solve_strips, sequence, size, self.dtype, self.threads)
        return result

    def solve_adjoint(self, rhs: Array) -> Array:
        """Return K⁻ᴴ rhs, for a vector or a few columns."""
        before, diagonal, after = self.reciprocals.conj().T
        adjoint = replace(
            self,
            lower=self.upper,
            reciprocals=np.column_stack([np.roll(after, 1), diagonal, np.roll(before, -1)]),
            upper=self.lower,
            row_order=self.column_order,
            column_order=self.row_order,
        )
        return adjoint.solve(rhs.reshape(len(rhs), -1)).reshape(rhs.shape)

    def diagonal(self, indices: Array) -> Array:
        """Return the entries (i, i) of K⁻¹, each as (V⁻¹ e)ᴴ D⁻¹ (L⁻¹ f) for unit vectors e and f.

        Both are forward sweeps, which visit only the pivots that their unit vector reaches.
        """
        from codedinv_tasks.solvers.sparse.substitution import forward

        size, result = len(self.row_order), np.empty(len(indices), self.dtype)
        before, diagonal, after = self.reciprocals.T
        paired = before.any() or after.any()

        def solve_strips(tasks: Iterator[Array], work: Array, live: Array) -> None:
            by_lower, by_upper = (
                side.sweeper(forward, work, live) for side in (self.lower, self.upper)
            )

            def reach_of(sweep: Callable[[], int], pivots: Array) -> Array:
                strips.seed(work, live, pivots, 1.0)
                sweep()
                return np.flatnonzero(live.view(bool))

            for strip in tasks:
                reach = reach_of(by_lower, self.row_order[indices[strip]])
                solved = work[reach]
                right = diagonal[reach, None] * solved
                if paired:
                    right[1:] += before[reach[1:], None] * solved[:-1]
                    right[:-1] += after[reach[:-1], None] * solved[1:]
                touched = reach
                if self.upper is not self.lower or self.row_order is not self.column_order:
                    work[reach], live[reach] = 0, False
                    touched = reach_of(by_upper, self.column_order[indices[strip]])
                    solved = work[reach]
                result[strip] = np.einsum("jk,jk->k", solved.conj(), right)[: len(strip)]
                work[touched], live[touched] = 0, False

        sequence = np.argsort(self.row_order[indices])
        strips.share(solve_strips, sequence, size, self.dtype, self.threads)
        return result

    def slogdet(self) -> determinants.LogDeterminant:
        """Return the determinant of K."""
        before, diagonal, after = self.reciprocals.T.copy()
        pairs = np.flatnonzero((after[:-1] != 0) | (before[1:] != 0))
        diagonal[pairs] = diagonal[pairs] * diagonal[pairs + 1] - after[pairs] * before[pairs + 1]
        diagonal[pairs + 1] = 1
        pivots = self.lower.diagonal() * self.upper.diagonal() / diagonal
        return determinants.of_pivots(pivots, self.row_order, self.column_order)


def starts_of(lengths: Array) -> Array:
    """Return where runs of these lengths start when laid end to end, and where the last ends."""
    return np.append(0, np.cumsum(lengths, dtype=np.int64))


def as_reciprocals(diagonal: Array) -> Array:
    """Return `TriangularFactors.reciprocals` for a D⁻¹ that is diagonal."""
    return np.pad(diagonal[:, None], [(0, 0), (1, 1)])


def _diagonal_places(first: Array, value_start: Array) -> Array:
    widths = np.diff(first)
    within = np.arange(first[-1]) - np.repeat(first[:-1], widths)
    return np.asarray(np.repeat(value_start[:-1], widths) + within * np.repeat(widths + 1, widths))
