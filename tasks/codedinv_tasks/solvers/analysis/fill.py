"""Predict the cost of a sparse LU factorisation without carrying it out.

The model is elimination on the graph of A + Aᵀ, in three parts:

1. Nodes of low degree are really eliminated. That disposes of trees and chains, of which power
   grids and scale-free graphs largely consist.
2. Hubs are set aside to come last.
3. The rest is dissected by breadth-first search. Only one branch of the recursion is followed,
   and stands for the others, so the whole costs a few passes over the matrix.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from codedinv_tasks.solvers.interface import Array

_LOW_DEGREE = 3
"""Eliminating a node with up to three neighbours never adds to the number of edges."""
_LEAF = 40


@dataclass(frozen=True)
class FillEstimate:
    """The predicted entries of L and U together, and the operations that compute them.

    A multiplication and an addition count as two operations, whether real or complex.
    """

    nonzeros: int
    flops: float
    definite: bool = False
    """Whether the figures are a Cholesky factorisation's, which keeps and computes only L."""
    supernodal: bool = False
    """Whether our own code is to factorise, and not SuperLU."""


@dataclass
class _Tally:
    """Sums of c and of c² over the pivots, where c counts the entries below a pivot."""

    entries: float = 0.0
    squares: float = 0.0

    def add_pivots(self, counts: Array, copies: float = 1.0) -> None:
        counts = counts.astype(float)
        self.entries += copies * float(counts.sum())
        self.squares += copies * float(counts @ counts)

    def add_clique(self, size: int, border: float, copies: float = 1.0) -> None:
        self.add_pivots(np.arange(size) + border, copies)


def estimate(matrix: csc_array) -> FillEstimate:
    """Predict the cost of factorising a square matrix in a fill-reducing order."""
    size = matrix.shape[0]
    pattern = csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    tally = _Tally()
    core = _peel(_without_loops(pattern + pattern.T), tally)
    degrees = np.diff(core.indptr)
    if len(degrees):
        hubs = degrees > 10 * np.median(degrees)
        tally.add_clique(int(hubs.sum()), 0)
        _dissect(core, np.flatnonzero(~hubs), tally)
    nonzeros = min(size * size, max(matrix.nnz, size + round(2 * tally.entries)))
    return FillEstimate(nonzeros, min(2 * size**3 / 3, 2 * tally.squares + tally.entries) + size)


def _without_loops(graph: csr_array) -> csr_array:
    graph.data &= graph.indices != np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr))
    graph.eliminate_zeros()
    return graph


def _peel(graph: csr_array, tally: _Tally) -> csr_array:
    """Eliminate independent sets of nodes of low degree while there are many; return the rest."""
    random = np.random.default_rng(0)
    while (size := graph.shape[0]) > _LEAF:
        degrees = np.diff(graph.indptr)
        low = np.flatnonzero(degrees <= _LOW_DEGREE)
        if len(low) < 0.1 * size:
            break
        # Of two neighbours, the one of higher degree waits for a later round.
        ranks = np.full(size, np.inf)
        ranks[low] = degrees[low] + random.random(len(low))
        owners = np.repeat(low, degrees[low])
        chosen = degrees <= _LOW_DEGREE
        chosen[owners[ranks[graph[low].indices] < ranks[owners]]] = False
        tally.add_pivots(degrees[chosen])
        kept = np.flatnonzero(~chosen)
        rows = graph[kept]
        links = rows[:, np.flatnonzero(chosen)]
        graph = _without_loops(rows[:, kept] + links @ links.T)
    return graph


def _dissect(graph: csr_array, nodes: Array, tally: _Tally) -> None:
    """Count a separator of the nodes, go on into the largest piece that it leaves, and repeat."""
    copies = 1.0
    rows = graph[nodes] if len(nodes) < graph.shape[0] else graph
    while len(nodes) > _LEAF:
        piece = (rows[:, nodes] if len(nodes) < graph.shape[0] else rows).astype(float, copy=False)
        order = breadth_first_order(piece, 0, return_predecessors=False)
        if len(order) < 0.9 * len(nodes):
            labels = connected_components(piece, connection="strong")[1]
            sizes = np.bincount(labels)
            copies *= float(((sizes / sizes.max()) ** 1.25).sum())
            kept = np.flatnonzero(labels == sizes.argmax())
        else:
            separator, kept = _bisect(piece, order[-1])
            tally.add_clique(separator, _border(rows, nodes), copies)
            copies *= (len(order) - separator) / max(1, len(kept))
        nodes, rows = nodes[kept], rows[kept]
    if len(nodes):
        width = min(rows.nnz / len(nodes), len(nodes) / 2 + _border(rows, nodes))
        tally.add_pivots(np.full(len(nodes), width), copies)


def _bisect(piece: csr_array, start: int) -> tuple[int, Array]:
    """Cut a search from `start` in half. Return the separator's size and the larger side."""
    order = breadth_first_order(piece, start, return_predecessors=False)
    near = np.zeros(piece.shape[0], bool)
    near[order[: len(order) // 2]] = True
    far = np.zeros_like(near)
    far[order[len(order) // 2 :]] = True
    rims = near & (piece @ far > 0), far & (piece @ near > 0)
    separator = min(rims, key=np.count_nonzero)
    side = max(near & ~separator, far & ~separator, key=np.count_nonzero)
    return int(np.count_nonzero(separator)), np.flatnonzero(side)


def _border(rows: csr_array, nodes: Array) -> int:
    """Count the neighbours of the nodes that are not among them."""
    touched = np.zeros(rows.shape[1], bool)
    touched[rows.indices] = True
    touched[nodes] = False
    return int(np.count_nonzero(touched))
