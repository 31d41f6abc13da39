"""Pseudoinverses of dense matrices, by the cheapest factorisation that is accurate."""

import numpy as np

from codedinv_tasks.solvers import condition, gram, rank, svd
from codedinv_tasks.solvers._blas import solve_triangle
from codedinv_tasks.solvers._products import adjoint_times, times
from codedinv_tasks.solvers.costs import require_memory
from codedinv_tasks.solvers.dense_qr import DenseQR
from codedinv_tasks.solvers.facts import DirectSolver, Facts
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    RightHandSides,
    Solution,
    as_array,
)


class FullRankSolver:
    """M⁺ from T D = Q R, where T is the tall one of M and Mᴴ and D scales its columns."""

    def __init__(self, factors: DenseQR, scales: Array, facts: Facts) -> None:
        self._factors, self._scales = factors, scales
        self._tall = len(facts.scaling.rows) >= len(facts.scaling.columns)
        self.facts = facts
        self.nbytes = factors.nbytes

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Return D R⁻¹ Qᴴ rhs for a tall matrix, and Q R⁻ᴴ D rhs for a wide one."""
        if self._tall:
            return Solution(self._factors.solve(rhs, column_scale=self._scales))
        return Solution(self._factors.solve_adjoint(self._scales[:, None] * as_array(rhs)))


def prepare(problem: Problem, *, cautious: bool = False) -> DirectSolver:
    """Use the Gram matrix if well conditioned and not `cautious`, else QR, else an SVD."""
    matrix = problem.matrix
    wide = matrix.shape[0] < matrix.shape[1]
    tall = matrix.T if wide else matrix
    scales = rank.column_scales(tall, problem.settings)
    if not cautious and len(tall) > len(scales) and (quick := gram.prepare(problem, scales)):
        return quick
    problem.checkpoint()
    needed = tall.nbytes + tall.itemsize * len(scales) ** 2
    require_memory(problem, needed)
    scaled = np.multiply(tall, scales, order="F")
    if wide and scaled.dtype.kind == "c":
        np.conjugate(scaled, out=scaled)
    factors = DenseQR(scaled)
    facts = rank.tall_facts(matrix.shape, scales, len(scales), _condition(factors.triangle))
    if not rank.is_clearly_full(problem, facts.condition, facts.scaling):
        problem.checkpoint()
        require_memory(problem, 2 * tall.nbytes + 7 * factors.triangle.nbytes)
        if truncated := svd.prepare(problem, factors, scales):
            return truncated
    return FullRankSolver(factors, scales, facts)


def _condition(triangle: Array) -> float:
    """Estimate the 2-norm condition number of an upper triangular matrix."""

    def gram_times(vector: Array) -> Array:
        return adjoint_times(triangle, times(triangle, vector))

    def gram_solve(vector: Array) -> Array:
        solve_triangle(triangle, vector, lower=False, adjoint=True)
        solve_triangle(triangle, vector, lower=False)
        return vector

    size, dtype = len(triangle), triangle.dtype
    largest = condition.largest_eigenvalue(gram_times, size, dtype)
    return float(np.sqrt(largest * condition.largest_eigenvalue(gram_solve, size, dtype)))
