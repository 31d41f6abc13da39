"""A perfect matching of the rows and columns of a square pattern."""

import numpy as np
from scipy.sparse import csgraph, csr_array

from codedinv_tasks.solvers.interface import Array


def perfect(graph: csr_array) -> Array | None:
    """Return for each row a column of its own in which it has an entry, or None if none exists.

    This is a maximum flow by Dinic's method. SciPy's ``maximum_bipartite_matching`` can run for
    minutes on a banded pattern of order 40,000, which this settles in milliseconds.
    """
    size, entries = graph.shape[0], graph.nnz
    source, sink = 2 * size, 2 * size + 1
    heads = np.concatenate([graph.indices + size, np.full(size, sink), np.arange(size)])
    starts = np.concatenate(
        [graph.indptr, entries + np.arange(1, size + 1), np.full(2, entries + 2 * size)]
    )
    network = csr_array(
        (np.ones(len(heads), np.int32), heads.astype(np.int32), starts.astype(np.int32)),
        (sink + 1, sink + 1),
    )
    found = csgraph.maximum_flow(network, source, sink, method="dinic")
    if found.flow_value < size:
        return None
    return np.asarray(csr_array(found.flow[:size] > 0).indices - size)
