"""Pseudoinverses of dense matrices, by the cheapest factorisation that is accurate."""

from dataclasses import replace

import numpy as np

from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers.analysis import condition, penrose, rank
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
from codedinv_tasks.solvers.least_squares.svd import TruncatedSolver
from codedinv_tasks.solvers.least_squares.weighted_qr import Spectrum
from codedinv_tasks.solvers.primitives.determinants import LogDeterminant
from codedinv_tasks.solvers.primitives.magnitudes import EPSILON, is_single, spread
from codedinv_tasks.solvers.scaling.diagonals import Scaling
from codedinv_tasks.solvers.square_solver import unscaled_determinant

_CERTAIN_GAP = 1e5
_CLEARLY = 4.0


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

    def slogdet(self) -> LogDeterminant:
        """Return the determinant of a square M."""
        return unscaled_determinant(self._factors.slogdet(), self.diagnostics.scaling)


def prepare(problem: Problem, *, cautious: bool = False) -> DirectSolver:
    """Use the Gram matrix if well conditioned and not `cautious`, else QR, else an SVD.

    The rank is that of the most scaled form of the matrix that shows it clearly: rows and columns
    scaled, or columns alone. If none does, or if that gives better projectors, the matrix
    is truncated as it is given.
    """
    matrix = problem.matrix
    wide = matrix.shape[0] < matrix.shape[1]
    tall = matrix.T if wide else matrix
    scales = rank.column_scales(tall, problem.settings)
    if not cautious and len(tall) > len(scales) and (quick := gram.prepare(problem, scales)):
        return quick
    problem.checkpoint()
    require_memory(problem, tall.nbytes + tall.itemsize * len(scales) ** 2)
    if wide and tall.dtype.kind == "c":
        require_memory(problem, 2 * tall.nbytes + tall.itemsize * len(scales) ** 2)
        tall = tall.conj()
    factors = DenseQR(np.multiply(tall, scales, out=np.empty_like(tall, order="F")))
    diagnostics = rank.tall_diagnostics(
        matrix.shape, scales, len(scales), condition.of_triangle(factors.triangle)
    )
    is_full = rank.is_clearly_full(problem, diagnostics.condition, diagnostics.scaling)
    if is_single(tall.dtype):
        if not is_full:
            raise NotConvergedError("The rank must be decided in double precision.")
        return FullRankSolver(factors, scales.astype(np.float32), diagnostics)
    # Scaled rows make an answer of full rank more accurate, but only another rank depends on them.
    may_scale = not cautious and (not is_full or weighted_qr.COPIES * tall.nbytes <= problem.memory)
    balanced = None
    if may_scale and diagnostics.condition > weighted_qr.WIDE_SPREAD:
        balanced = weighted_qr.with_scaled_rows(problem, tall, scales)
    spectrum = balanced if balanced and balanced.is_beyond_doubt(problem) else None
    if spectrum and spectrum.rank == len(scales):
        return weighted_qr.prepare(problem, tall, spectrum, scales)
    solver: DirectSolver = FullRankSolver(factors, scales, diagnostics)
    if not is_full:
        problem.checkpoint()
        require_memory(problem, 4 * tall.nbytes + 6 * factors.triangle.nbytes)
        if problem.settings.rank is not None:
            return _at_given_rank(problem, tall, factors, scales, balanced) or solver
        solver = _truncated(problem, tall, factors, scales, spectrum, cautious) or solver
    if balanced:
        solver.diagnostics = replace(solver.diagnostics, singular_values=balanced.values)
    return solver


def _at_given_rank(
    problem: Problem, tall: Array, factors: DenseQR, scales: Array, spectrum: Spectrum | None
) -> TruncatedSolver | None:
    """Keep as many singular values of the scaled matrix as the user asked for."""
    spectrum = spectrum or weighted_qr.with_scaled_rows(problem, tall, scales)
    if spectrum is None:
        if spread(scales) == 1:
            return svd.prepare(problem, tall, factors, scales)
        spectrum = Spectrum.of(problem, factors, Scaling(np.ones(len(tall)), scales))
    return weighted_qr.prepare(problem, spectrum.truncated(), spectrum, scales)


def _truncated(
    problem: Problem,
    tall: Array,
    factors: DenseQR,
    scales: Array,
    spectrum: Spectrum | None,
    cautious: bool,
) -> TruncatedSolver | None:
    """Decide a rank that is in doubt. Return None if it is full."""
    if spectrum is None:
        if problem.settings.rtol is not None or spread(scales) == 1:
            return svd.prepare(problem, tall, factors, scales)
        spectrum = Spectrum.of(problem, factors, Scaling(np.ones(len(factors.basis)), scales))
        if spectrum.rank == len(scales):
            return None
    weighted, certain = None, False
    if rank.has_gap(spectrum.values, spectrum.rank) and not cautious:
        weighted = weighted_qr.prepare(problem, tall, spectrum, scales)
        # So wide a gap is no accident of a decaying spectrum. This rank then stands, even if the
        # units of the matrix as given push some of its singular values below the cutoff.
        certain = spectrum.values[spectrum.rank - 1] > _CERTAIN_GAP * spectrum.dropped
        if certain and spectrum.dropped <= 2 * EPSILON * spectrum.values[0]:
            return weighted
    # Truncating the scaled matrix leaves M X and X M slightly oblique, so the SVD of the matrix as
    # given is made too, and taken if it gives clearly better projectors.
    plain = svd.prepare(problem, tall, factors, scales)
    if plain is None:
        return weighted
    agreed = plain.diagnostics.rank == spectrum.rank
    if weighted and ((certain and not agreed) or not _is_better(problem, plain, weighted)):
        return weighted
    gapless = plain.diagnostics.gapless or not agreed
    plain.diagnostics = replace(plain.diagnostics, gapless=gapless, singular_values=spectrum.values)
    return plain


def _is_better(problem: Problem, first: TruncatedSolver, second: TruncatedSolver) -> bool:
    """Return whether the first solver's projectors are clearly the more symmetric."""

    def asymmetry(solver: TruncatedSolver) -> float:
        def solve(rhs: RightHandSides) -> Array:
            return solver.solve(rhs, problem.checkpoint).values

        return penrose.defects(problem.matrix, solve, formed=True).asymmetry

    return _CLEARLY * asymmetry(first) < asymmetry(second)
