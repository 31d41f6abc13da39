"""Tests of a matrix's structure, which give up at the first entry that says no."""

import numpy as np

from codedinv_tasks.solvers.interface import Array, Matrix, Symmetry
from codedinv_tasks.solvers.primitives.magnitudes import EPSILON

_TILE = 128
_ASYMMETRY = 16 * EPSILON


def symmetry_of(matrix: Matrix) -> Symmetry | None:
    """Return "symmetric" if M = Mᵀ, and "hermitian" if M is complex and M = Mᴴ."""
    if matrix.shape[0] != matrix.shape[1]:
        return None
    if matrix.dtype.kind == "c" and _equals_transpose(matrix, conjugate=True):
        return "hermitian"
    return "symmetric" if _equals_transpose(matrix, conjugate=False) else None


def may_be_definite(matrix: Matrix, symmetry: Symmetry | None) -> bool:
    """Return whether a matrix of this symmetry is Hermitian with a positive diagonal."""
    hermitian = "hermitian" if matrix.dtype.kind == "c" else "symmetric"
    return symmetry == hermitian and bool((matrix.diagonal().real > 0).all())


def is_nearly_hermitian(matrix: Matrix) -> bool:
    """Return whether |m_ij − conj(m_ji)| is within rounding of √|m_ii m_jj| everywhere."""
    roots = np.sqrt(np.abs(matrix.diagonal()))
    if not isinstance(matrix, np.ndarray):
        gaps = (matrix - matrix.T.conj()).tocoo()
        return bool((np.abs(gaps.data) <= _ASYMMETRY * roots[gaps.row] * roots[gaps.col]).all())
    bands = (slice(start, start + _TILE) for start in range(0, len(roots), _TILE))
    return all(
        (
            np.abs(matrix[band] - matrix[:, band].T.conj())
            <= _ASYMMETRY * np.outer(roots[band], roots)
        ).all()
        for band in bands
    )


def _equals_transpose(matrix: Matrix, *, conjugate: bool) -> bool:
    if not isinstance(matrix, np.ndarray):
        return not (matrix != (matrix.T.conj() if conjugate else matrix.T)).nnz

    def mirrored(tile: Array) -> Array:
        return tile.T.conj() if conjugate else tile.T

    return all(
        np.array_equal(
            matrix[i : i + _TILE, j : j + _TILE], mirrored(matrix[j : j + _TILE, i : i + _TILE])
        )
        for i in range(0, len(matrix), _TILE)
        for j in range(0, i + 1, _TILE)
    )
