"""Bring very large or very small input near 1, where its squares and products exist."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.interface import (
    Array,
    CheckedPanel,
    Matrix,
    RightHandSides,
    UnitColumns,
)
from codedinv_tasks.solvers.primitives.magnitudes import entries, frobenius_norm, is_single

_SAFE = 1e30


def matrix_exponent(matrix: Matrix) -> int:
    """Return the e for which the entries of 2ᵉ M straddle 1, or 0 if M is safe as it is."""
    # In single precision a shift could lose entries, and equilibration copes without one.
    if is_single(matrix.dtype) or 1 / _SAFE < frobenius_norm(matrix) < _SAFE:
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


def solve_in_range(
    solve: Callable[[RightHandSides], CheckedPanel],
    rhs: RightHandSides,
    dtype: np.dtype[Any],
    exponent: int | None = 0,
    scale: float = 1.0,
) -> CheckedPanel:
    """Return M⁺ rhs, given a `solve` for the matrix 2ᵉ · `scale` · M.

    That gets only columns of the matrix's `dtype`, and of moderate size unless `exponent` is None.
    """
    if isinstance(rhs, UnitColumns):
        return restored(solve(rhs), exponent or 0, scale)
    if rhs.dtype.kind == "c" and dtype.kind != "c":
        panel = solve_in_range(solve, np.hstack([rhs.real, rhs.imag]), dtype, exponent, scale)
        values = np.empty((len(panel.values), rhs.shape[1]), np.result_type(dtype, 1j), order="F")
        values.real, values.imag = np.hsplit(panel.values, 2)
        return replace(panel, values=values)
    if is_single(dtype):  # A shift could lose small entries, so the check watches the range.
        require_single_range(np.abs(rhs).max(axis=0), "B")
        return solve(np.asarray(rhs, dtype))
    shifts = 0 if exponent is None else column_exponents(rhs)
    columns = np.asarray(shifted(rhs, shifts) if np.any(shifts) else rhs, dtype)
    return restored(solve(columns), (exponent or 0) - shifts, scale)


def require_single_range(sizes: Array, name: str) -> None:
    """Refuse rows or columns whose largest entries have these `sizes`, if float32 would spoil any.

    Smaller entries may underflow, since that changes them by less than the largest is rounded.
    """
    limits = np.finfo(np.float32)
    if ((sizes > limits.max) | ((sizes > 0) & (sizes < limits.tiny))).any():
        raise InputError(
            f"{name} has entries beyond the range of single precision, 1e-38 to 3e38. Scale the "
            "input, or leave out `dtype` to compute in double."
        )


def restored(panel: CheckedPanel, exponents: Array | int, scale: float) -> CheckedPanel:
    """Return the panel times 2ᵉ · `scale`, or raise `InputError` if that overflows."""
    if scale == 1 and not np.any(exponents):
        return panel
    fraction, exponent = math.frexp(scale)
    with np.errstate(all="ignore"):
        values = shifted(panel.values * fraction, exponents + exponent)
    if not np.isfinite(values).all():
        raise InputError(
            "The answer has entries too large for double precision. "
            "Multiply the matrix by a large constant, and allow for that in the result."
        )
    return replace(panel, values=values)
