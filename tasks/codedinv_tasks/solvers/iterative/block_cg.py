"""Preconditioned block conjugate gradients, for Hermitian definite matrices."""

from functools import partial

import numpy as np
from scipy.linalg import get_lapack_funcs

from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.analysis.structure import is_hermitian
from codedinv_tasks.solvers.analysis.tolerances import MARGIN, iteration_cap
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    Solution,
    Solver,
)
from codedinv_tasks.solvers.iterative import preconditioners, singularity_probe
from codedinv_tasks.solvers.iterative.operators import Operator
from codedinv_tasks.solvers.iterative.refinement import in_blocks, refine
from codedinv_tasks.solvers.iterative.scaled_iteration import ScaledIteration, Units
from codedinv_tasks.solvers.primitives.magnitudes import inner, norms
from codedinv_tasks.solvers.scaling.diagonals import Scaling

_DEPENDENT = 1e-13
"""A pivot of a Gram matrix below this share of the largest is rounding noise."""
_WELL_CONDITIONED = 1e-6
"""With a pivot below this share of the largest, one pass leaves the basis too far from unit."""
_WORK_ARRAYS = 14
_SPARSE_WIDTH = 32
_DENSE_WIDTH = 600


def prepare(problem: Problem) -> Solver:
    """Return block CG in Dubrulle's form, which keeps a basis of the residuals orthonormal.

    With a preconditioner T, the residuals are R = Wσ, where WᴴTW = I. From S = TW::

        ξ = (SᴴMS)⁻¹,   X ← X + Sξσ,   Wζ ← W − MSξ,   S ← TW + Sζᴴ,   σ ← ζσ

    Wζ is a rank-revealing factorisation, so the block narrows when its columns become dependent
    and SᴴMS stays invertible. If SᴴMS is not definite, nor is M, and the panel ends in
    ``breakdown``.

    A column is finished when its recomputed residual has ‖Mx − b‖ ≤ tol‖b‖, by default with
    tol = 10⁻¹⁰. The default cap is 10 iterations for each row, and at least 1,000.

    Raises
    ------
    InputError
        If the matrix is not square and Hermitian.
    """
    rows, columns = problem.matrix.shape
    if rows != columns or not is_hermitian(problem.matrix):
        fault = f"is {rows}×{columns}" if rows != columns else "differs from its adjoint"
        raise InputError(
            f"block-cg needs a square, symmetric or Hermitian matrix, and this one {fault}. "
            "Use solver='direct' or solver='lsmr', or (A + Aᴴ) / 2 if rounding is to blame."
        )
    units = Units.of(problem, hermitian=True)
    cap = iteration_cap(problem.settings, max(1_000, 10 * rows))
    method = _BlockCg(problem, units.scaling, cap)
    # If the matrix is rank deficient, scaling it would change the least-squares solution.
    units = units if method.is_definite else Units(None, None)
    return ScaledIteration(problem, units, method.solve, cap, method.nbytes)


class _BlockCg:
    def __init__(self, problem: Problem, scaling: Scaling | None, cap: int) -> None:
        self._system = Operator(problem.matrix, scaling)
        matrix, settings = self._system.matrix, problem.settings
        size = matrix.shape[0]
        diagonal = matrix.diagonal().real
        self._sign = float(np.sign(diagonal[0]))
        self.is_definite = bool((self._sign * diagonal > 0).all())
        self.nbytes = 0
        if not self.is_definite:
            return

        self._preconditioner = preconditioners.choose(
            matrix, self._sign, memory=problem.memory // 2, threads=problem.threads
        )
        self.nbytes = self._preconditioner.nbytes
        room = (problem.memory - self.nbytes) // (_WORK_ARRAYS * size * matrix.dtype.itemsize)
        # The work on p×p matrices grows as p², and soon outweighs a sparse product.
        widest = _DENSE_WIDTH if isinstance(matrix, np.ndarray) else _SPARSE_WIDTH
        self._width = max(1, min(room, widest))
        if settings.pseudo:
            self.is_definite = self._has_full_range(max(cap, 1_000), problem.checkpoint)

    def solve(self, rhs: Array, tol: float, cap: int, checkpoint: Checkpoint) -> Solution:
        if not self.is_definite:
            return Solution(np.zeros(rhs.shape, self._system.matrix.dtype, order="F"), "breakdown")
        run = partial(self._run, checkpoint)
        solve = partial(refine, self._system, run, tol=tol, cap=cap)
        return in_blocks(solve, rhs, self._width)

    def _precondition(self, block: Array) -> Array:
        """Apply the preconditioner, which belongs to the matrix as given, to the scaled one."""
        if self._system.scaling is None:
            return self._preconditioner(block)
        scales = self._system.scaling.rows[:, None]
        return np.asarray(self._preconditioner(block / scales) / scales)

    def _has_full_range(self, cap: int, checkpoint: Checkpoint) -> bool:
        """On a singular matrix, a preconditioned solution need not be the one of least norm."""
        matrix = self._system.matrix
        probe, tol = singularity_probe.vector(matrix), singularity_probe.tolerance(matrix)
        return self.solve(probe, tol, cap, checkpoint).reason == "converged"

    @np.errstate(over="ignore", invalid="ignore")  # Overflow fails the Cholesky factorisation.
    def _run(self, checkpoint: Checkpoint, rhs: Array, goals: Array, cap: int) -> Solution:
        values = np.zeros_like(rhs)
        smooth = self._precondition(rhs)
        weights = np.sqrt(inner(rhs, smooth))
        basis, directions, sigma = self._orthonormalise(rhs / weights, smooth / weights)
        sigma *= weights
        # ‖σ‖ is the residual in the norm of T. This turns it into a guess at the Euclidean norm.
        stretch = norms(rhs) / weights
        iterations = 0
        while len(sigma):
            checkpoint()
            weights = norms(sigma)
            if (stretch * weights <= MARGIN * goals).all():
                lengths = norms(basis @ sigma)
                if (lengths <= MARGIN * goals).all():
                    break
                np.divide(lengths, weights, out=stretch, where=weights > 0)
            if iterations >= cap:
                return Solution(values, "iteration-cap", iterations)
            image = self._system.apply(directions)
            xi = _definite_inverse(directions.conj().T @ image, self._sign)
            if xi is None:
                return Solution(values, "breakdown", iterations)
            values += directions @ (xi @ sigma)
            basis -= image @ xi
            basis, smooth, zeta = self._orthonormalise(basis, self._precondition(basis))
            smooth += directions @ zeta.conj().T
            directions, sigma = smooth, zeta @ sigma
            iterations += 1
        return Solution(values, "converged", iterations)

    def _orthonormalise(
        self, block: Array, smooth: Array, again: bool = True
    ) -> tuple[Array, Array, Array]:
        """From V and TV, return W, TW and ζ, with V = Wζ and WᴴTW = I.

        This is Cholesky QR with pivoting. V comes from columns of unit length, so a direction
        that is negligible beside 1, or beside the longest column, is left out of W.
        """
        gram = block.conj().T @ smooth
        largest = max(1.0, gram.diagonal().real.max())
        cholesky, invert = get_lapack_funcs(("pstrf", "trtri"), (gram,))
        factor, pivots, rank, _ = cholesky(gram, tol=_DEPENDENT * largest)
        # LAPACK accepts the first pivot however small it is.
        if not rank or not abs(factor[0, 0]) ** 2 > _DEPENDENT * largest:
            return block[:, :0], smooth[:, :0], gram[:0]
        factor = np.triu(factor[:rank])
        zeta, mix = np.empty_like(factor), np.zeros((len(gram), rank), gram.dtype)
        zeta[:, pivots - 1] = factor
        mix[pivots[:rank] - 1] = invert(factor[:, :rank])[0]
        block = block @ mix
        cheap = isinstance(self._preconditioner, preconditioners.Diagonal)
        smooth = self._precondition(block) if cheap else smooth @ mix
        if again and abs(factor[rank - 1, rank - 1] / factor[0, 0]) ** 2 < _WELL_CONDITIONED:
            block, smooth, second = self._orthonormalise(block, smooth, again=False)
            zeta = second @ zeta
        return block, smooth, zeta


def _definite_inverse(matrix: Array, sign: float) -> Array | None:
    """Invert a small matrix, unless `sign` times it is not positive definite."""
    cholesky, invert = get_lapack_funcs(("potrf", "trtri"), (matrix,))
    factor, failed = cholesky(sign * matrix)
    if failed or not np.isfinite(factor).all():
        return None
    root = invert(factor)[0]
    return np.asarray(sign * (root @ root.conj().T))
