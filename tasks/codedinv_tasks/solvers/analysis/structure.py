"""The one test of symmetry, which allows for rounding and stops at the first entry that fails.

Products such as Xᵀ(W X), and assembled finite-element matrices, are symmetric only to rounding.
They are factorised as if they were symmetric, and the answer is checked against them as given.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks.solvers.interface import Array, Matrix, Symmetry
from codedinv_tasks.solvers.primitives.magnitudes import epsilon

_ROUNDINGS = 16
_TILE = 128
_BLOCK = 32 * _TILE
"""Tiles are visited a block at a time, so that a mapped file is read in long runs."""


def symmetry_of(matrix: Matrix, dtype: np.dtype[Any] | None = None) -> Symmetry | None:
    """Return "hermitian" if M is complex and M ≈ Mᴴ, or else "symmetric" if M ≈ Mᵀ.

    `dtype` is the type that M will be factorised in, if that is not its own.
    """
    if matrix.shape[0] != matrix.shape[1]:
        return None
    dtype, exact = dtype or matrix.dtype, False
    if dtype.kind == "c":
        # Differentiation by a complex step keeps its result in imaginary parts far below rounding.
        parts = (matrix if isinstance(matrix, np.ndarray) else matrix.data).imag
        largest = max(parts.max(initial=0), -parts.min(initial=0))
        exact = 0 < largest < epsilon(dtype) ** 0.5 * np.abs(matrix.diagonal()).max()
        if _equals_transpose(matrix, dtype, conjugate=True, exact=exact):
            return "hermitian"
    return "symmetric" if _equals_transpose(matrix, dtype, conjugate=False, exact=exact) else None


def is_hermitian(matrix: Matrix, *, exact: bool = False) -> bool:
    """Return whether a square M equals Mᴴ to within rounding, or with `exact`, in every bit."""
    return _equals_transpose(matrix, matrix.dtype, conjugate=True, exact=exact)


def may_be_definite(matrix: Matrix, symmetry: Symmetry | None, sign: int = 1) -> bool:
    """Return whether a matrix of this symmetry is Hermitian, with a diagonal of this sign."""
    hermitian = "hermitian" if matrix.dtype.kind == "c" else "symmetric"
    return symmetry == hermitian and bool((sign * matrix.diagonal().real > 0).all())


def hermitian_part(matrix: csc_array) -> csc_array:
    """Return (M + Mᴴ)/2, with no stored zeros, so that its pattern is symmetric too."""
    return csc_array(matrix + matrix.T.conj()) / 2


def _equals_transpose(
    matrix: Matrix, dtype: np.dtype[Any], *, conjugate: bool, exact: bool
) -> bool:
    """Test that |mᵢⱼ − mⱼᵢ| ≤ 16 ε (|mᵢⱼ| + √|mᵢᵢ mⱼⱼ|) for all i and j.

    That bounds the rounding error of an inner product, however much its terms cancel. Where the
    diagonal spans many orders, it could also hide a real entry. So the difference must be below
    √ε (|mᵢⱼ| + min(|mᵢᵢ|, |mⱼⱼ|)) as well.
    """
    unit, roots = 0.0 if exact else epsilon(dtype), np.sqrt(np.abs(matrix.diagonal().astype(dtype)))

    def are_small(gaps: Array, entries: Array, left: Array, right: Array) -> bool:
        gaps = np.abs(gaps)
        if gaps.max() <= _ROUNDINGS * unit * min(left.min(), right.min()) ** 2:
            return True
        sizes = np.abs(entries)
        rounding = _ROUNDINGS * unit * (sizes + left * right)
        negligible = unit**0.5 * (sizes + np.minimum(left, right) ** 2)
        return bool((gaps <= np.minimum(rounding, negligible)).all())

    if not isinstance(matrix, np.ndarray):
        matrix, twin = matrix.tocsc(), (matrix.T.conj() if conjugate else matrix.T).tocsc()
        if _have_one_pattern(matrix, twin):
            gaps = matrix.data - twin.data
            return not gaps.any() or are_small(
                gaps, matrix.data, roots[matrix.indices], roots.repeat(np.diff(matrix.indptr))
            )
        gaps = (matrix - twin).tocoo()
        # A sample comes first, since looking up every entry would be slow for a general matrix.
        return not gaps.nnz or all(
            are_small(gaps.data[some], matrix[i, j], roots[i], roots[j])
            for some in (slice(_TILE), slice(None))
            for i, j in [(gaps.row[some], gaps.col[some])]
        )
    for rows, columns in _lower_tiles(len(matrix)):
        tile, twin = np.asarray(matrix[rows, columns], dtype), matrix[columns, rows].T
        gaps = tile - (twin.conj() if conjugate else twin)
        if not are_small(gaps, tile, roots[rows, None], roots[columns]):
            return False
    return True


def _have_one_pattern(a: csc_array, b: csc_array) -> bool:
    """Return whether two matrices store entries at the same places, in the same order."""
    return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)


def _lower_tiles(size: int) -> Iterator[tuple[slice, slice]]:
    blocks = [range(start, min(start + _BLOCK, size), _TILE) for start in range(0, size, _BLOCK)]
    for rows, columns in product(blocks, blocks):
        yield from (
            (slice(i, i + _TILE), slice(j, j + _TILE)) for i, j in product(rows, columns) if j <= i
        )
