"""Pseudoinverses of full rank where the rows of the tall form differ widely in size.

That is a weighted least-squares problem, or a wide matrix with badly scaled columns. Householder
QR keeps each row's own accuracy if the largest rows come first and the columns are pivoted (Cox and
Higham).
"""

import numpy as np
from scipy.linalg import qr

from codedinv_tasks.solvers.blas import solve_triangle
from codedinv_tasks.solvers.dense_qr import coordinates
from codedinv_tasks.solvers.facts import Facts
from codedinv_tasks.solvers.interface import Array, Checkpoint, RightHandSides, Solution, as_array
from codedinv_tasks.solvers.products import times


class GradedSolver:
    """M⁺ from T D P = Q R, where `scaled` is T D, for T the tall one of M and Mᴴ."""

    def __init__(self, scaled: Array, scales: Array, facts: Facts) -> None:
        order = largest_rows_first(scaled)
        basis, triangle, self._pivots = qr(
            scaled[order], mode="economic", pivoting=True, overwrite_a=True, check_finite=False
        )
        self._basis, self._triangle = basis[np.argsort(order)], np.asfortranarray(triangle)
        self._scales = scales[:, None]
        self.facts = facts
        self.nbytes = basis.nbytes + triangle.nbytes

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Return D P R⁻¹ Qᴴ rhs for a tall matrix, and Q R⁻ᴴ Pᵀ D rhs for a wide one."""
        if self.facts.is_tall:
            work = coordinates(self._basis, rhs)
            solve_triangle(self._triangle, work, lower=False)
            return Solution(self._scales * work[np.argsort(self._pivots)])
        work = np.asfortranarray((self._scales * as_array(rhs))[self._pivots], self._basis.dtype)
        solve_triangle(self._triangle, work, lower=False, adjoint=True)
        return Solution(times(self._basis, work))


def largest_rows_first(matrix: Array) -> Array:
    """Return the order of the rows in which reflections do not swamp the small ones."""
    return np.argsort(-np.abs(matrix).max(axis=1), kind="stable")
