"""Symmetric patterns: boolean matrices that mark the entries of an inverse that a job needs."""

from itertools import pairwise

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks.solvers.interface import Array

_PAIRS_AT_ONCE = 2**25


def of_pairs(rows: Array, columns: Array, order: int) -> csc_array:
    """Mark the entries (rows[k], columns[k]) and their mirror images."""
    marks = csc_array((np.ones(len(rows), bool), (rows, columns)), (order, order))
    return csc_array(marks + marks.T)


def short_columns(vectors: csc_array) -> Array:
    """List the columns that have no more pairs of nonzeros than a solve has rows."""
    return np.flatnonzero(np.diff(vectors.indptr) <= vectors.shape[0] ** 0.5)


def of_outer_products(vectors: csc_array, most: float = np.inf) -> csc_array:
    """Mark the nonzeros of b bᴴ for each of the `short_columns` b.

    The pattern is left unfinished as soon as it has more than `most` entries.
    """
    marks = csc_array(vectors, dtype=bool)[:, short_columns(vectors)]
    pairs = np.cumsum(np.square(np.diff(marks.indptr), dtype=np.int64))
    cuts = np.flatnonzero(np.diff(pairs // _PAIRS_AT_ONCE, prepend=-1, append=-1))
    pattern = csc_array((vectors.shape[0],) * 2, dtype=bool)
    for start, stop in pairwise(cuts):
        if pattern.nnz <= most:
            pattern = pattern + (part := marks[:, start:stop]) @ part.T
    pattern.sort_indices()
    return pattern
