"""Pseudoinverses of dense matrices, by the cheapest factorisation that is accurate."""

from collections.abc import Callable

import numpy as np

from codedinv_tasks.solvers.analysis import condition, rank
from codedinv_tasks.solvers.analysis.costs import require_memory
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics, DirectSolver
from codedinv_tasks.solvers.dense.qr import DenseQR
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    RightHandSides,
    Solution,
    as_array,
)
from codedinv_tasks.solvers.least_squares import gram, svd, weighted_qr
from codedinv_tasks.solvers.least_squares.weighted_qr import WeightedQR
from codedinv_tasks.solvers.primitives.blas import solve_triangle
from codedinv_tasks.solvers.primitives.products import adjoint_times, times


class FullRankSolver:
    """M⁺ from T D = Q R, where T is the tall one of M and Mᴴ and D scales its columns."""

    def __init__(self, factors: DenseQR, scales: Array, diagnostics: Diagnostics) -> None:
        self._factors, self._scales = factors, scales
        self.diagnostics = diagnostics
        self.nbytes = factors.nbytes

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Return D R⁻¹ Qᴴ rhs for a tall matrix, and Q R⁻ᴴ D rhs for a wide one."""
        if self.diagnostics.is_tall:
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
    require_memory(problem, tall.nbytes + tall.itemsize * len(scales) ** 2)

    def scaled() -> Array:
        fresh: Array = np.multiply(tall, scales, order="F")
        return np.conjugate(fresh, out=fresh) if wide and fresh.dtype.kind == "c" else fresh

    factors = DenseQR(scaled())
    diagnostics = rank.tall_diagnostics(
        matrix.shape, scales, len(scales), _condition(factors.triangle)
    )
    if _rows_are_to_blame(problem, scaled, scales, diagnostics.condition):
        del factors
        return WeightedQR(scaled(), scales, diagnostics)
    if not rank.is_clearly_full(problem, diagnostics.condition, diagnostics.scaling):
        problem.checkpoint()
        require_memory(problem, 2 * tall.nbytes + 7 * factors.triangle.nbytes)
        if truncated := svd.prepare(problem, factors, scales):
            del factors
            balanced = None if cautious else weighted_qr.balance(problem, scaled, scales)
            recovered = balanced and svd.prepare_weighted(problem, balanced, truncated.diagnostics)
            return recovered or truncated
    return FullRankSolver(factors, scales, diagnostics)


def _rows_are_to_blame(
    problem: Problem, scaled: Callable[[], Array], scales: Array, estimate: float
) -> bool:
    """Return whether an ill-conditioned matrix is well conditioned once its rows are scaled."""
    balanced = (
        weighted_qr.balance(problem, scaled, scales) if estimate > weighted_qr.WIDE_SPREAD else None
    )
    if balanced is None:
        return False
    remaining = _condition(DenseQR(balanced.matrix).triangle)
    return remaining < min(estimate / 100, weighted_qr.trusted_condition(problem))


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
