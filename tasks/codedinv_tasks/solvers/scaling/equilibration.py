"""Scale the rows and columns of a square matrix by powers of two, which rounds nothing."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks.solvers.interface import Array, Matrix
from codedinv_tasks.solvers.primitives.layout import row_runs, slabs
from codedinv_tasks.solvers.primitives.magnitudes import (
    power_of_two,
    reciprocal_power,
    reciprocal_root,
)
from codedinv_tasks.solvers.scaling.diagonals import Scaling

_TILE = 256
_RUIZ_SWEEPS = 12


@dataclass(frozen=True)
class Equilibrated:
    """K = R M C, as a fresh matrix that may be overwritten; in Fortran order if dense."""

    matrix: Matrix
    scaling: Scaling
    norm: float
    """The 1-norm of K."""


def by_largest_entries(matrix: Matrix, dtype: np.dtype[Any] | None = None) -> Equilibrated:
    """Bring the largest entry of each row, and then of each column, into [1/2, 1).

    `dtype` is that of a dense K, if it is to have less precision than M.
    """
    return _scale(matrix, reciprocal_power(row_maxima(matrix)), None, dtype)


def by_diagonal(matrix: Matrix, dtype: np.dtype[Any] | None = None) -> Equilibrated:
    """Bring the diagonal of a Hermitian matrix near ±1, and keep the symmetry.

    For a definite matrix no diagonal scaling does much better (van der Sluis).
    """
    scales = reciprocal_root(matrix.diagonal().real)
    # A real symmetric matrix is its own transpose, which may be the one in Fortran order.
    transpose = isinstance(matrix, np.ndarray) and matrix.flags.c_contiguous
    return _scale(matrix.T if transpose and np.isrealobj(matrix) else matrix, scales, scales, dtype)


def by_given_scales(matrix: Matrix, scaling: Scaling) -> Equilibrated:
    """Apply scales that are known."""
    return _scale(matrix, scaling.rows, scaling.columns)


def symmetrically(matrix: csc_array) -> Equilibrated:
    """Bring the largest entry of each row and column near 1 and keep the symmetry (Ruiz)."""
    scales = np.ones(matrix.shape[0])
    scaled = _scale(matrix, scales, scales)
    for _ in range(_RUIZ_SWEEPS):
        step = reciprocal_root(row_maxima(scaled.matrix))
        if (step == 1).all():
            break
        scales = scales * step
        scaled = _scale(matrix, scales, scales)
    return scaled


def by_geometric_means(matrix: Matrix) -> Equilibrated:
    """Minimise the sum of (log |kᵢⱼ|)² over the nonzeros (Curtis and Reid), then equilibrate.

    This costs more than the other scalings, but K does not depend on how M was scaled.
    """
    columns = geometric_column_scales(matrix)
    scaled = by_largest_entries(_scale(matrix, np.ones(len(columns)), columns).matrix)
    return replace(scaled, scaling=Scaling(scaled.scaling.rows, scaled.scaling.columns * columns))


def geometric_column_scales(matrix: Matrix) -> Array:
    """Return the column scales of Curtis and Reid, for a matrix of any shape."""
    from scipy.sparse.linalg import LinearOperator, cg

    size = matrix.shape[0]
    if isinstance(matrix, np.ndarray):
        logs = np.frexp(np.abs(matrix))[1]
        pattern = (matrix != 0).astype(np.float64)
    else:
        logs, pattern = abs(matrix), abs(matrix)
        logs.data = np.frexp(logs.data)[1].astype(np.float64)
        pattern.data = (pattern.data != 0).astype(np.float64)
    # The ridge fixes the constant that can move from rows to columns.
    counts = np.concatenate([pattern.sum(axis=1), pattern.sum(axis=0)]) + 1e-9

    def normal_equations(shifts: Array) -> Array:
        coupled = np.concatenate([pattern @ shifts[size:], pattern.T @ shifts[:size]])
        return np.asarray(counts * shifts + coupled)

    shape = (len(counts), len(counts))
    shifts, _ = cg(
        LinearOperator(shape, normal_equations, dtype=np.float64),
        -np.concatenate([logs.sum(axis=1), logs.sum(axis=0)]).astype(np.float64),
        M=LinearOperator(shape, lambda residual: residual / counts, dtype=np.float64),
        rtol=1e-5,
        maxiter=500,
    )
    return power_of_two(np.rint(shifts[size:]))


def row_maxima(matrix: Matrix) -> Array:
    """Return the largest magnitude in each row of a matrix of any shape."""
    if not isinstance(matrix, np.ndarray):
        maxima = np.zeros(matrix.shape[0])
        np.maximum.at(maxima, matrix.indices, np.abs(matrix.data))
        return maxima
    if matrix.flags.f_contiguous:
        return np.asarray(reduce(np.maximum, (np.abs(slab).max(axis=0) for slab in slabs(matrix))))
    return np.concatenate([np.abs(slab).max(axis=1) for slab in slabs(matrix)])


def _scale(
    matrix: Matrix, rows: Array, columns: Array | None, dtype: np.dtype[Any] | None = None
) -> Equilibrated:
    """Apply the scales. Without `columns`, choose those that bring each maximum near 1."""
    if isinstance(matrix, np.ndarray):
        return _scale_dense(matrix, rows, columns, dtype or matrix.dtype)
    scaled = matrix.copy()
    scaled.data *= rows[scaled.indices]
    if columns is None:
        columns = reciprocal_power(abs(scaled).max(axis=0).toarray().ravel())
    scaled.data *= np.repeat(columns, np.diff(scaled.indptr))
    scaled.eliminate_zeros()
    return Equilibrated(scaled, Scaling(rows, columns), float(abs(scaled).sum(axis=0).max()))


def _scale_dense(
    matrix: Array, rows: Array, columns: Array | None, dtype: np.dtype[Any]
) -> Equilibrated:
    size = len(matrix)
    scaled = np.empty((size, size), dtype, order="F")
    source = matrix
    if not matrix.flags.f_contiguous:
        source = scaled
        for i in range(0, size, _TILE):
            for j in range(0, size, _TILE):
                scaled[i : i + _TILE, j : j + _TILE] = matrix[i : i + _TILE, j : j + _TILE]
    chosen, sums = np.empty(size), np.empty(size)
    # All the work on a slab is done while it is in cache.
    for slab in row_runs(scaled.T):
        part = np.multiply(source[:, slab], rows[:, None], out=scaled[:, slab])
        magnitudes = np.abs(part)
        scales = reciprocal_power(magnitudes.max(axis=0)) if columns is None else columns[slab]
        if (scales != 1).any():
            part *= scales
        chosen[slab], sums[slab] = scales, magnitudes.sum(axis=0) * scales
    return Equilibrated(scaled, Scaling(rows, chosen), float(sums.max()))
