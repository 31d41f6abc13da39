"""The exact fill of a Cholesky factorisation, in time nearly linear in the size of the matrix."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.sparse.compilation import Indices, Kernel, Offsets


@dataclass(frozen=True)
class EliminationTree:
    """The columns of L, numbered so that each subtree is a run that ends with its root."""

    order: Array
    """The node of the graph that each column eliminates."""
    parent: Array
    """The first row below the diagonal in each column, or −1."""
    counts: Array
    """The entries in each column, the diagonal included."""

    @classmethod
    def of(cls, graph: csc_array, order: Array) -> Self:
        """Analyse the elimination of a symmetric pattern, in an order with the same fill."""
        size = len(order)
        parent, post, *space = np.empty((6, size), np.int32)
        find_parents(size, *adjacency(graph), order, inverted(order), parent, space[0])
        postorder(size, parent, post, *space[:2])
        # post[j] is the new number of column j, and the extra entry keeps −1 as it is.
        old = inverted(post)
        order, parent = order[old], np.append(post, np.int32(-1))[parent[old]]
        counts = np.zeros(size, np.int32)
        count_columns(size, *adjacency(graph), order, inverted(order), parent, counts, *space)
        return cls(order, parent, counts)

    @property
    def nonzeros(self) -> int:
        """The entries of L."""
        return int(self.counts.sum(dtype=np.int64))

    @property
    def flops(self) -> float:
        """The operations that compute L."""
        return float(np.square(self.counts, dtype=np.float64).sum())


def adjacency(graph: csc_array) -> tuple[Array, Array]:
    """Return the starts and the indices of the columns, in the types that kernels take."""
    return np.ascontiguousarray(graph.indptr, np.int64), np.ascontiguousarray(
        graph.indices, np.int32
    )


def inverted(order: Array) -> Array:
    """Return the inverse of a permutation."""
    places = np.empty(len(order), np.int32)
    places[order] = np.arange(len(order), dtype=np.int32)
    return places


@Kernel
def find_parents(
    size: int,
    starts: Offsets,
    neighbours: Indices,
    order: Indices,
    places: Indices,
    parent: Indices,
    shortcut: Indices,
) -> None:
    """Liu's algorithm: column j adopts the roots above its earlier neighbours."""
    for j in range(size):
        parent[j] = shortcut[j] = -1
        for p in range(starts[order[j]], starts[order[j] + 1]):
            node = places[neighbours[p]]
            while 0 <= node < j:
                above = shortcut[node]
                shortcut[node] = j
                if above < 0:
                    parent[node] = j
                node = above


@Kernel
def postorder(size: int, parent: Indices, post: Indices, sizes: Indices, free: Indices) -> None:
    """Number a tree in postorder. Parents come after their children, so no search is needed."""
    for j in range(size):
        sizes[j] = 1
    for j in range(size):
        if parent[j] >= 0:
            sizes[parent[j]] += sizes[j]
    last = size - 1
    for j in range(size - 1, -1, -1):
        if parent[j] < 0:
            post[j] = last
            last -= sizes[j]
        else:
            post[j] = free[parent[j]]
            free[parent[j]] -= sizes[j]
        free[j] = post[j] - 1


@Kernel
def count_columns(
    size: int,
    starts: Offsets,
    neighbours: Indices,
    order: Indices,
    places: Indices,
    parent: Indices,
    counts: Indices,
    lowest: Indices,
    last_leaf: Indices,
    last_seen: Indices,
    group: Indices,
) -> None:
    """The algorithm of Gilbert, Ng and Peyton.

    Row i of L is a subtree with root i. Put 1 on each of its leaves, and −1 where the paths from
    two successive leaves meet and above i. The sum over all that is below a column is then 1 if
    the row has an entry there, and 0 if not.
    """
    for j in range(size):
        lowest[j] = group[j] = j
        last_leaf[j] = last_seen[j] = -1
    for j in range(size):
        if lowest[j] == j:
            counts[j] += 1
        for p in range(starts[order[j]], starts[order[j] + 1]):
            i = places[neighbours[p]]
            if i <= j:
                continue
            if last_seen[i] < lowest[j]:
                counts[j] += 1
                meeting = last_leaf[i]
                if meeting >= 0:
                    while group[meeting] != meeting:
                        group[meeting] = group[group[meeting]]
                        meeting = group[meeting]
                    counts[meeting] -= 1
                last_leaf[i] = j
            last_seen[i] = j
        above = parent[j]
        if above >= 0:
            group[j] = above
            counts[above] -= 1
            if lowest[j] < lowest[above]:
                lowest[above] = lowest[j]
    for j in range(size):
        if parent[j] >= 0:
            counts[parent[j]] += counts[j]
