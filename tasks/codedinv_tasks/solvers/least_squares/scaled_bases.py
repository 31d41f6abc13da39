"""Orthonormal bases of subspaces whose coordinates differ widely in size."""

import numpy as np
from scipy.linalg import qr

from codedinv_tasks.solvers.dense.lu import positions_after
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.blas import overwrite_by_lu
from codedinv_tasks.solvers.primitives.singular_values import decompose

_BAND_BITS = 8


def echelon_basis(vectors: Array, weights: Array, noise: float) -> Array:
    """Return a basis of the span of diag(weights) `vectors`, fit for `row_pivoted_qr`.

    The vectors are known to within `noise`. A direction that is truly zero on the heavy rows has
    such errors there, which the weights would raise above its entries on the light rows. So the
    vectors are first rotated into echelon form, heaviest rows first, with exact zeros for noise.
    """
    bands = np.frexp(weights.max() / np.where(weights > 0, weights, np.nan))[1] // _BAND_BITS
    steps, rest = [], vectors
    for band in np.unique(bands[weights > 0])[:-1]:
        rows = (bands == band) & (weights > 0)
        _, values, right = decompose(rest[rows], full=np.count_nonzero(rows) < rest.shape[1])
        step, rest = np.hsplit(rest @ right.conj().T, [np.count_nonzero(values > noise)])
        steps.append(step)
        rest[rows] = 0.0
        if not rest.size:
            break
    return np.asarray(weights[:, None] * np.hstack([*steps, rest]))


def nearest_axes(vectors: Array) -> Array:
    """Return an orthonormal basis of the span that keeps close to the coordinate axes.

    It mixes only those coordinates that the orthogonal complement ties together.
    """
    size, count = vectors.shape
    complement = row_pivoted_qr(vectors, full=True)[0][:, count:]
    return row_pivoted_qr(complement, full=True)[0][:, size - count :]


def row_pivoted_qr(matrix: Array, *, full: bool = False) -> tuple[Array, Array]:
    """Return Q and R, from reflections that leave alone the rows where a column is zero.

    Each is centred on the row that elimination would pivot on (Powell and Reid).
    """
    swaps = overwrite_by_lu(np.array(matrix, order="F"))
    places = positions_after(np.append(swaps, np.arange(len(swaps), len(matrix))))
    mode = "full" if full else "economic"
    orthonormal, triangle = qr(matrix[np.argsort(places)], mode=mode, check_finite=False)
    return orthonormal[places], triangle


def sorted_qr(matrix: Array) -> tuple[Array, Array, Array]:
    """Return Q, R and the order p of the columns, with ``matrix[:, p]`` = Q R.

    Every row and every column keeps its own accuracy, because the largest rows come first and the
    columns are pivoted (Cox and Higham).
    """
    order = np.argsort(-np.abs(matrix).max(axis=1), kind="stable")
    orthonormal, triangle, pivots = qr(
        matrix[order], mode="economic", pivoting=True, overwrite_a=True, check_finite=False
    )
    return orthonormal[np.argsort(order)], triangle, pivots
