"""Determinants as a sign and a logarithm, which stay in range where the product would not."""

from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from codedinv_tasks.solvers.interface import Array

LogDeterminant: TypeAlias = tuple[complex, float]
"""A number of modulus 1, which is real for a real matrix, and log |det|."""


def of_pivots(pivots: Array, *permutations: Array) -> LogDeterminant:
    """Return the determinant of a triangle with this diagonal, times some permutation matrices."""
    sizes = np.abs(pivots)
    sign = np.prod(pivots / sizes) * np.prod([_parity(order) for order in permutations])
    return (sign / abs(sign)).item(), float(np.log(sizes).sum())


def _parity(order: Array) -> int:
    """Return the sign of a permutation: each of its cycles takes one swap less than its length."""
    size = len(order)
    graph = csr_array((np.ones(size), order.astype(np.intp), np.arange(size + 1)), (size, size))
    cycles = connected_components(graph, connection="strong", return_labels=False)
    return -1 if (size - cycles) % 2 else 1
