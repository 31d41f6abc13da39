"""Triangular matrices, whose inverses are often accurate however large the condition number.

Substitution solves (T + E) x = b with |E| of the order of ε|T|, entry by entry. So the error in x
is of the order of ε |T⁻¹| |T| |x|, which is computed here instead of being estimated.
"""

from dataclasses import replace

import numpy as np

from codedinv_tasks.solvers.analysis import costs
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    RightHandSides,
    Solution,
    as_array,
)
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.primitives.blas import solve_triangle
from codedinv_tasks.solvers.primitives.magnitudes import EPSILON, is_single, ratios
from codedinv_tasks.solvers.scaling import equilibration
from codedinv_tasks.solvers.square_solver import require_regular

_LARGEST_GROWTH = 1e-6 / EPSILON
_SMALLEST_PIVOT = 1e-8
"""A diagonal entry below this share of its column may be a rounded zero."""


class TriangularSolver:
    """Substitutes, and refuses a solution that may have fewer than six correct digits."""

    def __init__(self, matrix: Array, *, lower: bool) -> None:
        self._matrix, self._lower = matrix, lower
        self.nbytes = matrix.nbytes
        inverse = np.abs(self._substitute(np.eye(len(matrix), dtype=matrix.dtype, order="F")))
        self._weights = inverse.sum(axis=0) @ np.abs(matrix)
        scaling = equilibration.by_largest_entries(matrix).scaling
        self.diagnostics = Diagnostics(scaling, len(matrix), self._growth(inverse))

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Solve for a panel."""
        values = self._substitute(np.array(as_array(rhs), self._matrix.dtype, order="F"))
        require_regular(self._growth(np.abs(values)), _LARGEST_GROWTH)
        return Solution(values)

    def slogdet(self) -> determinants.LogDeterminant:
        """Return the determinant."""
        return determinants.of_pivots(self._matrix.diagonal())

    def _substitute(self, work: Array) -> Array:
        solve_triangle(self._matrix, work, lower=self._lower)
        return work

    def _growth(self, magnitudes: Array) -> float:
        """Return the largest ‖|T⁻¹| |T| |x|‖₁ / ‖x‖₁ among the columns |x|."""
        return float(ratios(self._weights @ magnitudes, magnitudes.sum(axis=0)).max())


def prepare(problem: Problem) -> TriangularSolver | None:
    """Return None unless the matrix is triangular, and its inverse accurate and affordable."""
    matrix = problem.matrix
    dense = isinstance(matrix, np.ndarray)
    if 4 * costs.dense_bytes(problem) > problem.memory or is_single(matrix.dtype):
        return None
    if (
        not dense
        and costs.dense_seconds(replace(problem, columns=matrix.shape[0])) > costs.BRIEF_SECONDS
    ):
        return None
    matrix = np.asfortranarray(matrix) if isinstance(matrix, np.ndarray) else matrix.toarray("F")
    lower = not np.triu(matrix, 1).any()
    if not lower and np.tril(matrix, -1).any():
        return None
    if not (np.abs(matrix.diagonal()) > _SMALLEST_PIVOT * np.abs(matrix).max(axis=0)).all():
        return None
    problem.checkpoint()
    solver = TriangularSolver(matrix, lower=lower)
    return solver if solver.diagnostics.condition < _LARGEST_GROWTH else None
