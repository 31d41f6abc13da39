"""Pseudoinverses of dense, well-conditioned matrices through the Gram matrix (Algorithm 2)."""

import numpy as np

from codedinv_tasks.solvers.analysis import condition, rank
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.dense import cholesky
from codedinv_tasks.solvers.dense.cholesky import Cholesky
from codedinv_tasks.solvers.dense.qr import coordinates
from codedinv_tasks.solvers.interface import Array, Checkpoint, Problem, RightHandSides, Solution
from codedinv_tasks.solvers.primitives.blas import lower_gram
from codedinv_tasks.solvers.primitives.magnitudes import has_squares
from codedinv_tasks.solvers.primitives.products import adjoint_times, times

SAFE_CONDITION = 400.0
"""The condition number of a Gram matrix up to which it costs no accuracy worth having."""


class GramSolver:
    """M⁺ = (Mᴴ M)⁻¹ Mᴴ for a tall matrix, and Mᴴ (M Mᴴ)⁻¹ for a wide one."""

    def __init__(
        self, matrix: Array, factors: Cholesky, scales: Array, diagnostics: Diagnostics
    ) -> None:
        self._matrix, self._factors, self._scales = matrix, factors, scales
        self.diagnostics = diagnostics
        self.nbytes = factors.nbytes

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Solve for a panel."""
        matrix, scales = self._matrix, self._scales
        if matrix.shape[0] >= matrix.shape[1]:
            return Solution(self._factors.solve(coordinates(matrix, rhs), scales, scales))
        return Solution(adjoint_times(matrix, self._factors.solve(rhs, scales, scales)))


def prepare(problem: Problem, scales: Array) -> GramSolver | None:
    """Factorise the scaled Gram matrix. Return None if it is too ill-conditioned."""
    matrix = problem.matrix
    if not has_squares(scales, matrix.dtype).all():
        return None
    gram = _gram(matrix)
    gram *= scales
    gram *= scales[:, None]
    if (found := factorise_if_safe(gram)) is None:
        return None
    factors, squared = found
    diagnostics = rank.tall_diagnostics(matrix.shape, scales, len(gram), squared)
    is_full = rank.is_clearly_full(problem, squared**0.5, diagnostics.scaling)
    return GramSolver(matrix, factors, scales, diagnostics) if is_full else None


def factorise_if_safe(gram: Array) -> tuple[Cholesky, float] | None:
    """Overwrite a Gram matrix by its factor, and return that and its condition number if safe."""
    size, dtype = len(gram), gram.dtype
    largest = condition.largest_eigenvalue(lambda vector: times(gram, vector), size, dtype)
    if (factors := cholesky.factorise(gram)) is None:
        return None
    squared = largest * condition.largest_eigenvalue(factors.solve, size, dtype)
    return (factors, squared) if squared <= SAFE_CONDITION else None


def _gram(matrix: Array) -> Array:
    """Return the smaller of Mᴴ M and M Mᴴ, in Fortran order."""
    tall = matrix.shape[0] >= matrix.shape[1]
    if matrix.dtype.kind != "c":
        return np.asarray(matrix.T @ matrix if tall else matrix @ matrix.T).T
    if matrix.flags.f_contiguous:
        lower = lower_gram(matrix, of_columns=tall)
    else:
        lower = lower_gram(np.asfortranarray(matrix.T), of_columns=not tall).conj()
    lower += np.tril(lower, -1).conj().T
    return lower
