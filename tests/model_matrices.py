"""Seeded sparse matrices of the kinds that users bring: meshes, graphs and random patterns."""

import numpy as np
from scipy import sparse


def poisson(side, dimensions):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    matrix = line
    for _ in range(dimensions - 1):
        matrix = sparse.kronsum(matrix, line)
    return sparse.csc_array(matrix)


def grounded_graph(size, heads, tails):
    """Return the Laplacian of these edges, made definite by a shift."""
    edges = sparse.coo_array((np.ones(len(heads)), (heads, tails)), shape=(size, size))
    edges = edges + edges.T
    return sparse.csc_array(sparse.diags_array(edges.sum(axis=0) + 0.1) - edges)


def random_graph(size, degree):
    return grounded_graph(
        size, *np.random.default_rng(0).integers(size, size=(2, size * degree // 2))
    )


def with_hub(matrix):
    size = matrix.shape[0]
    return sparse.csc_array(matrix + grounded_graph(size, np.full(size, 7), np.arange(size)))


def hermitian(matrix):
    """Turn a real symmetric matrix into a complex one with the same eigenvalues."""
    phases = sparse.diags_array(np.exp(1j * np.arange(matrix.shape[0])))
    turned = phases @ matrix @ phases.conj()
    return sparse.csc_array((turned + turned.T.conj()) / 2)


def gaussian(shape, dtype=float, seed=0):
    random = np.random.default_rng(seed)
    real = random.standard_normal(shape)
    return real + 1j * random.standard_normal(shape) if np.dtype(dtype).kind == "c" else real
