"""The left-looking supernodal Cholesky factorisation of a definite matrix."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks.solvers.interface import Array, Checkpoint
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.sparse.compilation import Indices, Kernel, Offsets, Values
from codedinv_tasks.solvers.sparse.fortran import (
    ADJOINT,
    GEMM,
    LEFT,
    PLAIN,
    POTRF,
    TRSM,
    UPPER,
    at,
    call,
    routines,
)
from codedinv_tasks.solvers.sparse.strips import StripSolver
from codedinv_tasks.solvers.sparse.supernodal import schedule
from codedinv_tasks.solvers.sparse.supernodal.elimination_tree import adjacency, inverted
from codedinv_tasks.solvers.sparse.supernodal.selected_inverse import SelectedInverse
from codedinv_tasks.solvers.sparse.supernodal.substitution import substitute, substitute_vector
from codedinv_tasks.solvers.sparse.supernodal.supernodes import Supernodes


class NotDefinite(ArithmeticError):
    """Elimination met a pivot of the wrong sign."""


class Cholesky(StripSolver):
    """K = sign Pᵀ L Lᴴ P, where `values` are the blocks of L and `sign` is 1 or −1."""

    sweeps_vectors = True

    def __init__(self, supernodes: Supernodes, values: Array, sign: float, threads: int) -> None:
        self._supernodes, self._values, self._sign = supernodes, values, sign
        self.row_order = self.column_order = supernodes.places
        self.threads = threads

    @classmethod
    def factorise(
        cls,
        matrix: csc_array,
        supernodes: Supernodes,
        threads: int,
        checkpoint: Checkpoint,
        progress: Callable[[float], None] = lambda fraction: None,
    ) -> Self:
        """Factorise a Hermitian matrix whose stored entries all lie in the supernodes' pattern.

        Raises
        ------
        NotDefinite
            If neither the matrix nor its negative is positive definite.
        """
        dtype, count = matrix.dtype, len(supernodes.parent)
        sign = -1.0 if matrix[0, 0].real < 0 else 1.0
        # The first pass counts each supernode's updates, and the second lists them.
        ends, nothing = np.zeros(count + 1, np.int64), np.empty(0, np.int32)
        pattern = count, *supernodes.layout[:4], supernodes.owner
        list_updates(*pattern, ends[1:], 0, nothing)
        update_start = np.cumsum(ends)
        updates = np.empty((update_start[-1], 3), np.int32)
        list_updates(*pattern, update_start.copy(), 1, updates)

        values = np.zeros(supernodes.entries, dtype)
        order = inverted(supernodes.places)
        given = *adjacency(matrix), matrix.data, sign, order, supernodes.places
        shared = routines(dtype), *supernodes.layout, update_start, updates, *given, values

        def start_thread() -> Callable[[Array], None]:
            local, status = np.empty(len(order), np.int32), np.zeros(1, np.int32)
            product = np.empty(supernodes.largest_update, dtype)

            def process(batch: Array) -> None:
                eliminate(batch, len(batch), *shared, local, product, status)
                if status[0]:
                    raise NotDefinite

            return process

        schedule.walk(supernodes, start_thread, threads, checkpoint, progress=progress)
        return cls(supernodes, values, sign, threads)

    @classmethod
    def restore(cls, arrays: list[Array], threads: int) -> Self:
        """Take over the arrays from `export`."""
        sign, values, *pattern = arrays
        return cls(Supernodes(*pattern), values, float(sign[0]), threads)

    def export(self) -> list[Array]:
        return [np.array([self._sign]), self._values, *self._supernodes.arrays]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self._values.dtype

    @property
    def nbytes(self) -> int:
        return self._values.nbytes + self._supernodes.nbytes

    def solve_adjoint(self, rhs: Array) -> Array:
        """Return K⁻ᴴ rhs, for a vector or a few columns."""
        return self.solve(rhs.reshape(len(rhs), -1)).reshape(rhs.shape)

    def slogdet(self) -> determinants.LogDeterminant:
        """Return the determinant of K."""
        nodes = self._supernodes
        owner = nodes.owner
        steps = (np.arange(len(owner)) - nodes.first[owner]) * (np.diff(nodes.first) + 1)[owner]
        roots = self._values[nodes.value_start[owner] + steps].real
        return determinants.of_pivots(np.asarray(self._sign * roots * roots, self.dtype))

    def selected_inverse(self, columns: int, memory: int) -> SelectedInverse | None:
        """Set up selected inversion, if it fits and beats solving for so many columns."""
        nodes = self._supernodes
        if self._values.nbytes > memory or nodes.flops.sum() > 4.0 * nodes.entries * columns:
            return None
        return SelectedInverse(nodes, self._values[None], self.threads, sign=self._sign)

    def _sweep(self, work: Array, live: Array) -> None:
        nodes = self._supernodes
        pattern, width = (len(nodes.parent), *nodes.layout), work.shape[1]
        if width == 1:
            substitute_vector(*pattern, self._values, work)
        else:
            gathered = np.empty((nodes.height.max(), width), self.dtype)
            strip = work, width, live, gathered
            substitute(routines(self.dtype), *pattern, nodes.parent, self._values, *strip)
        if self._sign < 0:
            np.negative(work, out=work)


@Kernel
def list_updates(
    count: int,
    first: Offsets,
    height: Offsets,
    row_start: Offsets,
    rows: Indices,
    owner: Indices,
    ends: Offsets,
    write: int,
    updates: Indices,
) -> None:
    """Cut each supernode's rows by the supernodes that own them, and file the cuts under those.

    An update is the supernode below, the first of its rows in the cut, and their number.
    """
    for d in range(count):
        p = first[d + 1] - first[d]
        while p < height[d]:
            s, q = owner[rows[row_start[d] + p]], p + 1
            while q < height[d] and rows[row_start[d] + q] < first[s + 1]:
                q += 1
            if write:
                updates[3 * ends[s]] = d
                updates[3 * ends[s] + 1] = p
                updates[3 * ends[s] + 2] = q - p
            ends[s] += 1
            p = q


@Kernel
def eliminate(
    batch: Offsets,
    count: int,
    blas: Offsets,
    first: Offsets,
    height: Offsets,
    row_start: Offsets,
    rows: Indices,
    value_start: Offsets,
    update_start: Offsets,
    updates: Indices,
    starts: Offsets,
    neighbours: Indices,
    entries: Values,
    sign: float,
    order: Indices,
    places: Indices,
    values: Values,
    local: Indices,
    product: Values,
    status: Indices,
) -> None:
    """Assemble, update and factorise each supernode of a batch. Stop if `status` is not zero."""
    for b in range(count):
        s = batch[b]
        w, h, block = first[s + 1] - first[s], height[s], at(values, value_start[s])
        for p in range(h):
            local[rows[row_start[s] + p]] = p
        for j in range(w):
            node = order[first[s] + j]
            for p in range(starts[node], starts[node + 1]):
                i = places[neighbours[p]]
                if i >= first[s] + j:
                    block[local[i] * w + j] = sign * entries[p]

        for u in range(update_start[s], update_start[s + 1]):
            d, p, c = updates[3 * u], updates[3 * u + 1], updates[3 * u + 2]
            k, r = first[d + 1] - first[d], height[d] - p
            part, targets = at(values, value_start[d] + p * k), at(rows, row_start[d] + p)
            corner = local[targets[0]]
            in_place = local[targets[r - 1]] - corner == r - 1
            out = at(block, corner * (w + 1)) if in_place else product
            step, keep = (w, 1.0) if in_place else (c, 0.0)
            call(blas[GEMM], (ADJOINT, PLAIN, c, r, k, -1.0, part, k, part, k, keep, out, step))
            if in_place:
                continue
            adjacent = targets[c - 1] - targets[0] == c - 1
            for i in range(r):
                row, update = at(block, local[targets[i]] * w), at(product, i * c)
                if adjacent:
                    for j in range(c):
                        row[corner + j] += update[j]
                else:
                    for j in range(c):
                        row[targets[j] - first[s]] += update[j]

        call(blas[POTRF], (UPPER, w, block, w, status))
        if status[0]:
            return
        rest = at(block, w * w)
        call(blas[TRSM], (LEFT, UPPER, ADJOINT, PLAIN, w, h - w, 1.0, block, w, rest, w))
