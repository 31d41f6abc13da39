"""Warnings that the rank of a pseudoinverse was a matter of judgement."""

import numpy as np
from scipy.linalg import qr

from codedinv_tasks.solvers.analysis import rank
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics, DirectSolver
from codedinv_tasks.solvers.interface import Array, Matrix, Problem
from codedinv_tasks.solvers.primitives.magnitudes import column_norms, spread
from codedinv_tasks.solvers.primitives.products import gaussian, times
from codedinv_tasks.solvers.primitives.singular_values import decompose
from codedinv_tasks.solvers.scaling.balancing import weighted_norms

_TINY = 1e-5
"""Relative to the largest, the singular values that entries rounded to a few digits can make."""
_WIDE_GAP = 1e3
_ABRUPT = 100.0
"""How many times wider than the step before it a gap must be. A steady decay has no such gap."""
_DENSE_WIDTHS = (32, 128, 512)
_SPARSE_WIDTHS = (12,)
"""How many of the smallest singular values are estimated, in turn, where no SVD was made."""


def warning(problem: Problem, solver: DirectSolver | None) -> str | None:
    """Return what the user should know about the rank. An iteration passes no solver."""
    if not problem.settings.pseudo or problem.settings.fixes_rank:
        return None
    found = solver and _about_singular_values(problem, solver)
    return found or _about_small_lines(problem, solver.diagnostics if solver else None)


def _about_singular_values(problem: Problem, solver: DirectSolver) -> str | None:
    """Warn of values below a wide gap that count as rank, or of a cut where there is no gap."""
    found, full = solver.diagnostics, min(problem.matrix.shape)
    values, count, gap = found.singular_values, 0, 1.0
    if values is not None:
        count, gap = _tail(values[: found.rank], values[0])
    elif found.rank == full and found.condition * _TINY > 1:
        count, gap = _estimated_tail(problem, solver)
    if count:
        last = "singular value is" if count == 1 else f"{count} singular values are"
        return (
            f"The rank was taken as {found.rank}, but the last {last} {gap:.0e} times smaller "
            "than the others, with the units scaled out. Rounded entries, as in a text file, "
            "leave such noise, which then dominates the answer. To drop it, pass "
            f"rank={found.rank - count}. If it is data, pass rank={found.rank}."
        )
    if not found.gapless or values is None:
        return None
    advice, values = "Choose it with rtol or `rank`.", values[values > 0]
    if count := _tail(values, values[0])[0]:
        advice = f"With the units scaled out they do have a gap: pass rank={len(values) - count}."
    return (
        f"The rank was cut to {found.rank} of {full} where the singular values show no gap, so "
        f"the answer depends on the cutoff. {advice}"
    )


def _tail(values: Array, largest: float) -> tuple[int, float]:
    """Return how many of these descending values are tiny and lie below a wide gap, and the gap.

    A gap right after the first value does not count: a large common mean makes one.
    """
    steps = values[:-1] / values[1:]
    wide = steps[1:] >= np.maximum(_WIDE_GAP, _ABRUPT * steps[:-1])
    gaps = np.where(wide & (values[2:] <= _TINY * largest), steps[1:], 0.0)
    return (len(gaps) - int(gaps.argmax()), float(gaps.max())) if gaps.any() else (0, 1.0)


def _estimated_tail(problem: Problem, solver: DirectSolver) -> tuple[int, float]:
    """Return the `_tail` of the scaled matrix K, which has full rank, without an SVD of it.

    For Gaussian columns Z, the span of K⁺Z is close to that of the last right singular vectors.
    The singular values of K on that span are upper bounds that show a wide gap, if a little
    narrower than it is.
    """
    matrix, found = problem.matrix, solver.diagnostics
    rows, columns = found.scaling.rows[:, None], found.scaling.columns[:, None]
    for width in _DENSE_WIDTHS if isinstance(matrix, np.ndarray) else _SPARSE_WIDTHS:
        probes = gaussian(len(rows), min(width, found.rank), matrix.dtype, stream=11)
        block = solver.solve(probes / rows, problem.checkpoint).values / columns
        basis = qr(block, mode="economic", check_finite=False)[0]
        if not np.isfinite(basis).all():
            break
        values = decompose(rows * times(matrix, columns * basis))[1]
        largest = values[-1] * found.condition
        count, gap = _tail(values, largest)
        if count and gap > rank.MARGIN * _spread_of_long_side(matrix, found):
            return count, gap
        # More values are needed only while those found could all be noise.
        if count or width >= found.rank or values[2] > _TINY * largest:
            break
    return 0, 1.0


def _spread_of_long_side(matrix: Matrix, found: Diagnostics) -> float:
    """Return how widely the rows of a tall K, or the columns of a wide one, differ in length.

    A least-squares solver cannot scale them, so a gap that is no wider may come from their units.
    """
    rows, columns = found.scaling.rows, found.scaling.columns
    if found.is_tall:
        return spread(rows * weighted_norms(matrix.T, columns))
    return spread(columns * weighted_norms(matrix, rows))


def _about_small_lines(problem: Problem, diagnostics: Diagnostics | None) -> str | None:
    """Warn of rows or columns that are as small as rounding errors, whether dropped or kept."""
    matrix, settings = problem.matrix, problem.settings
    complete = diagnostics is not None and diagnostics.rank == min(matrix.shape)
    if diagnostics and complete:
        units = spread(diagnostics.scaling.rows) * spread(diagnostics.scaling.columns)
        if diagnostics.condition * units * rank.MARGIN * rank.DOUBLE_NOISE < 1:
            return None
    sides = [(side, column_norms(side)) for side in (matrix, matrix.T)]
    if not complete and any(
        norms[rank.is_noise(side, norms, settings)].any() for side, norms in sides
    ):
        return (
            "Some rows or columns are far smaller than all the others and look like rounding "
            "errors, so they do not count as rank. If they are data, rescale them or pass rtol=0."
        )
    if any(rank.has_minute_columns(side, norms) for side, norms in sides):
        return (
            "Some rows or columns are as small as the rounding errors of all the others, and were "
            "taken for data in small units. If they are, rescale them or pass rtol=0. If they "
            "are noise, remove them or pass a larger rtol."
        )
    return None
