"""What counts as rank: the cutoff, and the difference between a small column and noise."""

import numpy as np

from codedinv_tasks.solvers.facts import Facts, Scaling
from codedinv_tasks.solvers.interface import Array, Matrix, Problem, Settings
from codedinv_tasks.solvers.magnitudes import EPSILON, column_norms, reciprocal_power, spread

_MARGIN = 10.0
_MILD_SPREAD = 16.0


def cutoff(problem: Problem) -> float:
    """Return the ratio to the largest singular value at or below which one counts as zero.

    Without `rtol`, it covers the rounding errors of a factorisation, max(m, n) ε, and those that
    the entries came with, √min(m, n) times their own precision.
    """
    settings, shape = problem.settings, problem.matrix.shape
    if settings.rtol is not None:
        return settings.rtol
    return float(max(max(*shape, 4) * EPSILON, max(min(shape), 4) ** 0.5 * settings.epsilon))


def is_clearly_full(problem: Problem, condition: float, scaling: Scaling) -> bool:
    """Return whether a condition estimate of the scaled matrix leaves no doubt of full rank."""
    if problem.settings.rtol is not None:
        # An explicit cutoff applies to the matrix as given.
        condition *= spread(scaling.rows) * spread(scaling.columns)
    return condition * _MARGIN * max(cutoff(problem), EPSILON) < 1


def noise_level(settings: Settings) -> float:
    """Return the size of a column of rounding errors, relative to the columns it came from."""
    return max(32 * EPSILON, 4 * settings.epsilon)


def is_noise(norms: Array, settings: Settings) -> Array:
    """Mark the columns, given by their norms, that are zero or no more than rounding noise.

    Noise lies below every other column by the whole working precision, and is not the majority.
    Columns of many different sizes leave no such gap, and are merely badly scaled.
    """
    ascending = np.sort(norms[norms > 0])
    lower_half = ascending[: len(ascending) // 2 + 1]
    gaps = np.flatnonzero(lower_half[:-1] <= noise_level(settings) * lower_half[1:])
    largest = ascending[gaps[-1]] if gaps.size and settings.rtol is None else 0.0
    return np.asarray(norms <= largest)


def has_noise(matrix: Matrix, settings: Settings) -> bool:
    """Return whether a row or a column is zero or rounding noise."""
    return any(is_noise(column_norms(side), settings).any() for side in (matrix, matrix.T))


def column_scales(tall: Matrix, settings: Settings) -> Array:
    """Return the powers of two that bring the columns near unit length, and zero for noise.

    Columns of much the same length get one common scale, which keeps the singular vectors.
    """
    norms = column_norms(tall)
    scales = np.where(is_noise(norms, settings), 0.0, reciprocal_power(norms))
    if scales.any() and spread(scales) <= _MILD_SPREAD:
        scales[scales > 0] = scales[scales > 0].min()
    return scales


def tall_facts(
    shape: tuple[int, ...], scales: Array, rank: int, condition: float, discarded: float = 0.0
) -> Facts:
    """Return the facts of a matrix whose tall form, M or Mᴴ, had its columns scaled."""
    rows, columns = shape
    if rows >= columns:
        return Facts(Scaling(np.ones(rows), scales), rank, condition, discarded)
    # Weights on the rows would change a least-squares problem, but not a consistent one.
    weights = scales if rank == rows else np.ones(rows)
    return Facts(Scaling(weights, np.ones(columns)), rank, condition, discarded)
