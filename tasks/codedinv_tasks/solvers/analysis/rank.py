"""What counts as rank: the cutoff, and the difference between a small column and noise."""

import numpy as np

from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.interface import Array, Matrix, Problem, Settings
from codedinv_tasks.solvers.primitives.magnitudes import (
    EPSILON,
    column_norms,
    entries,
    spread,
)
from codedinv_tasks.solvers.scaling import balancing
from codedinv_tasks.solvers.scaling.diagonals import Scaling

_MARGIN = 10.0
_GAP = 100.0
_DOUBLE_NOISE = 32 * EPSILON
_NEAR_ONE = 8.0
_CANCELLED_BITS = 16
"""The most that rounding errors have, and fewer than data that were once in single precision."""


def cutoff(problem: Problem) -> float:
    """Return the ratio to the largest singular value at or below which one counts as zero.

    Without `rtol`, it covers the rounding errors of a factorisation, max(m, n) ε, and those that
    the entries came with, √min(m, n) times their own precision.
    """
    settings, shape = problem.settings, problem.matrix.shape
    if settings.rtol is not None:
        return settings.rtol
    return float(max(_factorisation_error(problem), max(min(shape), 4) ** 0.5 * settings.epsilon))


def is_clearly_full(problem: Problem, condition: float, scaling: Scaling) -> bool:
    """Return whether a condition estimate of the scaled matrix leaves no doubt of full rank."""
    if problem.settings.rtol is not None:
        # An explicit cutoff applies to the matrix as given.
        condition *= spread(scaling.rows) * spread(scaling.columns)
    return condition * _MARGIN * max(cutoff(problem), EPSILON) < 1


def noise_level(settings: Settings) -> float:
    """Return the size of a column of rounding errors, relative to the columns it came from."""
    return max(_DOUBLE_NOISE, 4 * settings.epsilon)


def count(problem: Problem, values: Array) -> int:
    """Return how many of these descending singular values are rank.

    `cutoff` allows for the worst that rounded entries can do. A spectrum that runs through it
    without a gap is the matrix's own, down to what rounding really amounts to: independent errors
    in the entries make singular values of under half their precision times the largest one, and
    less the fewer directions they have to themselves.
    """
    kept = int(np.count_nonzero(values > cutoff(problem) * values[0]))
    if problem.settings.rtol is not None or has_gap(values, kept):
        return kept
    share = 1 - np.arange(len(values)) / max(problem.matrix.shape)
    floors = np.maximum(
        problem.settings.epsilon / 2 * np.sqrt(share), _factorisation_error(problem)
    )
    return int(np.cumprod(values > floors * values[0]).sum())


def has_gap(values: Array, kept: int) -> bool:
    """Return whether the first `kept` of these descending values stand clear of the rest."""
    return kept in (0, len(values)) or bool(values[kept] * _GAP < values[kept - 1])


def has_noise(matrix: Matrix, settings: Settings) -> bool:
    """Return whether a row or a column is zero or rounding noise."""
    return any(_is_noise(side, column_norms(side), settings).any() for side in (matrix, matrix.T))


def may_have_noise(scales: Array, settings: Settings) -> bool:
    """Return whether columns that these powers of two bring near unit length could hold noise."""
    return settings.rtol is None and bool(_gaps(1 / scales, 2 * noise_level(settings)).size)


def column_scales(tall: Matrix, settings: Settings) -> Array:
    """Return the powers of two that bring the columns near unit length, and zero for noise.

    Columns of much the same length get one common scale, which keeps the singular vectors.
    """
    norms = column_norms(tall)
    live = ~_is_noise(tall, norms, settings)
    return np.asarray(live * balancing.unit_scales(live * norms))


def doubt(problem: Problem, diagnostics: Diagnostics | None) -> str | None:
    """Return a warning if the rank of a pseudoinverse was a matter of judgement.

    An iteration has no diagnostics, and drops only what it takes for noise.
    """
    matrix, settings = problem.matrix, problem.settings
    full = min(matrix.shape)
    if not settings.pseudo or settings.rtol is not None:
        return None
    if diagnostics and diagnostics.gapless:
        return (
            f"The rank was cut to {diagnostics.rank} of {full} where the singular values show no "
            "gap, so the answer depends on the cutoff. Choose it with rtol."
        )
    complete = diagnostics is not None and diagnostics.rank == full
    if diagnostics and complete:
        units = spread(diagnostics.scaling.rows) * spread(diagnostics.scaling.columns)
        if diagnostics.condition * units * _MARGIN * _DOUBLE_NOISE < 1:
            return None
    sides = [(side, column_norms(side)) for side in (matrix, matrix.T)]
    if not complete and any(norms[_is_noise(side, norms, settings)].any() for side, norms in sides):
        return (
            "Some rows or columns are far smaller than all the others and look like rounding "
            "errors, so they do not count as rank. If they are data, rescale them or pass rtol=0."
        )
    if any(_is_minute(side, norms) for side, norms in sides):
        return (
            "Some rows or columns are as small as the rounding errors of all the others, and were "
            "taken for data in small units. If they are, rescale them or pass rtol=0. If they "
            "are noise, remove them or pass a larger rtol."
        )
    return None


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
    return float(max(*problem.matrix.shape, 4) * EPSILON)


def _is_noise(matrix: Matrix, norms: Array, settings: Settings) -> Array:
    """Mark the columns that are zero or no more than rounding noise.

    Noise lies below every other column by the whole precision of the entries. Units can do that
    too, so it must also look like the remains of a subtraction, unless the next larger
    column has entries near 1. That is how sin(πk) stands beside an intercept.
    """
    level = 0.0
    if settings.rtol is None:
        for gap in _gaps(norms, noise_level(settings)):
            above = norms[norms > gap].min()
            typical = above / matrix.shape[0] ** 0.5
            beside_one = gap <= _DOUBLE_NOISE * above and 1 / _NEAR_ONE < typical < _NEAR_ONE
            below = (
                entries(matrix[:, [j]]) for j in np.flatnonzero((norms > level) & (norms <= gap))
            )
            if not (
                beside_one or all(_has_cancelled(column, settings.epsilon) for column in below)
            ):
                break
            level = gap
    return np.asarray(norms <= level)


def _is_minute(matrix: Matrix, norms: Array) -> bool:
    """Return whether columns could be noise by their size, and are not whole numbers."""
    level = _gaps(norms, _DOUBLE_NOISE).max(initial=0.0)
    values = entries(matrix[:, np.flatnonzero((norms > 0) & (norms <= level))])
    return bool((values != np.rint(values)).any())


def _gaps(norms: Array, ratio: float) -> Array:
    """Return, ascending, the norms in the lower half that are at most `ratio` times the next."""
    ascending = np.sort(norms[norms > 0])
    lower_half = ascending[: len(ascending) // 2 + 1]
    return np.asarray(lower_half[:-1][lower_half[:-1] <= ratio * lower_half[1:]])


def _has_cancelled(values: Array, epsilon: float) -> bool:
    """Return whether most entries have lost most of their digits, and are not whole numbers."""
    parts = values.view(np.float64)
    parts = parts[parts != 0]
    leading = np.ldexp(np.frexp(parts)[0], min(int(-np.log2(epsilon) / 2), _CANCELLED_BITS))
    return bool(np.mean((leading == np.rint(leading)) & (parts != np.rint(parts))) > 0.5)
