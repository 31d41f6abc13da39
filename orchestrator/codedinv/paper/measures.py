"""The paper's three error measures, and bounds on them under its gradient rule."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import issparse

from codedinv.conversion.libraries import converted
from codedinv_tasks._errors import InputError


@dataclass(frozen=True)
class ErrorBound:
    """Upper bounds on the errors of an estimated inverse or pseudoinverse.

    Attributes
    ----------
    frobenius : float
        The bound on `err_frobenius`.
    relative_frobenius : float
        The bound on `err_relative_frobenius`.
    """

    frobenius: float
    relative_frobenius: float


def err_l2(estimate: ArrayLike, exact: ArrayLike) -> float:
    """Return the ℓ₂ error ‖estimate − exact‖₂², a *squared* spectral norm.

    Parameters
    ----------
    estimate, exact : array_like or sparse matrix
        Finite matrices of the same shape, real or complex.

    Returns
    -------
    float

    Raises
    ------
    InputError
        If either is not a finite, numeric matrix, or their shapes differ.

    Examples
    --------
    >>> codedinv.err_l2(np.diag([2, 3]), np.eye(2))
    4.0
    """
    estimated, reference = _pair(estimate, exact)
    length = float(np.linalg.norm(estimated - reference, 2)) if reference.size else 0.0
    return length * length


def err_frobenius(estimate: ArrayLike, exact: ArrayLike) -> float:
    """Return the Frobenius error ‖estimate − exact‖_F², a *squared* norm.

    Parameters
    ----------
    estimate, exact : array_like or sparse matrix
        Finite matrices of the same shape, real or complex.

    Returns
    -------
    float

    Raises
    ------
    InputError
        If either is not a finite, numeric matrix, or their shapes differ.

    Examples
    --------
    >>> codedinv.err_frobenius(np.diag([2, 3]), np.eye(2))
    5.0
    """
    estimated, reference = _pair(estimate, exact)
    return _sum_of_squares(estimated - reference)


def err_relative_frobenius(estimate: ArrayLike, exact: ArrayLike) -> float:
    """Return the relative Frobenius error ‖estimate − exact‖_F² / ‖exact‖_F², a *squared* ratio.

    Parameters
    ----------
    estimate, exact : array_like or sparse matrix
        Finite matrices of the same shape, real or complex.

    Returns
    -------
    float

    Raises
    ------
    InputError
        If either is not a finite, numeric matrix, their shapes differ, or `exact` is zero.

    Notes
    -----
    The paper also writes the numerator as the sum of the squared residuals. That is a different
    quantity; this function follows the definition.

    Examples
    --------
    >>> codedinv.err_relative_frobenius(np.diag([2, 3]), np.eye(2))
    2.5
    """
    estimated, reference = _pair(estimate, exact)
    largest = np.abs(reference).max(initial=0.0)
    if largest == 0:
        raise InputError("exact is zero, so no error is relative to it. Use err_frobenius.")
    return _sum_of_squares((estimated - reference) / largest) / _sum_of_squares(reference / largest)


def proposition1_bound(matrix: ArrayLike, tol: float) -> ErrorBound:
    """Return the paper's Proposition 1, for an inverse found with ``stop="gradient"``.

    With ε = `tol`: err_F ≤ nε² / (2σ_min⁴) and err_rF ≤ nε² / (2σ_min²). Both hold, and
    `corrected_bound` halves them.

    Parameters
    ----------
    matrix : array_like or sparse matrix
        The nonsingular n × n matrix that was inverted, times `scale` if one was used. Its
        singular values are computed densely.
    tol : float
        The limit ε on the norm of each column's gradient.

    Returns
    -------
    ErrorBound

    Raises
    ------
    InputError
        If the matrix is not finite, square and nonsingular, or `tol` is not positive.

    Examples
    --------
    >>> codedinv.proposition1_bound(np.diag([1, 2]), tol=0.5).frobenius
    0.25
    """
    epsilon = _tolerance(tol)
    array = _matrix(matrix, "matrix")
    if array.shape[0] != array.shape[1]:
        raise InputError(
            f"Proposition 1 is about square matrices, and this one has shape {array.shape}. "
            "Use corrected_bound."
        )
    _, smallest = _extreme_singular_values(array)
    return _bound(len(array) / 2, epsilon / smallest, smallest)


def corollary2_bound(matrix: ArrayLike, tol: float) -> ErrorBound:
    """Return the paper's Corollary 2 as it is printed. **It can fail**: use `corrected_bound`.

    With ε = `tol` and κ = σ_max / σ_min, it claims err_F ≤ m(εκ / (√2 σ_min))² and
    err_rF ≤ mε²κ² / 2 for a pseudoinverse found with ``stop="gradient"``. That is guaranteed where
    σ_max σ_min ≥ 1/√2. For a matrix with small entries the true error can be far larger.

    Parameters
    ----------
    matrix : array_like or sparse matrix
        A tall or wide matrix of full rank m. Its singular values are computed densely.
    tol : float
        The limit ε on the norm of each gradient in Algorithm 2.

    Returns
    -------
    ErrorBound

    Raises
    ------
    InputError
        If the matrix is square, not finite or not of full rank, or `tol` is not positive.

    Examples
    --------
    >>> codedinv.corollary2_bound([[1, 0], [0, 2], [0, 0]], tol=0.5).frobenius
    1.0
    """
    epsilon = _tolerance(tol)
    array = _matrix(matrix, "matrix")
    if array.shape[0] == array.shape[1]:
        raise InputError(
            "Corollary 2 is about tall or wide matrices, and this one is square. "
            "Use proposition1_bound or corrected_bound."
        )
    largest, smallest = _extreme_singular_values(array)
    return _bound(min(array.shape) / 2, epsilon * (largest / smallest), smallest)


def corrected_bound(matrix: ArrayLike, tol: float) -> ErrorBound:
    """Return bounds that hold for an inverse or a pseudoinverse found with ``stop="gradient"``.

    With ε = `tol`:

    - for an n × n matrix, err_F ≤ nε² / (4σ_min⁴) and err_rF ≤ nε² / (4σ_min²);
    - for a tall or wide one of rank m, err_F ≤ mε² / (4σ_min⁶) and err_rF ≤ mε² / (4σ_min⁴).

    Parameters
    ----------
    matrix : array_like or sparse matrix
        The matrix of full rank that was inverted, times `scale` if one was used. Its singular
        values are computed densely.
    tol : float
        The limit ε on the norm of each gradient.

    Returns
    -------
    ErrorBound

    Raises
    ------
    InputError
        If the matrix is not finite or not of full rank, or `tol` is not positive.

    Notes
    -----
    A column with gradient g is off by (AᴴA)⁻¹g / 2 in Algorithm 1, and by AB⁻²g / 2 with B = AᴴA
    in Algorithm 2. Rounding errors are not counted. With ``scale=d``, pass dA and multiply the
    Frobenius bound by d².

    Examples
    --------
    >>> codedinv.corrected_bound(np.diag([1, 2]), tol=0.5).frobenius
    0.125
    """
    epsilon = _tolerance(tol)
    array = _matrix(matrix, "matrix")
    _, smallest = _extreme_singular_values(array)
    residual = epsilon / smallest
    if array.shape[0] != array.shape[1]:
        residual /= smallest
    return _bound(min(array.shape) / 4, residual, smallest)


def _bound(factor: float, root: float, smallest: float) -> ErrorBound:
    """Every bound here is factor · root² on err_rF, and that over σ_min² on err_F."""
    absolute = root / smallest
    return ErrorBound(factor * absolute * absolute, factor * root * root)


def _extreme_singular_values(array: NDArray[Any]) -> tuple[float, float]:
    if not array.size:
        raise InputError("The matrix is empty, so it has no singular values to bound with.")
    values = np.linalg.svd(array, compute_uv=False)
    if values[-1] <= max(array.shape) * np.finfo(np.float64).eps * values[0]:
        raise InputError(
            "The bounds need full rank, and the matrix does not have it in double precision. "
            "Measure the error with err_frobenius instead."
        )
    return float(values[0]), float(values[-1])


def _sum_of_squares(array: NDArray[Any]) -> float:
    return float(np.vdot(array, array).real)


def _tolerance(tol: object) -> float:
    if isinstance(tol, bool) or not isinstance(tol, Real) or not 0 < float(tol) < math.inf:
        raise InputError(f"tol must be a positive, finite number, not {tol!r}.")
    return float(tol)


def _pair(estimate: ArrayLike, exact: ArrayLike) -> tuple[NDArray[Any], NDArray[Any]]:
    estimated, reference = _matrix(estimate, "estimate"), _matrix(exact, "exact")
    if estimated.shape != reference.shape:
        raise InputError(
            f"estimate has shape {estimated.shape} and exact has {reference.shape}. "
            "They must be the same."
        )
    return estimated, reference


def _matrix(value: Any, name: str) -> NDArray[Any]:
    values: Any = converted(value, name).values
    array: NDArray[Any] = values.toarray() if issparse(values) else values
    if array.ndim != 2:
        raise InputError(f"{name} must be 2-D, but has shape {array.shape}.")
    array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Every entry must be finite.")
    return array
