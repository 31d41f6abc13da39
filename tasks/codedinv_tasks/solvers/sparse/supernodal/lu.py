"""Left-looking supernodal LU or LDLᴴ, with threshold pivoting and delayed pivots.

Each supernode assembles a front from its columns of the matrix and the updates of the supernodes
below it, and eliminates what it safely can (see `pivoting`). The other columns are delayed: they
join the front of its parent, where more of their rows are candidates. A delayed column has no row
that the parent lacks, so only the widths of the fronts differ from the symbolic analysis.

The fronts are therefore allocated as they come, from one large array. Each has a record there: the
w columns' numbers in the analysis, 3w entries of D, 3w of D⁻¹, and the front itself. At the end
the eliminated columns are copied into `Supernodes` of the order that pivoting chose.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array, hstack

from codedinv_tasks.solvers.analysis import structure
from codedinv_tasks.solvers.interface import Array, Problem, Symmetry
from codedinv_tasks.solvers.sparse.compilation import Indices, Kernel, Offsets, Values
from codedinv_tasks.solvers.sparse.fortran import (
    GEMM,
    PLAIN,
    TRANSPOSE,
    at,
    call,
    fetch_and_add,
    routines,
)
from codedinv_tasks.solvers.sparse.supernodal import schedule
from codedinv_tasks.solvers.sparse.supernodal.elimination_tree import adjacency, inverted
from codedinv_tasks.solvers.sparse.supernodal.factors import SupernodalFactors
from codedinv_tasks.solvers.sparse.supernodal.pivoting import (
    PANEL,
    eliminate_front,
    mirror,
    times_pivots,
)
from codedinv_tasks.solvers.sparse.supernodal.supernodes import Supernodes
from codedinv_tasks.solvers.sparse.triangular_factors import starts_of

_THRESHOLDS = (0.1, 3), (1e-8, 12)
"""Each threshold, with the factor by which its delays may enlarge the fronts in all. The last
delays hardly any pivot but a zero, and its solutions may need refinement."""
_SELECTING_THRESHOLDS = (0.5, 6), (0.01, 4), (1e-8, 12)
"""Selected inversion multiplies its errors by L at every level, and cannot be refined."""
_SPARE = 1 << 20
"""So many more values cost selected inversion next to nothing, though they would slow solves."""
_HEADER = 7
"""Values in a record, for each column, before the front."""
_WIDE_FRONT = 1000
"""Delays may always make a front this wide. A wider one must cost less than all the rest."""


def factorise(
    problem: Problem, matrix: csc_array, nodes: Supernodes, rows: Array | None = None
) -> SupernodalFactors | None:
    """Factorise an equilibrated matrix, by the strictest threshold whose delays are affordable.

    Return None if there is none. The supernodes are those of the matrix with its `rows` in the
    given order, and every stored entry must lie in their pattern.
    """
    moved = matrix if rows is None else matrix[rows]
    symmetry = structure.symmetry_of(matrix) if rows is None else None
    for limits in _SELECTING_THRESHOLDS if problem.selected else _THRESHOLDS:
        if factors := _with_threshold(problem, moved, nodes, symmetry, *limits):
            places = factors.column_order
            return factors if rows is None else replace(factors, row_order=places[inverted(rows)])
    return None


def _with_threshold(
    problem: Problem,
    matrix: csc_array,
    nodes: Supernodes,
    symmetry: Symmetry | None,
    threshold: float,
    growth: int,
) -> SupernodalFactors | None:
    """Factorise so that no entry of L exceeds 1/threshold, unless at a root of the tree.

    Return None if the fronts outgrow their limits or the memory, or if a root has no pivot.
    """
    dtype, size, count = matrix.dtype, matrix.shape[0], len(nodes.parent)
    sides = 1 if symmetry else 2
    # A complex symmetric matrix needs one side while it is eliminated, but its V is not L.
    triangles = 2 if symmetry == "symmetric" and dtype.kind == "c" else sides
    least = sides * nodes.entries + _HEADER * size
    room = problem.memory // dtype.itemsize * sides // (sides + triangles)
    if least > room:
        return None
    # Only the pages that come into use take memory.
    records = np.empty(min(room, growth * least + _SPARE * problem.selected), dtype)
    widest = max(_WIDE_FRONT, int(np.cbrt(nodes.flops.sum())))

    both = matrix if symmetry else hstack([matrix, csc_array(matrix.T)], format="csc")
    given = *adjacency(both), both.data, size, inverted(nodes.places), nodes.places
    children = np.argsort(nodes.parent, kind="stable")
    child_start = np.cumsum(np.bincount(nodes.parent + 1, minlength=count + 1))
    tree = *nodes.layout[:4], *nodes.updates(), child_start, children
    rules = sides, symmetry == "hermitian", threshold, widest, len(records)
    record_start, candidates, eliminated = np.zeros((3, count), np.int64)
    found = records, np.zeros(1, np.int64), record_start, candidates, eliminated
    shared = routines(dtype), *tree, *given, *rules, *found

    def start_thread() -> Callable[[Array], int]:
        indices = np.empty((2, size), np.int32)
        product = np.empty(nodes.largest_update, dtype)
        trial = np.empty(4 * (nodes.height.max() + widest), dtype)
        scratch = np.empty(widest * max(PANEL + 1, np.diff(nodes.first).max()), dtype)
        space = *indices, product, trial, scratch
        return lambda batch: eliminate_with_pivoting(batch, len(batch), *shared, *space)

    if not schedule.walk(
        nodes, start_thread, problem.threads, problem.checkpoint, progress=problem.progress
    ):
        return None

    # A supernode that eliminated nothing drops out, and its parent adopts its children.
    is_kept, parent = np.append(eliminated > 0, True), nodes.parent.copy()
    while not (settled := is_kept[parent]).all():
        parent = np.where(settled, parent, parent[parent])
    kept, own = np.flatnonzero(eliminated), np.diff(nodes.first)
    parent = np.append(np.cumsum(eliminated > 0) - 1, -1)[parent[kept]].astype(np.int32)
    width, height = eliminated[kept], (candidates + nodes.height - own)[kept]
    first, row_start = starts_of(width), starts_of(height)
    owner = np.repeat(np.arange(len(kept), dtype=np.int32), width)
    labels = records[(record_start[kept] - first[:-1])[owner] + np.arange(size)]
    moved = inverted(labels.real.astype(np.int32))
    rows, value_start = np.empty(row_start[-1], np.int32), starts_of(width * height)
    final = Supernodes(
        moved[nodes.places], owner, parent, first, height, row_start[:-1], rows, value_start
    )
    values, reciprocals = np.zeros((triangles, final.entries), dtype), np.empty((size, 3), dtype)
    old = record_start[kept], candidates[kept], (nodes.row_start + own)[kept], nodes.rows, moved
    new = *final.layout, triangles, values, reciprocals, np.empty(height.max(), np.int32)
    copy_factors(len(kept), records, sides, *old, *new)
    return SupernodalFactors.of(final, values, reciprocals, problem.threads, symmetry is not None)


@Kernel
def eliminate_with_pivoting(
    batch: Offsets,
    count: int,
    blas: Offsets,
    first: Offsets,
    height: Offsets,
    row_start: Offsets,
    rows: Indices,
    update_start: Offsets,
    updates: Indices,
    child_start: Offsets,
    children: Offsets,
    starts: Offsets,
    neighbours: Indices,
    data: Values,
    size: int,
    order: Indices,
    places: Indices,
    sides: int,
    hermitian: int,
    threshold: float,
    widest: int,
    capacity: int,
    records: Values,
    used: Offsets,
    record_start: Offsets,
    candidates: Offsets,
    eliminated: Offsets,
    local: Indices,
    relative: Indices,
    product: Values,
    trial: Values,
    scratch: Values,
) -> int:
    """Assemble and eliminate the front of each supernode of a batch. Return 1 to give up.

    A front's rows are the delayed columns of its children, and then the supernode's own rows.
    """
    for task in range(count):
        s, delayed = batch[task], 0
        for u in range(child_start[s], child_start[s + 1]):
            delayed += candidates[children[u]] - eliminated[children[u]]
        w, h = delayed + first[s + 1] - first[s], delayed + height[s]
        length = w * (_HEADER + sides * h)
        record_start[s], candidates[s] = fetch_and_add(used, length), w
        if w > widest or record_start[s] + length > capacity:
            return 1
        labels = at(records, record_start[s])
        front = at(labels, _HEADER * w)
        for i in range(length):
            labels[i] = 0.0
        for p in range(height[s]):
            local[rows[row_start[s] + p]] = delayed + p
        for j in range(delayed, w):
            labels[j] = column = first[s] + j - delayed
            for side in range(sides):
                node = side * size + order[column]
                for p in range(starts[node], starts[node + 1]):
                    if places[neighbours[p]] >= column:
                        front[(side * w + j) * h + local[places[neighbours[p]]]] = data[p]

        place = 0
        for u in range(child_start[s], child_start[s + 1]):
            d = children[u]
            k, wide, own = eliminated[d], candidates[d], first[d + 1] - first[d]
            below, targets = at(records, record_start[d]), at(rows, row_start[d] + own)
            tall = wide + height[d] - own
            for j in range(wide - k):
                labels[place + j] = below[k + j]
                for side in range(sides):
                    source = at(below, _HEADER * wide + (side * wide + k + j) * tall)
                    out = at(front, (side * w + place + j) * h)
                    for i in range(wide - k):
                        out[place + i] = source[k + i]
                    for i in range(tall - wide):
                        out[local[targets[i]]] = source[wide + i]
            place += wide - k

        for u in range(update_start[s], update_start[s + 1]):
            d, p, c = updates[3 * u], updates[3 * u + 1], updates[3 * u + 2]
            k, wide, r = eliminated[d], candidates[d], height[d] - p
            tall, below = wide + height[d] - first[d + 1] + first[d], at(records, record_start[d])
            for i in range(r):
                relative[i] = local[rows[row_start[d] + p + i]]
            in_place = relative[r - 1] - relative[0] == r - 1
            for side in range(sides if k else 0):
                part = at(below, _HEADER * wide + side * wide * tall + tall - r)
                top = at(below, _HEADER * wide + (sides - 1 - side) * wide * tall + tall - r)
                times_pivots(scratch, c, k, top, tall, at(below, wide), side, hermitian)
                block = at(front, side * w * h)
                out = at(block, relative[0] * (h + 1)) if in_place else product
                step, keep = (h, 1.0) if in_place else (r, 0.0)
                call(
                    blas[GEMM],
                    (PLAIN, TRANSPOSE, r, c, k, -1.0, part, tall, scratch, c, keep, out, step),
                )
                for j in range(0 if in_place else c):
                    out, source = at(block, relative[j] * h), at(product, j * r)
                    for i in range(j, r):
                        out[relative[i]] += source[i]

        # Only the lower triangles have been assembled, and pivoting needs whole columns.
        for side in range(sides):
            block, other = at(front, side * w * h), at(front, (sides - 1 - side) * w * h)
            for j in range(w):
                for i in range(j):
                    block[j * h + i] = mirror(other[i * h + j], hermitian)
        found = labels, at(labels, w), at(labels, 4 * w), trial, scratch
        rules = sides, hermitian, threshold
        eliminated[s] = eliminate_front(blas, front, h, w, delayed, *rules, *found)
        if h == w and eliminated[s] < w:
            return 1
    return 0


@Kernel
def copy_factors(
    count: int,
    records: Values,
    sides: int,
    record_start: Offsets,
    candidates: Offsets,
    below_start: Offsets,
    old_rows: Indices,
    moved: Indices,
    first: Offsets,
    height: Offsets,
    row_start: Offsets,
    rows: Indices,
    value_start: Offsets,
    triangles: int,
    values: Values,
    reciprocals: Values,
    origin: Indices,
) -> None:
    """Copy each front's eliminated columns into its block, with the rows renumbered and sorted."""
    for s in range(count):
        k, w, h = first[s + 1] - first[s], candidates[s], height[s]
        record, targets = at(records, record_start[s]), at(rows, row_start[s])
        for i in range(3 * k):
            reciprocals[3 * first[s] + i] = record[4 * w + i]
        # Pivoting leaves the rows nearly in order, which suits an insertion sort.
        for i in range(h):
            row, p = moved[int(record[i].real) if i < w else old_rows[below_start[s] + i - w]], i
            while p > 0 and targets[p - 1] > row:
                targets[p], origin[p] = targets[p - 1], origin[p - 1]
                p -= 1
            targets[p], origin[p] = row, i
        for side in range(triangles):
            front = at(record, _HEADER * w + min(side, sides - 1) * w * h)
            for i in range(h):
                out = at(values, side * value_start[count] + value_start[s] + i * k)
                for j in range(min(i + 1, k)):
                    out[j] = mirror(front[j * h + origin[i]], side)
