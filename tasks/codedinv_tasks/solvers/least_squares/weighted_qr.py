"""Pseudoinverses of full rank where the rows of the tall form differ widely in size.

That is a weighted least-squares problem, or a wide matrix with badly scaled columns. Householder
QR keeps each row's own accuracy if the largest rows come first and the columns are pivoted (Cox and
Higham).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from codedinv_tasks.solvers.analysis import rank
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.dense.qr import coordinates
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    RightHandSides,
    Solution,
    as_array,
)
from codedinv_tasks.solvers.primitives.blas import solve_triangle
from codedinv_tasks.solvers.primitives.magnitudes import column_norms, reciprocal_power, spread
from codedinv_tasks.solvers.primitives.products import times

WIDE_SPREAD = 1e4
"""The condition number, and the ratio between rows, from which the order of the rows matters."""


@dataclass(frozen=True)
class Balanced:
    """E T D, with the diagonals of E and D that bring its rows and columns near unit length."""

    matrix: Array
    rows: Array
    columns: Array


class WeightedQR:
    """M⁺ from T D P = Q R, where `scaled` is T D, for T the tall one of M and Mᴴ."""

    def __init__(self, scaled: Array, scales: Array, diagnostics: Diagnostics) -> None:
        order = largest_rows_first(scaled)
        basis, triangle, self._pivots = qr(
            scaled[order], mode="economic", pivoting=True, overwrite_a=True, check_finite=False
        )
        self._basis, self._triangle = basis[np.argsort(order)], np.asfortranarray(triangle)
        self._scales = scales[:, None]
        self.diagnostics = diagnostics
        self.nbytes = basis.nbytes + triangle.nbytes

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Return D P R⁻¹ Qᴴ rhs for a tall matrix, and Q R⁻ᴴ Pᵀ D rhs for a wide one."""
        if self.diagnostics.is_tall:
            work = coordinates(self._basis, rhs)
            solve_triangle(self._triangle, work, lower=False)
            return Solution(self._scales * work[np.argsort(self._pivots)])
        work = np.asfortranarray((self._scales * as_array(rhs))[self._pivots], self._basis.dtype)
        solve_triangle(self._triangle, work, lower=False, adjoint=True)
        return Solution(times(self._basis, work))


def balance(problem: Problem, scaled: Callable[[], Array], scales: Array) -> Balanced | None:
    """Scale the rows of T D too. Return None if they are alike, or `rtol` or memory forbids."""
    if problem.settings.rtol is not None or 4 * problem.matrix.nbytes > problem.memory:
        return None
    matrix = scaled()
    weights = rank.column_scales(matrix.T, problem.settings)
    if spread(weights) < WIDE_SPREAD:
        return None
    problem.checkpoint()
    matrix *= weights[:, None]
    again = reciprocal_power(column_norms(matrix))
    matrix *= again
    return Balanced(matrix, weights, scales * again)


def trusted_condition(problem: Problem) -> float:
    """Return the condition number below which a balanced matrix shows its rank.

    Small rows may have lost digits to cancellation, so only a wide margin counts.
    """
    return float(min(rank.cutoff(problem) ** -0.5, 1e6))


def largest_rows_first(matrix: Array) -> Array:
    """Return the order of the rows in which reflections do not swamp the small ones."""
    return np.argsort(-np.abs(matrix).max(axis=1), kind="stable")
