"""Sizes of columns and matrices, free of overflow and underflow."""

from typing import Any

import numpy as np

from codedinv_tasks.solvers.interface import Array, Matrix, Settings

EPSILON = float(np.finfo(np.float64).eps)


def epsilon(dtype: np.dtype[Any]) -> float:
    """Return the machine precision of a real or complex floating-point type."""
    return float(np.finfo(dtype).eps)


def single_precision(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return complex64 for a complex type, and float32 for any other."""
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)


def is_single(dtype: np.dtype[Any]) -> bool:
    """Return whether this is float32 or complex64."""
    return dtype == single_precision(dtype)


def working_type(dtype: np.dtype[Any], settings: Settings, *, dense: bool) -> np.dtype[Any]:
    """Return the type in which a matrix with such entries is prepared.

    Only dense factorisations have a form in single precision. Other methods compute in double, and
    their results are rounded.
    """
    factorises = dense and settings.solver in ("auto", "direct")
    single = settings.single and factorises and not (settings.scale or settings.fixes_rank)
    return np.result_type(single_precision(dtype), np.float32 if single else np.float64)


def reciprocal_power(sizes: Array | float) -> Array:
    """Return the powers of two that bring each size into [1/2, 1). Zero gets 1."""
    return power_of_two(-np.frexp(sizes)[1])


def reciprocal_root(sizes: Array) -> Array:
    """Return the powers of two whose squares bring each size near 1."""
    return power_of_two(-(np.frexp(sizes)[1] // 2))


def widened(matrix: Matrix) -> Matrix:
    """Return a matrix of any numeric type in double precision, copying only if need be."""
    return matrix.astype(np.complex128 if matrix.dtype.kind == "c" else np.float64, copy=False)


def power_of_two(exponents: Array) -> Array:
    """Return 2 to each whole exponent, kept to numbers whose reciprocals exist."""
    return np.asarray(np.ldexp(1.0, np.minimum(np.maximum(exponents, -1022), 1022).astype(np.intc)))


def reciprocals(scales: Array) -> Array:
    """Return 1 over each scale, and zero for zero."""
    return np.asarray(np.divide(1.0, scales, out=np.zeros_like(scales), where=scales > 0))


def ratios(errors: Array, sizes: Array) -> Array:
    """Return errors / sizes, where no error counts as zero even against a size of zero."""
    return np.asarray(np.where(errors == 0, 0.0, errors / sizes))


def spread(scales: Array) -> float:
    """Return the ratio of the largest scale to the smallest one that is not zero."""
    used = scales[scales > 0]
    return float(used.max() / used.min()) if used.size else 1.0


def has_squares(sizes: Array, dtype: np.dtype[Any] | None = None) -> Array:
    """Return which sizes can be squared and summed in `dtype`, which is by default their own."""
    limit = 1e15 if is_single(dtype or sizes.dtype) else 1e140
    return (sizes > 1 / limit) & (sizes < limit)


def column_norms(matrix: Matrix) -> Array:
    """Return the 2-norm of each column. One with a non-finite entry gets a non-finite norm."""
    if not isinstance(matrix, np.ndarray):
        magnitudes = abs(matrix).tocsc()
        scales = reciprocal_power(magnitudes.max(axis=0).toarray().ravel())
        magnitudes.data *= np.repeat(scales, np.diff(magnitudes.indptr))
        return np.asarray(np.sqrt(magnitudes.power(2).sum(axis=0)) / scales)
    lengths = norms(matrix)
    unsafe = ~has_squares(lengths)
    if unsafe.any():
        columns = matrix[:, unsafe]
        scales = reciprocal_power(np.abs(columns).max(axis=0))
        lengths[unsafe] = norms(columns * scales) / scales
    return lengths


def frobenius_norm(matrix: Matrix) -> float:
    """Return the root of the sum of the squared magnitudes of all entries."""
    flat = entries(matrix)
    norm = np.sqrt(np.vdot(flat, flat).real)
    if has_squares(norm) or not flat.size:
        return float(norm)
    return float(column_norms(flat[:, None])[0])


def entries(matrix: Matrix) -> Array:
    """Return the stored entries as a vector, in no particular order."""
    return np.ravel(matrix if isinstance(matrix, np.ndarray) else matrix.data, order="K")


def stored_bytes(matrix: Matrix) -> int:
    """Return the memory that a matrix takes."""
    if isinstance(matrix, np.ndarray):
        return matrix.nbytes
    return int(matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes)


def inner(left: Array, right: Array) -> Array:
    """Return the real part of the inner product of each pair of columns."""
    if left.dtype.kind == "c" and right.dtype.kind == "c":
        return np.asarray(inner(left.real, right.real) + inner(left.imag, right.imag))
    return np.asarray(np.einsum("ij,ij->j", left.real, right.real))


def norms(columns: Array) -> Array:
    """Return `column_norms` for dense columns whose squares are known to stay in range."""
    return np.asarray(np.sqrt(inner(columns, columns)))
