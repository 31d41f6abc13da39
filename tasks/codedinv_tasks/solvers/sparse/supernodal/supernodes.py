"""The layout of a triangular factor as supernodes: runs of columns that are one dense block.

Supernode s has the columns first[s] to first[s + 1]. Its rows, in rising order and its own columns
first, are the height[s] entries of `rows` from row_start[s]. Its block is stored row by row from
value_start[s], so BLAS sees the transpose: an upper triangle with a rectangle to its right.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.sparse.compilation import (
    Flags,
    Indices,
    Kernel,
    Offsets,
    inlined,
)
from codedinv_tasks.solvers.sparse.supernodal.elimination_tree import (
    EliminationTree,
    adjacency,
    inverted,
)
from codedinv_tasks.solvers.sparse.triangular_factors import starts_of

_WIDEST = 192
"""Wider supernodes are split, to bound the unused triangles and the time between checkpoints."""

# What a stored zero costs and what one supernode less saves, in nanoseconds.
_ZERO = 50.0
_ZERO_PER_ROW = 0.1
_ZERO_PER_SOLVE = 0.1
_SUPERNODE = 1500.0
_SUPERNODE_PER_UPDATE = 1.0


@dataclass(frozen=True)
class Supernodes:
    """The pattern of a factor. Each supernode comes after all that are below it in the tree."""

    places: Array
    """The column of the factor for each node of the graph."""
    owner: Array
    """The supernode of each column."""
    parent: Array
    first: Array
    height: Array
    row_start: Array
    rows: Array
    value_start: Array

    @classmethod
    def of(cls, graph: csc_array, tree: EliminationTree, solves: int = 0) -> Self:
        """Group the columns. The more `solves` are expected, the fewer zeros are stored."""
        size = len(tree.order)
        top, *space = np.empty((4, size), np.int32)
        amalgamate(size, tree.parent, tree.counts, _ZERO + _ZERO_PER_SOLVE * solves, top, *space)
        is_top = top == np.arange(size)
        tops, group = np.flatnonzero(is_top), (np.cumsum(is_top, dtype=np.int32) - 1)[top]
        parent = np.append(group, np.int32(-1))[tree.parent[tops]]
        moved = np.argsort(group, kind="stable")
        order, owner = tree.order[moved], group[moved]
        places, width = inverted(order), np.bincount(group)
        height = width + tree.counts[tops] - 1
        row_start = starts_of(height)
        rows, marks = np.empty(row_start[-1], np.int32), np.full(len(tops), -1, np.int32)
        ends = row_start.copy()
        list_rows(size, *adjacency(graph), order, places, owner, parent, marks, ends, rows)

        # The pieces of a wide supernode form a chain, and share its list of rows.
        pieces = -(-width // _WIDEST)
        piece_start = starts_of(pieces)
        whole = np.repeat(np.arange(len(tops)), pieces)
        offset = (np.arange(len(whole)) - piece_start[whole]) * width[whole] // pieces[whole]
        first = np.append(starts_of(width)[whole] + offset, size)
        above = np.arange(1, len(whole) + 1, dtype=np.int32)
        above[piece_start[1:] - 1] = np.where(parent < 0, -1, piece_start[parent])
        width, height = np.diff(first), height[whole] - offset
        owner = np.repeat(np.arange(len(whole), dtype=np.int32), width)
        row_start, value_start = row_start[whole] + offset, starts_of(width * height)
        return cls(places, owner, above, first, height, row_start, rows, value_start)

    @property
    def arrays(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]

    @property
    def layout(self) -> tuple[Array, ...]:
        """The arrays that every numerical kernel takes."""
        return self.first, self.height, self.row_start, self.rows, self.value_start

    @property
    def entries(self) -> int:
        """How many values the blocks hold."""
        return int(self.value_start[-1])

    @property
    def flops(self) -> Array:
        """The operations that each supernode adds to a factorisation."""
        return np.asarray(np.diff(self.first) * np.square(self.height, dtype=np.float64))

    @property
    def largest_update(self) -> int:
        """The most values in the rows of one supernode and the columns of another."""
        return int(self.height.max() * np.diff(self.first).max())

    def updates(self) -> tuple[Array, Array]:
        """List, for each supernode s, the earlier ones whose elimination changes its columns.

        Return where each list starts, and the lists. An item is (d, p, c): the c rows of supernode
        d from its p-th on are columns of s.
        """
        # The first pass counts each supernode's updates, and the second lists them.
        ends = np.zeros(len(self.parent) + 1, np.int64)
        pattern = len(self.parent), *self.layout[:4], self.owner
        list_updates(*pattern, ends[1:], 0, np.empty(0, np.int32))
        starts = np.cumsum(ends)
        updates = np.empty((starts[-1], 3), np.int32)
        list_updates(*pattern, starts.copy(), 1, updates)
        return starts, updates

    def locate(self, rows: Array, columns: Array) -> tuple[Array, Array]:
        """Find entries of the graph's matrix. Return their positions, and the supernodes reached.

        An entry above the diagonal is given its mirror image's position plus `entries`, and one
        outside the pattern −1. The flags mark the supernodes of the others, and all above those.
        """
        rows, columns = self.places[rows], self.places[columns]
        if rows.shape != columns.shape:
            raise ValueError("Rows and columns must come in pairs.")
        positions, reached = np.empty(len(rows), np.int64), np.zeros(len(self.parent), np.uint8)
        tree = self.owner, self.parent, self.entries
        find_entries(len(rows), rows, columns, *self.layout, *tree, positions, reached)
        return positions, reached


@inlined
def search(rows: Array, low: int, high: int, row: int) -> int:
    """Return the last position from `low` and before `high` whose row is at most `row`."""
    count = high - low
    while count > 1:
        half = count >> 1
        low += half * (rows[low + half] <= row)
        count -= half
    return low


@Kernel
def amalgamate(
    size: int,
    parent: Indices,
    counts: Indices,
    zero_cost: float,
    top: Indices,
    width: Indices,
    child: Indices,
    sibling: Indices,
) -> None:
    """Find the last column of each column's supernode.

    A child joins its parent if the zeros that it must then store cost less than it does apart. The
    child with most rows is asked first, since it often needs no zeros at all.
    """
    for j in range(size):
        child[j] = -1
    for j in range(size):
        width[j], top[j] = 1, j
        c = child[j]
        while c >= 0:
            rows = counts[c] - 1.0
            zeros = width[c] * (width[j] + counts[j] - 1.0 - rows)
            saving = _SUPERNODE + _SUPERNODE_PER_UPDATE * rows * rows
            if zeros * (zero_cost + _ZERO_PER_ROW * counts[j]) <= saving:
                width[j] += width[c]
                top[c] = j
            c = sibling[c]
        if parent[j] >= 0:
            head = child[parent[j]]
            if head < 0 or counts[j] >= counts[head]:
                sibling[j], child[parent[j]] = head, j
            else:
                sibling[j], sibling[head] = sibling[head], j
    for j in range(size - 1, -1, -1):
        top[j] = top[top[j]]


@Kernel
def list_rows(
    size: int,
    starts: Offsets,
    neighbours: Indices,
    order: Indices,
    places: Indices,
    owner: Indices,
    parent: Indices,
    marks: Indices,
    ends: Offsets,
    rows: Indices,
) -> None:
    """Append each row to the supernodes on the paths from its earlier neighbours up to itself."""
    for i in range(size):
        s = owner[i]
        rows[ends[s]], marks[s] = i, i
        ends[s] += 1
        for p in range(starts[order[i]], starts[order[i] + 1]):
            if places[neighbours[p]] < i:
                s = owner[places[neighbours[p]]]
                while marks[s] != i:
                    rows[ends[s]], marks[s] = i, i
                    ends[s] += 1
                    s = parent[s]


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
    """Advance ends[s] for each update that supernode s receives. If `write`, store it there."""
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
def find_entries(
    count: int,
    wanted_rows: Indices,
    wanted_columns: Indices,
    first: Offsets,
    height: Offsets,
    row_start: Offsets,
    rows: Indices,
    value_start: Offsets,
    owner: Indices,
    parent: Indices,
    entries: int,
    positions: Offsets,
    reached: Flags,
) -> None:
    for k in range(count):
        i, j, shift = wanted_rows[k], wanted_columns[k], 0
        if i < j:
            i, j, shift = j, i, entries
        s = owner[j]
        width, place = first[s + 1] - first[s], i - first[s]
        if place >= width:
            place = search(rows, row_start[s], row_start[s] + height[s], i) - row_start[s]
            if rows[row_start[s] + place] != i:
                positions[k] = -1
                continue
        positions[k] = shift + value_start[s] + place * width + j - first[s]
        while s >= 0 and not reached[s]:
            reached[s] = 1
            s = parent[s]
