"""Bring very large or very small input near 1, where its squares and products exist."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.interface import Array, CheckedPanel, Matrix
from codedinv_tasks.solvers.primitives.magnitudes import entries, frobenius_norm

_SAFE = 1e30


def matrix_exponent(matrix: Matrix) -> int:
    """Return the e for which the entries of 2ᵉ M straddle 1, or 0 if M is safe as it is."""
    if 1 / _SAFE < frobenius_norm(matrix) < _SAFE:
        return 0
    magnitudes = np.abs(entries(matrix).view(np.float64))
    magnitudes = magnitudes[magnitudes > 0]
    if not magnitudes.size:
        return 0
    largest, smallest = (int(np.frexp(size)[1]) for size in (magnitudes.max(), magnitudes.min()))
    # The largest entry goes to 1, unless that would push the smallest towards underflow.
    return min(max(-largest, -900 - smallest), 1000 - largest)


def column_exponents(columns: Array) -> Array:
    """Return for each column the e that brings it near 1, or 0 if it is safe as it is."""
    largest = np.abs(columns).max(axis=0)
    safe = (largest > 1 / _SAFE) & (largest < _SAFE)
    return np.asarray(np.where(safe, 0, -np.frexp(largest)[1]))


def shifted(values: Array, exponents: Array | int) -> Array:
    """Return values · 2ᵉ, also where 2ᵉ itself is out of range."""
    if values.dtype.kind != "c":
        return np.asarray(np.ldexp(values, exponents))
    result = np.empty_like(values)
    result.real, result.imag = np.ldexp(values.real, exponents), np.ldexp(values.imag, exponents)
    return result


def shifted_matrix(matrix: Matrix, exponent: int) -> Matrix:
    """Return 2ᵉ M."""
    if isinstance(matrix, np.ndarray):
        return shifted(matrix, exponent)
    result = matrix.copy()
    result.data = shifted(matrix.data, exponent)
    return result


def solve_by_parts(solve: Callable[[Array], CheckedPanel], rhs: Array) -> CheckedPanel:
    """Solve for complex columns with a real matrix, their two parts side by side."""
    panel = solve(np.hstack([rhs.real, rhs.imag]))
    values = np.empty((len(panel.values), rhs.shape[1]), np.complex128, order="F")
    values.real, values.imag = np.hsplit(panel.values, 2)
    return replace(panel, values=values)


def solve_in_range(
    solve: Callable[[Array], CheckedPanel], rhs: Array, dtype: np.dtype[Any]
) -> CheckedPanel:
    """Call a `solve` that takes only columns of moderate size and of the matrix's `dtype`."""
    if rhs.dtype.kind == "c" and dtype.kind != "c":
        return solve_by_parts(lambda parts: solve_in_range(solve, parts, dtype), rhs)
    columns = np.asarray(rhs, dtype)
    exponents = column_exponents(columns)
    if not exponents.any():
        return solve(columns)
    panel = solve(shifted(columns, exponents))
    require_finite(values := shifted(panel.values, -exponents))
    return replace(panel, values=values)


def require_finite(values: Array) -> None:
    """Raise `InputError` if undoing a scaling has overflowed."""
    if not np.isfinite(values).all():
        raise InputError(
            "The answer has entries too large for double precision. "
            "Multiply the matrix by a large constant, and allow for that in the result."
        )
