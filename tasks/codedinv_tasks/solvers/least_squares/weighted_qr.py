"""Pseudoinverses of dense matrices whose rank shows only once rows or columns are scaled.

For the tall one T of M and Mᴴ, the SVD E T D = U Σ Wᴴ gives the rank, and D⁻¹ W the row space of
T. With an orthonormal basis V of that, T⁺ = V (T V)⁺, which is not D (E T D)⁺ E. A pivoted QR
factorisation of T V keeps both T T⁺ and T⁺ T as near to projectors as an SVD of T would.
"""

from dataclasses import dataclass, replace

import numpy as np

from codedinv_tasks.solvers.analysis import rank, structure
from codedinv_tasks.solvers.analysis.costs import require_memory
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
COPIES = 6
"""The memory that scaling the rows takes, in copies of the matrix."""
_TRUSTED_CONDITION = 1e6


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

    def is_beyond_doubt(self, problem: Problem) -> bool:
        """Return whether the values kept lie far above the cutoff, with a gap below them.

        Scaled rows need this margin, since small rows may have lost digits to cancellation.
        """
        trusted = self.condition < min(rank.cutoff(problem) ** -0.5, _TRUSTED_CONDITION)
        return trusted and rank.has_gap(self.values, self.rank)

    def truncated(self) -> Array:
        """Return T without the singular values of E T D that do not count."""
        left = times(self.factors.basis, self.left[:, : self.rank] * self.values[: self.rank])
        right = reciprocals(self.scaling.columns)[:, None] * self.right[:, : self.rank]
        return times(reciprocals(self.scaling.rows)[:, None] * left, right.conj().T)


def with_scaled_rows(problem: Problem, tall: Array, scales: Array) -> Spectrum | None:
    """Return the spectrum with rows and columns scaled, if the rows differ widely in size.

    Where the user gives the rank of a symmetric matrix, its rows are always scaled as its columns
    are, so that it is still symmetric after the truncation.
    """
    settings = problem.settings
    if settings.rtol is not None or not scales.any():
        return None
    scaling = balancing.balance(tall, Scaling(rank.column_scales(tall.T, settings), scales))
    if settings.rank is not None and spread(scales) > 1 and structure.symmetry_of(tall):
        scaling = scaling.symmetrised()
    elif spread(scaling.rows) < WIDE_SPREAD:
        return None
    require_memory(problem, COPIES * tall.nbytes)
    return Spectrum.of(problem, DenseQR(balancing.scaled(tall, scaling)), scaling)


def prepare(problem: Problem, tall: Array, spectrum: Spectrum, scales: Array) -> TruncatedSolver:
    """Return the pseudoinverse at the rank of the spectrum. `scales` make T's columns alike."""
    factors, scaling, kept = spectrum.factors, spectrum.scaling, spectrum.rank
    values, level = spectrum.values[:kept], rank.noise_level(problem.settings)
    # Values that were dropped without a gap are data, and say nothing of the entries' precision.
    errors = spectrum.dropped if rank.has_gap(spectrum.values, kept) else 0.0
    noise = min(max(2 * errors, level * values[0]), values[-1] / 16)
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
        # A basis U of the column space comes first. Its columns are scaled so that the rows of
        # Uᴴ T V, which is factorised next, are alike in size.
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
    diagnostics = replace(diagnostics, singular_values=spectrum.values)
    return TruncatedSolver(left, triangle, right[:, pivots], diagnostics)
