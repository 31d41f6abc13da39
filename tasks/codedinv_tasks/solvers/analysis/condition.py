"""Norms of operators, estimated from a few products. Every estimate is a lower bound."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.blas import solve_triangle
from codedinv_tasks.solvers.primitives.products import adjoint_times, gaussian, times

Operator: TypeAlias = Callable[[Array], Array]

_POWER_STEPS = 6


def of_factors(
    norm: float, solve: Operator, adjoint: Operator, size: int, dtype: np.dtype[Any]
) -> float:
    """Estimate the condition number of a matrix of this 1-norm, by one round of Hager's method.

    The start is random, since the usual vector of ones is orthogonal to many a null vector. An
    inverse that is nearly of rank one, as that of a nearly singular matrix is, comes out exactly.
    """
    image = solve(gaussian(size, 1, dtype))
    gains = np.abs(adjoint(np.sign(image)))
    if not (norm and np.isfinite(gains).all()):
        return np.inf
    column = np.zeros((size, 1), dtype)
    column[gains.argmax()] = 1.0
    largest = float(np.abs(solve(column)).sum())
    return float(norm) * max(largest, float(gains.max())) if np.isfinite(largest) else np.inf


def largest_eigenvalue(apply: Operator, size: int, dtype: np.dtype[Any]) -> float:
    """Estimate the 2-norm of a Hermitian operator by the power method."""
    vector = gaussian(size, 1, dtype)
    norm = float(np.linalg.norm(vector))
    for _ in range(_POWER_STEPS):
        vector = apply(vector / norm)
        norm = float(np.linalg.norm(vector))
        if not 0 < norm < np.inf:
            return np.inf
    return norm


def of_triangle(triangle: Array) -> float:
    """Estimate the 2-norm condition number of an upper triangular matrix."""

    def gram_times(vector: Array) -> Array:
        return adjoint_times(triangle, times(triangle, vector))

    def gram_solve(vector: Array) -> Array:
        solve_triangle(triangle, vector, lower=False, adjoint=True)
        solve_triangle(triangle, vector, lower=False)
        return vector

    size, dtype = len(triangle), triangle.dtype
    largest = largest_eigenvalue(gram_times, size, dtype)
    return float(np.sqrt(largest * largest_eigenvalue(gram_solve, size, dtype)))
