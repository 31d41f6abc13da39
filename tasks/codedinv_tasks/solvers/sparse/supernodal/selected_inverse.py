"""Entries of an inverse on the pattern of its factors, by the Takahashi recurrences.

Let Z be the inverse of L D Vᴴ. For a supernode with columns J and further rows I,

    Z[I, J] = −Z[I, I] L[I, J] L[J, J]⁻¹
    Z[J, J] = V[J, J]⁻ᴴ (D[J, J]⁻¹ L[J, J]⁻¹ − V[I, J]ᴴ Z[I, J])

and Z[I, I] lies within the supernodes above it. Exchanging L with V, and D with Dᴴ, gives Zᴴ.
For a Hermitian matrix V is L, and one triangle stands for both. For a complex symmetric one,
which is `mirrored`, Zᴴ is the conjugate of Z.
"""

from collections.abc import Callable

import numpy as np

from codedinv_tasks.solvers.interface import Array, Checkpoint
from codedinv_tasks.solvers.sparse.compilation import Indices, Kernel, Offsets, Values
from codedinv_tasks.solvers.sparse.fortran import (
    ADJOINT,
    GEMM,
    LEFT,
    PLAIN,
    RIGHT,
    TRSM,
    UPPER,
    at,
    call,
    routines,
)
from codedinv_tasks.solvers.sparse.supernodal import schedule
from codedinv_tasks.solvers.sparse.supernodal.elimination_tree import inverted
from codedinv_tasks.solvers.sparse.supernodal.factors import SupernodalFactors
from codedinv_tasks.solvers.sparse.supernodal.supernodes import search


class SelectedInverse:
    """Computes only the supernodes that the entries asked for depend on, and keeps them."""

    def __init__(self, factors: SupernodalFactors) -> None:
        self.factors, self._supernodes = factors, factors.supernodes
        self._values = np.zeros(factors.values.shape, factors.dtype)
        self._done = np.zeros(len(factors.supernodes.parent), bool)
        # The supernodes number the unknowns, which are the rows of the inverse. A matching may
        # have paired each equation, and so each column of the inverse, with another unknown.
        self._unknown_of = inverted(factors.column_order)[factors.row_order]

    @property
    def nbytes(self) -> int:
        """The memory held beside the factors."""
        return self._values.nbytes + self._unknown_of.nbytes

    def entries(self, rows: Array, columns: Array, checkpoint: Checkpoint) -> Array:
        """Return entries of the inverse, with NaN for those outside the pattern."""
        positions, reached = self._supernodes.locate(rows, self._unknown_of[columns])
        self._compute(np.flatnonzero(reached > self._done), checkpoint)
        values: Array = self._values.take(positions, mode="wrap")
        if np.iscomplexobj(values):
            np.conjugate(values, out=values, where=positions >= self._supernodes.entries)
        values[positions < 0] = np.nan
        return values

    def _compute(self, chosen: Array, checkpoint: Checkpoint) -> None:
        factors, nodes, dtype = self.factors, self._supernodes, self._values.dtype
        form = len(factors.values), factors.mirrored, nodes.entries
        given = *form, factors.values, factors.reciprocals
        shared = routines(dtype), *nodes.layout, nodes.owner, *given

        def start_thread() -> Callable[[Array], int]:
            local = np.empty(nodes.height.max(), np.int64)
            gathered = np.empty(nodes.largest_update, dtype)

            def process(batch: Array) -> int:
                invert(batch, len(batch), *shared, self._values, local, gathered)
                self._done[batch] = True
                return 0

            return process

        if len(chosen):
            schedule.walk(
                nodes, start_thread, factors.threads, checkpoint, chosen=chosen, downwards=True
            )


@Kernel
def invert(
    batch: Offsets,
    count: int,
    blas: Offsets,
    first: Offsets,
    height: Offsets,
    row_start: Offsets,
    rows: Indices,
    value_start: Offsets,
    owner: Indices,
    sides: int,
    mirrored: int,
    entries: int,
    factors: Values,
    reciprocals: Values,
    values: Values,
    local: Offsets,
    gathered: Values,
) -> None:
    """Fill in the blocks of Z, and of Zᴴ if there are two `sides`, for a batch of supernodes."""
    for task in range(count * sides):
        s, side = batch[task // sides], task % sides
        this, other = side * entries, (sides - 1 - side) * entries
        w, h, targets = first[s + 1] - first[s], height[s], at(rows, row_start[s])
        factor, partner = at(factors, this + value_start[s]), at(factors, other + value_start[s])
        block = at(values, this + value_start[s])
        copied = side and mirrored
        for i in range(h * w):
            block[i] = values[value_start[s] + i].conjugate() if copied else 0.0

        # Multiply by Z[I, I], taking its columns p to q from one supernode t above at a time.
        p = h if copied else w
        while p < h:
            t, q = owner[targets[p]], p
            while q < h and targets[q] < first[t + 1]:
                local[q] = targets[q] - first[t]
                q += 1
            k, c, above = first[t + 1] - first[t], q - p, at(rows, row_start[t])
            place = k - 1
            for i in range(q, h):
                place += 1
                if above[place] != targets[i]:
                    place = search(above, place, height[t], targets[i])
                local[i] = place
            in_place = local[h - 1] - local[p] == h - 1 - p
            adjacent = local[q - 1] - local[p] == c - 1
            for turn in range(2):
                source = at(values, (other if turn else this) + value_start[t])
                if not in_place and turn < sides:
                    for i in range(p, h):
                        row, out = at(source, local[i] * k), at(gathered, (i - p) * c)
                        if adjacent:
                            row = at(row, local[p])
                            for j in range(c):
                                out[j] = row[j]
                        else:
                            for j in range(c):
                                out[j] = row[local[p + j]]
                z, step = (at(source, local[p] * (k + 1)), k) if in_place else (gathered, c)
                # First the columns themselves, then their mirror image above the diagonal.
                form, n, m, skip = (ADJOINT, c, h - q, c) if turn else (PLAIN, h - p, c, 0)
                left, z, out = at(factor, (p + skip) * w), at(z, skip * step), at(block, p * w)
                if m:
                    call(blas[GEMM], (PLAIN, form, w, n, m, -1.0, left, w, z, step, 1.0, out, w))
            p = q

        if not copied:
            for i in range(w):
                for j in range(max(i - 1, 0), min(i + 2, w)):
                    entry = reciprocals[3 * (first[s] + i) + 1 + j - i]
                    block[j * w + i if side else i * w + j] = entry.conjugate() if side else entry
            left, right = at(block, w * w), at(partner, w * w)
            m = h - w
            call(blas[GEMM], (PLAIN, ADJOINT, w, w, m, -1.0, left, w, right, w, 1.0, block, w))
            call(blas[TRSM], (LEFT, UPPER, PLAIN, PLAIN, w, h, 1.0, factor, w, block, w))
            call(blas[TRSM], (RIGHT, UPPER, ADJOINT, PLAIN, w, w, 1.0, partner, w, block, w))
        if side == sides - 1:
            # Z[J, J] has now been found twice, as itself and as its mirror image. The supernodes
            # below would amplify any difference between the two, level by level.
            twin = at(values, other + value_start[s])
            for i in range(w):
                for j in range(w):
                    mean = 0.5 * (block[i * w + j] + twin[j * w + i].conjugate())
                    twin[j * w + i], block[i * w + j] = mean.conjugate(), mean
