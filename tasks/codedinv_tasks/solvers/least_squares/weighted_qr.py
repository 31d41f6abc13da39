"""Pseudoinverses of dense matrices whose rank shows only once rows or columns are scaled.

For the tall one T of M and Mᴴ, the SVD E T D = U Σ Wᴴ gives the rank, and D⁻¹ W the row space of
T. With an orthonormal basis V of that, T⁺ = V (T V)⁺, which is not D (E T D)⁺ E. A pivoted QR
factorisation of T V keeps both T T⁺ and T⁺ T as near to projectors as an SVD of T would.
"""

from dataclasses import dataclass

import numpy as np

from codedinv_tasks.solvers.analysis import rank
from codedinv_tasks.solvers.dense.qr import DenseQR
from codedinv_tasks.solvers.interface import Array, Problem
from codedinv_tasks.solvers.least_squares import scaled_bases
from codedinv_tasks.solvers.least_squares.svd import TruncatedSolver
from codedinv_tasks.solvers.primitives.magnitudes import column_norms, reciprocals, spread
from codedinv_tasks.solvers.primitives.products import adjoint_times, times
from codedinv_tasks.solvers.primitives.singular_values import decompose
from codedinv_tasks.solvers.scaling import balancing
from codedinv_tasks.solvers.scaling.diagonals import Scaling

WIDE_SPREAD = 1e4
"""The condition number, and the ratio between rows, from which the rows are scaled too."""


@dataclass(frozen=True)
class Spectrum:
    """The SVD of the QR factor of E T D, with the diagonals of E and D, and the rank."""

    factors: DenseQR
    scaling: Scaling
    left: Array
    values: Array
    right: Array
    rank: int

    @classmethod
    def of(cls, problem: Problem, factors: DenseQR, scaling: Scaling) -> "Spectrum":
        """Decompose the triangular factor, and count."""
        problem.checkpoint()
        left, values, right = decompose(factors.triangle)
        kept = min(rank.count(problem, values), int(np.count_nonzero(scaling.columns)))
        return cls(factors, scaling, left, values, right.conj().T, kept)

    @property
    def condition(self) -> float:
        """The ratio of the largest singular value to the least that counts."""
        return float(self.values[0] / self.values[self.rank - 1])

    @property
    def dropped(self) -> float:
        """The largest singular value that does not count."""
        return float(self.values[self.rank :].max(initial=0.0))


def with_scaled_rows(problem: Problem, tall: Array, scales: Array) -> Spectrum | None:
    """Return the spectrum with scaled rows, if they differ widely and it leaves no doubt.

    Small rows may have lost digits to cancellation, so only a wide margin counts.
    """
    if problem.settings.rtol is not None or 6 * tall.nbytes > problem.memory:
        return None
    live = Scaling(rank.column_scales(tall.T, problem.settings), scales)
    scaling = balancing.balance(tall, live)
    if spread(scaling.rows) < WIDE_SPREAD:
        return None
    spectrum = Spectrum.of(problem, DenseQR(balancing.scaled(tall, scaling)), scaling)
    trusted = spectrum.condition < min(rank.cutoff(problem) ** -0.5, 1e6)
    return spectrum if trusted and rank.has_gap(spectrum.values, spectrum.rank) else None


def prepare(problem: Problem, tall: Array, spectrum: Spectrum, scales: Array) -> TruncatedSolver:
    """Return the pseudoinverse at the rank of the spectrum. `scales` make T's columns alike."""
    factors, scaling, kept = spectrum.factors, spectrum.scaling, spectrum.rank
    values, level = spectrum.values[:kept], rank.noise_level(problem.settings)
    noise = min(max(2 * spectrum.dropped, level * values[0]), values[-1] / 16)
    heights, widths = reciprocals(scaling.columns), reciprocals(scaling.rows)
    live = heights > 0
    right = np.zeros((len(scales), kept), tall.dtype)
    if kept == np.count_nonzero(live):
        right[live] = np.eye(kept)
    else:
        # This is W Σ, with less of the SVD's rounding.
        vectors = adjoint_times(factors.triangle, spectrum.left[:, :kept])
        row_space = scaled_bases.echelon_basis(vectors[live], heights[live], noise)
        right[live] = scaled_bases.nearest_axes(row_space)
    problem.checkpoint()
    if spread(widths) == 1:
        left, triangle, pivots = scaled_bases.sorted_qr(times(tall, right))
    else:
        # A basis of the column space comes first, scaled to leave a core whose rows are alike.
        vectors = times(factors.basis, times(factors.triangle, spectrum.right[:, :kept]))
        left, sizes = scaled_bases.row_pivoted_qr(
            scaled_bases.echelon_basis(vectors, widths, noise)
        )
        left /= np.abs(sizes.diagonal())
        rotation, triangle, pivots = scaled_bases.sorted_qr(adjoint_times(left, times(tall, right)))
        left = times(left, rotation)
    condition = spectrum.condition * spread(widths) * spread(heights)
    discarded = float(spectrum.dropped / column_norms(factors.triangle).max())
    if not (scales.all() and scaling.rows.all()):
        discarded += level
    diagnostics = rank.tall_diagnostics(problem.matrix.shape, scales, kept, condition, discarded)
    return TruncatedSolver(left, triangle, right[:, pivots], diagnostics)
