"""Entries of an inverse on the pattern of its factors, by the Takahashi recurrences.

Let B = L S Vᴴ with lower triangles L and V and a unitary diagonal S, and Z = B⁻¹. For a supernode
with columns J and further rows I,

    Z[I, J] = −Z[I, I] L[I, J] L[J, J]⁻¹
    Z[J, J] = V[J, J]⁻ᴴ (S[J, J]ᴴ L[J, J]⁻¹ − V[I, J]ᴴ Z[I, J])

and Z[I, I] lies within the supernodes above it. Exchanging L and V, and conjugating S, gives Zᴴ.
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
from codedinv_tasks.solvers.sparse.supernodal.supernodes import Supernodes, search


class SelectedInverse:
    """Computes only the supernodes that the entries asked for depend on, and keeps them.

    `factors` has the blocks of L and of V as its rows, or those of L alone, and `phases` is the
    diagonal of S. With `places`, the factors are a copy of others in another order, and entry
    (i, j) is Z[places[0][i], places[1][j]].
    """

    def __init__(
        self,
        supernodes: Supernodes,
        factors: Array,
        phases: Array,
        threads: int,
        *,
        mirrored: bool = False,
        places: tuple[Array, Array] | None = None,
    ) -> None:
        self._supernodes, self._factors, self._threads = supernodes, factors, threads
        self._phases, self._mirrored, self._places = phases, mirrored, places
        self._values = np.zeros(factors.shape, factors.dtype)
        self._done = np.zeros(len(supernodes.parent), bool)

    @property
    def nbytes(self) -> int:
        """The memory held, apart from what a supernodal factorisation shares."""
        copied = self._factors.nbytes + self._supernodes.nbytes if self._places else 0
        return self._values.nbytes + copied

    def entries(self, rows: Array, columns: Array, checkpoint: Checkpoint) -> Array:
        """Return entries of the inverse, with NaN for those outside the pattern."""
        if self._places:
            rows, columns = self._places[0][rows], self._places[1][columns]
        positions, reached = self._supernodes.locate(rows, columns)
        self._compute(np.flatnonzero(reached > self._done), checkpoint)
        values: Array = self._values.take(positions, mode="wrap")
        if np.iscomplexobj(values):
            np.conjugate(values, out=values, where=positions >= self._supernodes.entries)
        values[positions < 0] = np.nan
        return values

    def _compute(self, chosen: Array, checkpoint: Checkpoint) -> None:
        nodes, dtype = self._supernodes, self._values.dtype
        factors = len(self._factors), self._mirrored, nodes.entries, self._factors, self._phases
        shared = routines(dtype), *nodes.layout, nodes.owner, *factors

        def start_thread() -> Callable[[Array], None]:
            local = np.empty(nodes.height.max(), np.int64)
            gathered = np.empty(nodes.largest_update, dtype)

            def process(batch: Array) -> None:
                invert(batch, len(batch), *shared, self._values, local, gathered)
                self._done[batch] = True

            return process

        if len(chosen):
            schedule.walk(
                nodes, start_thread, self._threads, checkpoint, chosen=chosen, downwards=True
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
    phases: Values,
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
            for j in range(w):
                phase = phases[first[s] + j]
                block[j * w + j] = phase if side else phase.conjugate()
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
