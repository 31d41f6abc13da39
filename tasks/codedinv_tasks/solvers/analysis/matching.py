"""Perfect matchings of the rows and columns of a square matrix: orders that fill its diagonal."""

import numpy as np
from scipy.sparse import csgraph, csr_array

from codedinv_tasks.solvers.interface import Array

_LEVELS = 0.9, 0.5, 0.1, 1e-2, 1e-4, 0.0
"""The sizes of entries, relative to their neighbours, that `heavy` admits in turn."""


def perfect(graph: csr_array) -> Array | None:
    """Return for each row a column of its own in which it has an entry, or None if none exists."""
    matched = _extended(graph, np.where(graph.diagonal(), np.arange(graph.shape[0]), -1))
    return None if (matched < 0).any() else matched


def heavy(matrix: csr_array) -> Array | None:
    """Return a perfect matching of large entries, or None if there is no perfect matching.

    Each entry is measured against the largest in its row, and then in its column. The largest
    entries are matched first, and smaller ones are admitted only while some row has no column.
    """
    sizes = abs(matrix)
    sizes.eliminate_zeros()
    for lines in (sizes.tocoo().row, sizes.indices):
        largest = np.zeros(sizes.shape[0])
        np.maximum.at(largest, lines, sizes.data)
        sizes.data /= largest[lines]
    matched = np.where(sizes.diagonal() > _LEVELS[1], np.arange(sizes.shape[0]), -1)
    for level in _LEVELS:
        if (matched < 0).any():
            matched = _extended(sizes > level, matched)
    return None if (matched < 0).any() else matched


def _extended(graph: csr_array, matched: Array) -> Array:
    """Extend a matching, in which −1 marks a row with no column, as far as the graph allows.

    The augmenting paths are a maximum flow, by Dinic's method. SciPy's own
    ``maximum_bipartite_matching`` can run for minutes on a banded pattern of order 40,000, which
    this settles in milliseconds.
    """
    size, free = graph.shape[0], np.flatnonzero(matched < 0)
    source, sink = 2 * size, 2 * size + 1
    # A path leads from the source to a free row, and from a row to any of its columns. From there
    # it goes on to the row that has that column now, or else to the sink.
    holders = np.full(size + 1, sink)
    holders[matched] = np.arange(size)
    heads = np.concatenate([graph.indices + size, holders[:size], free])
    starts = np.concatenate([graph.indptr, graph.nnz + np.arange(1, size + 1), [len(heads)] * 2])
    network = csr_array(
        (np.ones(len(heads), np.int32), heads.astype(np.int32), starts.astype(np.int32)),
        (sink + 1, sink + 1),
    )
    flow = csgraph.maximum_flow(network, source, sink, method="dinic").flow
    rows, columns = (flow[:size] > 0).nonzero()
    matched = matched.copy()
    matched[rows] = columns - size
    return matched
