"""Sparse factors laid out for the compiled sweeps, which solve a strip of columns at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self, get_args

import numpy as np
from scipy.sparse import csc_array, csr_array

from codedinv_tasks.solvers.interface import Array, Symmetry
from codedinv_tasks.solvers.sparse.strips import StripSolver, seed

_SYMMETRIES: tuple[Symmetry | None, ...] = (None, *get_args(Symmetry))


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
        from codedinv_tasks.solvers.sparse import sweeps

        factor.sort_indices()
        starts = factor.indptr.astype(np.int64)
        targets = factor.indices.astype(np.int32, copy=False)
        grouped = np.zeros(factor.shape[0], np.uint8)
        sweeps.find_groups(len(grouped), starts, targets, grouped)
        return cls(starts, targets, factor.data, grouped)

    def conjugate(self) -> Self:
        """Return the complex conjugate, which shares every array that it can."""
        return replace(self, values=self.values.conj())

    def mirrored(self, symmetry: Symmetry) -> Self:
        """Return the other triangle of a factorisation with this symmetry."""
        return self.conjugate() if symmetry == "hermitian" else self

    @property
    def arrays(self) -> tuple[Array, ...]:
        return self.starts, self.targets, self.values, self.grouped


@dataclass(frozen=True)
class StripFactors(StripSolver):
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

    def __post_init__(self) -> None:
        for name in ("row_order", "column_order"):
            object.__setattr__(self, name, np.ascontiguousarray(getattr(self, name), np.int32))

    @classmethod
    def restore(cls, arrays: list[Array], threads: int) -> Self:
        """Take over the arrays from `export`."""
        kind, reciprocals, rows, columns, *triangles = arrays
        symmetry, upper = _SYMMETRIES[kind[0]], Triangle(*triangles[:4])
        lower = upper.mirrored(symmetry) if symmetry else Triangle(*triangles[4:])
        return cls(lower, reciprocals, upper, rows, columns, symmetry, threads)

    def export(self) -> list[Array]:
        kind = np.array([_SYMMETRIES.index(self.symmetry)])
        triangles = self.upper.arrays + (() if self.symmetry else self.lower.arrays)
        return [kind, self.reciprocals, self.row_order, self.column_order, *triangles]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.reciprocals.dtype

    @property
    def nbytes(self) -> int:
        arrays = [self.reciprocals, self.row_order, self.column_order]
        arrays += [*self.lower.arrays, *self.upper.arrays]
        return sum({id(array): array.nbytes for array in arrays}.values())

    def solve_adjoint(self, rhs: Array) -> Array:
        """Return K⁻ᴴ rhs."""
        transposed = replace(
            self,
            lower=self.upper,
            upper=self.lower,
            row_order=self.column_order,
            column_order=self.row_order,
        )
        return transposed.solve(rhs.conj()).conj()

    def diagonal(self, indices: Array) -> Array:
        """Return the entries (i, i) of K⁻¹, as (U⁻ᵀ Q eᵢ)ᵀ D⁻¹ (L⁻¹ P eᵢ).

        Both are forward sweeps from a unit vector, which visit only the pivots that it reaches.
        """
        from codedinv_tasks.solvers.sparse import sweeps

        result = np.empty(len(indices), self.dtype)

        def solve_strips(strips: Iterator[Array], work: Array, live: Array) -> None:
            def sweep(triangle: Triangle, pivots: Array) -> tuple[Array, Array]:
                seed(work, live, pivots, 1.0)
                sweeps.forward(*triangle.arrays, work, *work.shape, live)
                reach = np.flatnonzero(live.view(bool))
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

    def _sweep(self, work: Array, live: Array) -> None:
        from codedinv_tasks.solvers.sparse import sweeps

        sweeps.forward(*self.lower.arrays, work, *work.shape, live)
        sweeps.backward(*self.upper.arrays, work, *work.shape, self.reciprocals)
