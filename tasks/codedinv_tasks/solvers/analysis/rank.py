"""What counts as rank: the cutoff, and the difference between a small column and noise."""

import numpy as np

from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.interface import Array, Matrix, Problem, Settings
from codedinv_tasks.solvers.primitives.magnitudes import (
    EPSILON,
    column_norms,
    entries,
    spread,
    widened,
)
from codedinv_tasks.solvers.scaling import balancing
from codedinv_tasks.solvers.scaling.diagonals import Scaling

MARGIN = 10.0
"""The factor by which a condition estimate may fall short."""
DOUBLE_NOISE = 32 * EPSILON
"""The size of a column of double-precision rounding errors, relative to those it came from."""

_GAP = 100.0
_LEAST_VALUE = 4 * EPSILON
"""Relative to the largest, the singular values that no ``rank=`` can keep."""
_NEAR_ONE = 8.0
_CANCELLED_BITS = 16
"""The remains of a subtraction have at most this many significant bits. Data that were once in
single precision have more."""


def cutoff(problem: Problem) -> float:
    """Return the ratio to the largest singular value at or below which one counts as zero.

    Without `rtol`, it covers the rounding errors of a factorisation, max(m, n) ε, and those that
    the entries came with, √min(m, n) times their own precision.
    """
    settings, shape = problem.settings, problem.matrix.shape
    if settings.rtol is not None:
        return settings.rtol
    if settings.rank is not None:
        return _LEAST_VALUE
    return float(max(_factorisation_error(problem), max(min(shape), 4) ** 0.5 * settings.epsilon))


def is_clearly_full(problem: Problem, condition: float, scaling: Scaling) -> bool:
    """Return whether a condition estimate of the scaled matrix leaves no doubt of full rank."""
    if problem.settings.rank not in (None, min(problem.matrix.shape)):
        return False
    if problem.settings.rtol is not None:
        # An explicit cutoff applies to the matrix as given.
        condition *= spread(scaling.rows) * spread(scaling.columns)
    return condition * MARGIN * max(cutoff(problem), EPSILON) < 1


def noise_level(settings: Settings) -> float:
    """Return the size of a column of rounding errors, relative to the columns it came from."""
    return max(DOUBLE_NOISE, 4 * settings.epsilon)


def count(problem: Problem, values: Array) -> int:
    """Return how many of these descending singular values are rank.

    They are those above the `cutoff`, which allows for the worst that rounded entries can do. If
    the values pass through it without a gap, they are taken for the matrix's own, and are kept
    down to what rounding typically does. For independent errors of relative size ε in the entries,
    with k values kept before it and m the longer side, that is σ₁ (ε/2) √(1 − k/m).

    Raises
    ------
    InputError
        If the user asked for a rank that the matrix does not have.
    """
    kept = int(np.count_nonzero(values > cutoff(problem) * values[0]))
    if (wanted := problem.settings.rank) is not None:
        if wanted > kept:
            raise InputError(
                f"rank={wanted} is too high: only {kept} singular values stand above the rounding "
                "errors of double precision. Lower it, or leave it out."
            )
        return wanted
    if problem.settings.rtol is not None or has_gap(values, kept):
        return kept
    share = 1 - np.arange(len(values)) / max(*problem.matrix.shape, problem.length)
    floors = np.maximum(
        problem.settings.epsilon / 2 * np.sqrt(share), _factorisation_error(problem)
    )
    return int(np.cumprod(values > floors * values[0]).sum())


def has_gap(values: Array, kept: int) -> bool:
    """Return whether the first `kept` of these descending values stand clear of the rest."""
    return kept in (0, len(values)) or bool(values[kept] * _GAP < values[kept - 1])


def has_noise(matrix: Matrix, settings: Settings) -> bool:
    """Return whether a row or a column is zero or rounding noise."""
    return any(is_noise(side, column_norms(side), settings).any() for side in (matrix, matrix.T))


def may_have_noise(scales: Array, settings: Settings) -> bool:
    """Return whether columns that these powers of two bring near unit length could hold noise."""
    return settings.rtol is None and bool(_gaps(1 / scales, 2 * noise_level(settings)).size)


def column_scales(tall: Matrix, settings: Settings) -> Array:
    """Return the powers of two that bring the columns near unit length, and zero for noise.

    Columns of much the same length get one common scale, which keeps the singular vectors.
    """
    norms = column_norms(tall)
    live = ~is_noise(tall, norms, settings)
    return np.asarray(live * balancing.unit_scales(live * norms))


def tall_diagnostics(
    shape: tuple[int, ...], scales: Array, rank: int, condition: float, discarded: float = 0.0
) -> Diagnostics:
    """Return the diagnostics of a matrix whose tall form, M or Mᴴ, had its columns scaled."""
    rows, columns = shape
    if rows >= columns:
        return Diagnostics(Scaling(np.ones(rows), scales), rank, condition, discarded)
    # Weights on the rows would change a least-squares problem, but not a consistent one.
    weights = scales if rank == rows else np.ones(rows)
    return Diagnostics(Scaling(weights, np.ones(columns)), rank, condition, discarded)


def _factorisation_error(problem: Problem) -> float:
    return float(max(*problem.matrix.shape, problem.length, 4) * EPSILON)


def is_noise(matrix: Matrix, norms: Array, settings: Settings) -> Array:
    """Mark the columns that are zero or no more than rounding noise.

    Noise lies below every other column by the whole precision of the entries. Units can do that
    too, so it must also look like the remains of a subtraction, unless the next larger
    column has entries near 1. An example of the latter is a seasonal regression with a column of
    ones and a column sin(πk), which should be zero for whole k and is computed as about 1e-16.
    """
    level = 0.0
    if settings.rtol is None:
        for gap in _gaps(norms, noise_level(settings)):
            above = norms[norms > gap].min()
            typical = above / matrix.shape[0] ** 0.5
            beside_one = gap <= DOUBLE_NOISE * above and 1 / _NEAR_ONE < typical < _NEAR_ONE
            below = (
                entries(matrix[:, [j]]) for j in np.flatnonzero((norms > level) & (norms <= gap))
            )
            if not (
                beside_one or all(_has_cancelled(column, settings.epsilon) for column in below)
            ):
                break
            level = gap
    return np.asarray(norms <= level)


def has_minute_columns(matrix: Matrix, norms: Array) -> bool:
    """Return whether columns could be noise by their size, and are not whole numbers."""
    level = _gaps(norms, DOUBLE_NOISE).max(initial=0.0)
    values = entries(matrix[:, np.flatnonzero((norms > 0) & (norms <= level))])
    return bool((values != np.rint(values)).any())


def _gaps(norms: Array, ratio: float) -> Array:
    """Return, ascending, the norms in the lower half that are at most `ratio` times the next."""
    ascending = np.sort(norms[norms > 0])
    lower_half = ascending[: len(ascending) // 2 + 1]
    return np.asarray(lower_half[:-1][lower_half[:-1] <= ratio * lower_half[1:]])


def _has_cancelled(values: Array, epsilon: float) -> bool:
    """Return whether most entries have lost most of their digits, and are not whole numbers."""
    parts = widened(values).view(np.float64)
    parts = parts[parts != 0]
    leading = np.ldexp(np.frexp(parts)[0], min(int(-np.log2(epsilon) / 2), _CANCELLED_BITS))
    return bool(np.mean((leading == np.rint(leading)) & (parts != np.rint(parts))) > 0.5)
