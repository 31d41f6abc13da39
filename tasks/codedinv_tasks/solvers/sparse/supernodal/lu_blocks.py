"""Lay SuperLU's factors out as supernodes, for selected inversion.

The recurrences need L and Uᵀ on one pattern that is closed under elimination. That of a Cholesky
factor of B + Bᵀ is, where B is the matrix in the order of the pivots.
"""

from itertools import pairwise

import numpy as np
from scipy.sparse import csc_array, eye_array

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.sparse.strip_factors import StripFactors, Triangle
from codedinv_tasks.solvers.sparse.supernodal.elimination_tree import EliminationTree
from codedinv_tasks.solvers.sparse.supernodal.selected_inverse import SelectedInverse
from codedinv_tasks.solvers.sparse.supernodal.supernodes import Supernodes

_CHUNK = 1 << 20
_OPERATIONS_PER_ZERO = 500
"""What it costs to hold and pass over an entry that the factors lack."""


def selected_inverse(
    factors: StripFactors, pattern: csc_array, columns: int, memory: int
) -> SelectedInverse | None:
    """Set up selected inversion, if it fits and beats sweeping for so many columns.

    Pivots off the diagonal, or a pattern far from symmetric, can make the closed pattern much
    larger than the factors.
    """
    size = pattern.shape[0]
    # The inverse comes on the transposed pattern. The diagonal and the matrix's own are wanted too.
    wanted = (pattern + pattern.T + eye_array(size, dtype=bool)).tocoo()
    moved = factors.row_order[wanted.row], factors.column_order[wanted.col]
    graph = csc_array((wanted.data, moved), pattern.shape)
    graph = csc_array(graph + graph.T)
    tree = EliminationTree.of(graph, np.arange(size, dtype=np.int32))
    entries = len(factors.lower.values) + len(factors.upper.values)
    cost = 2 * tree.flops + _OPERATIONS_PER_ZERO * max(0, tree.nonzeros - entries)
    if cost > entries * columns or 4 * tree.nonzeros * factors.dtype.itemsize > memory:
        return None
    supernodes = Supernodes.of(graph, tree)
    if 4 * supernodes.entries * factors.dtype.itemsize > memory:
        return None
    blocks = np.zeros((2, supernodes.entries), factors.dtype)
    _scatter(factors.lower, np.ones(size), supernodes, blocks[0])
    _scatter(factors.upper, 1 / factors.reciprocals, supernodes, blocks[1])
    np.conjugate(blocks[1], out=blocks[1])
    phases = np.ones(size, factors.dtype)
    places = factors.column_order, factors.row_order
    return SelectedInverse(supernodes, blocks, phases, factors.threads, places=places)


def _scatter(triangle: Triangle, scale: Array, supernodes: Supernodes, blocks: Array) -> None:
    """Copy a triangle into its blocks, with each pivot's entries scaled."""
    starts = triangle.starts
    cuts = np.unique([*np.searchsorted(starts, np.arange(0, starts[-1], _CHUNK)), len(scale)])
    for low, high in pairwise(cuts):
        pivots = np.repeat(np.arange(low, high), np.diff(starts[low : high + 1]))
        part = slice(starts[low], starts[high])
        positions, _ = supernodes.locate(triangle.targets[part], pivots)
        # Only zeros, which SuperLU may store, can lie elsewhere.
        inside = (positions >= 0) & (positions < len(blocks))
        blocks[positions[inside]] = (triangle.values[part] * scale[pivots])[inside]
