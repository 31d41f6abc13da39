"""Left-looking supernodal elimination on the diagonal: K = Pᵀ L S Vᴴ P.

L and V are lower triangles with one pattern and one positive diagonal, and S is a diagonal of
phases. For a Hermitian matrix V is L, and for a definite one S is I or −I. For a complex symmetric
matrix V is the conjugate of L.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csc_array, hstack

from codedinv_tasks.solvers.interface import Array, Checkpoint, Symmetry
from codedinv_tasks.solvers.sparse.compilation import Indices, Kernel, Offsets, Values, inlined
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
from codedinv_tasks.solvers.sparse.supernodal import schedule
from codedinv_tasks.solvers.sparse.supernodal.elimination_tree import adjacency, inverted
from codedinv_tasks.solvers.sparse.supernodal.supernodes import Supernodes


class Breakdown(ArithmeticError):
    """Elimination met a pivot that is zero, not finite, or of the wrong sign."""


def factorise(
    matrix: csc_array,
    supernodes: Supernodes,
    threads: int,
    checkpoint: Checkpoint,
    *,
    symmetry: Symmetry | None,
    sign: float = 0.0,
    progress: Callable[[float], None] = lambda fraction: None,
) -> tuple[Array, Array]:
    """Return the blocks of L and, unless V is L, of V as rows; and the diagonal of S.

    Every stored entry must lie in the supernodes' pattern. A `sign` of 1 or −1 is that of every
    pivot of a Hermitian matrix.

    Raises
    ------
    Breakdown
        If a pivot cannot be used.
    """
    dtype, count = matrix.dtype, len(supernodes.parent)
    sides = 1 if symmetry == "hermitian" or (symmetry and dtype.kind != "c") else 2
    # The first pass counts each supernode's updates, and the second lists them.
    ends, nothing = np.zeros(count + 1, np.int64), np.empty(0, np.int32)
    pattern = count, *supernodes.layout[:4], supernodes.owner
    list_updates(*pattern, ends[1:], 0, nothing)
    update_start = np.cumsum(ends)
    updates = np.empty((update_start[-1], 3), np.int32)
    list_updates(*pattern, update_start.copy(), 1, updates)

    order = inverted(supernodes.places)
    values = np.zeros((sides, supernodes.entries), dtype)
    phases = np.full(len(order), sign, dtype)
    both = matrix if symmetry else hstack([matrix, csc_array(matrix.T.conj())], format="csc")
    given = *adjacency(both), both.data, sign, len(order), order, supernodes.places
    found = sides, symmetry is not None, supernodes.entries, values, phases
    shared = routines(dtype), *supernodes.layout, update_start, updates, *given, *found

    def start_thread() -> Callable[[Array], None]:
        # LAPACK writes its INFO into the status, and that may be a 64-bit integer.
        local, status = np.empty(len(order), np.int32), np.zeros(2, np.int32)
        product = np.empty(supernodes.largest_update, dtype)
        turned = np.empty(np.diff(supernodes.first).max() ** 2, dtype)

        def process(batch: Array) -> None:
            eliminate(batch, len(batch), *shared, local, product, turned, status)
            if status[0]:
                raise Breakdown

        return process

    schedule.walk(supernodes, start_thread, threads, checkpoint, progress=progress)
    return values, phases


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


@inlined
def _crout(w: int, sides: int, lower: Array, upper: Array, phases: Array, turned: Array) -> bool:
    """Factorise a diagonal block, and return whether every pivot was usable.

    `lower` has the block's lower triangle, and `upper` that of its adjoint.
    """
    for j in range(w):
        pivot = lower[j * w + j]
        for k in range(j):
            pivot -= lower[j * w + k] * phases[k] * upper[j * w + k].conjugate()
        if sides == 1:
            pivot = 0.5 * (pivot + pivot.conjugate())
        if not 0 < abs(pivot) < np.inf:
            return False
        root, phases[j] = np.sqrt(abs(pivot)), pivot / abs(pivot)
        lower[j * w + j] = upper[j * w + j] = root
        for side in range(sides):
            block, partner = (upper, lower) if side else (lower, upper)
            for k in range(j):
                phase = phases[k].conjugate() if side else phases[k]
                turned[k] = phase * partner[j * w + k].conjugate()
            scale = (phases[j] if side else phases[j].conjugate()) * (1.0 / root)
            for i in range(j + 1, w):
                row = at(block, i * w)
                entry = row[j]
                for k in range(j):
                    entry -= row[k] * turned[k]
                row[j] = entry * scale
    return True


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
    data: Values,
    sign: float,
    size: int,
    order: Indices,
    places: Indices,
    sides: int,
    mirrored: int,
    entries: int,
    values: Values,
    phases: Values,
    local: Indices,
    product: Values,
    turned: Values,
    status: Indices,
) -> None:
    """Assemble, update and factorise each supernode of a batch. Stop if `status` is not zero.

    The second of two `sides` does for Kᴴ = Pᵀ V Sᴴ Lᴴ P what the first does for K. If
    `mirrored`, that is its conjugate.
    """
    for task in range(count * sides):
        s, side = batch[task // sides], task % sides
        this, other = at(values, side * entries), at(values, (sides - 1 - side) * entries)
        w, h, block = first[s + 1] - first[s], height[s], at(this, value_start[s])
        assembled = side and mirrored
        for i in range(h * w if assembled else 0):
            block[i] = other[value_start[s] + i].conjugate()
        for p in range(h):
            local[rows[row_start[s] + p]] = p
        for j in range(0 if assembled else w):
            node = side * size + order[first[s] + j]
            for p in range(starts[node], starts[node + 1]):
                i = places[neighbours[p]]
                if i >= first[s] + j:
                    block[local[i] * w + j] = -data[p] if sign < 0 else data[p]

        for u in range(update_start[s], 0 if assembled else update_start[s + 1]):
            d, p, c = updates[3 * u], updates[3 * u + 1], updates[3 * u + 2]
            k, r = first[d + 1] - first[d], height[d] - p
            part, targets = at(this, value_start[d] + p * k), at(rows, row_start[d] + p)
            top = at(other, value_start[d] + p * k)
            if not sign:
                below = at(phases, first[d])
                for i in range(c):
                    for j in range(k):
                        phase = below[j] if side else below[j].conjugate()
                        turned[i * k + j] = top[i * k + j] * phase
                top = turned
            corner = local[targets[0]]
            in_place = local[targets[r - 1]] - corner == r - 1
            out = at(block, corner * (w + 1)) if in_place else product
            step, keep = (w, 1.0) if in_place else (c, 0.0)
            call(blas[GEMM], (ADJOINT, PLAIN, c, r, k, -1.0, top, k, part, k, keep, out, step))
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

        if side < sides - 1:
            continue
        lower, own = at(values, value_start[s]), at(phases, first[s])
        if sign:
            call(blas[POTRF], (UPPER, w, block, w, status))
        elif not _crout(w, sides, lower, block, own, turned):
            status[0] = 1
        if status[0]:
            return
        for turn in range(sides):
            rest, partner = (at(block, w * w), lower) if turn else (at(lower, w * w), block)
            call(blas[TRSM], (LEFT, UPPER, ADJOINT, PLAIN, w, h - w, 1.0, partner, w, rest, w))
            for i in range(0 if sign else h - w):
                for j in range(w):
                    rest[i * w + j] *= own[j] if turn else own[j].conjugate()
