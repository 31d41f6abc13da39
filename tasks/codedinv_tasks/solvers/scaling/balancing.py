"""Scale the rows and columns of a matrix of any shape to equal lengths, without copying it.

The scaling K = R M C whose rows, and whose columns, are all equally long does not depend on the
units of M. It maximises mean(log r) + mean(log c) − log ‖K‖_F. Sinkhorn's sweeps climb towards it,
but slowly on a sparse matrix. So a few sweeps are made from each of a few starts, and the best
result is taken.

For a nearly triangular matrix the objective also rewards scales that shrink the blocks off the
diagonal below rounding level, although the solution depends on them. The scaling by geometric
means shrinks no entry in that way, so it is also preferred where its scales are no more spread.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csc_array, diags_array

from codedinv_tasks.solvers.interface import Array, Matrix
from codedinv_tasks.solvers.primitives.magnitudes import (
    column_norms,
    frobenius_norm,
    reciprocal_power,
    reciprocals,
    spread,
)
from codedinv_tasks.solvers.scaling import equilibration
from codedinv_tasks.solvers.scaling.diagonals import Scaling

MILD_SPREAD = 16.0
"""Lengths within this factor of each other are left as they are."""

_WILD_SPREAD = 1e3
_SWEEPS = 6
_SLAB_ENTRIES = 1 << 18
_LARGEST_DENSE_PATTERN = 1 << 24


@dataclass(frozen=True, order=True)
class _Swept:
    """Row scales, ordered by the objective that they reach."""

    objective: float
    spread: float = field(compare=False)
    """The spread of the row scales times the spread of the column scales."""
    rows: Array = field(compare=False)


def balance(matrix: Matrix, live: Scaling | None = None) -> Scaling:
    """Return the powers of two that make the rows alike in length, and the columns about 1.

    Rows and columns that have a zero in `live` are left out, and keep it.
    """
    live = live or Scaling(*map(np.ones, matrix.shape))
    rows, columns = np.sign(live.rows), np.sign(live.columns)
    widths, heights = (
        weighted_norms(matrix.T, columns) * rows,
        weighted_norms(matrix, rows) * columns,
    )
    if max(spread(widths), spread(heights)) > MILD_SPREAD:
        starts = [rows, reciprocals(widths)] if spread(widths) > MILD_SPREAD else [rows]
        best = max(_sweep(matrix, start, columns) for start in starts)
        if max(spread(widths), spread(heights)) > _WILD_SPREAD and _has_pattern(matrix):
            shifts = equilibration.geometric_column_scales(scaled(matrix, Scaling(rows, columns)))
            start = rows * reciprocals(weighted_norms(matrix.T, shifts * columns))
            geometric = _sweep(matrix, start, columns)
            if geometric > best or geometric.spread <= best.spread:
                best = geometric
        rows = rows * levelled(unit_scales(reciprocals(best.rows)), 1.0)
        heights = weighted_norms(matrix, rows) * columns
    return Scaling(rows, columns * unit_scales(heights))


def unit_scales(lengths: Array) -> Array:
    """Return the powers of two that bring the lengths near 1; a common one if they are alike."""
    return levelled(np.where(lengths > 0, reciprocal_power(lengths), 0.0))


def levelled(scales: Array, common: float | None = None) -> Array:
    """Replace zeros by the least scale, and all scales by a `common` one if they are alike."""
    least = scales[scales > 0].min() if scales.any() else 1.0
    if spread(scales) <= MILD_SPREAD:
        return np.full(len(scales), common or least)
    return np.asarray(np.where(scales > 0, scales, least))


def weighted_norms(matrix: Matrix, weights: Array) -> Array:
    """Return the lengths of the columns of diag(weights) M."""
    if isinstance(matrix, np.ndarray):
        width = max(1, _SLAB_ENTRIES // len(weights))
        slabs = (matrix[:, start : start + width] for start in range(0, matrix.shape[1], width))
        return np.concatenate([column_norms(weights[:, None] * slab) for slab in slabs])
    listed = matrix.tocoo(copy=False)
    sizes = np.abs(listed.data) * weights[listed.row]
    if sizes.max(initial=0.0) < 1e140 and sizes.min(initial=1.0, where=sizes > 0) > 1e-140:
        return np.asarray(np.sqrt(np.bincount(listed.col, sizes * sizes, matrix.shape[1])), float)
    return column_norms(csc_array((sizes, listed.coords), matrix.shape))


def scaled_norm(matrix: Matrix, scaling: Scaling) -> float:
    """Return ‖R M C‖_F."""
    return frobenius_norm(weighted_norms(matrix, scaling.rows) * scaling.columns)


def scaled(matrix: Matrix, scaling: Scaling) -> Matrix:
    """Return R M C as a fresh matrix, in Fortran order if dense."""
    if not isinstance(matrix, np.ndarray):
        return csc_array(diags_array(scaling.rows) @ matrix @ diags_array(scaling.columns))
    product: Array = np.multiply(matrix, scaling.columns, order="F")
    product *= scaling.rows[:, None]
    return product


def _has_pattern(matrix: Matrix) -> bool:
    """Return whether the matrix has zeros, which slow the sweeps, and is small enough to copy."""
    if not isinstance(matrix, np.ndarray):
        return True
    return matrix.size <= _LARGEST_DENSE_PATTERN and not matrix.all()


def _sweep(matrix: Matrix, rows: Array, live_columns: Array) -> _Swept:
    """Make a few sweeps from these row scales."""
    for sweep in range(_SWEEPS + 1):
        columns = live_columns * reciprocals(weighted_norms(matrix, rows))
        widths = rows * weighted_norms(matrix.T, columns)
        if sweep == _SWEEPS or spread(widths) <= MILD_SPREAD**0.5:
            break
        rows = rows * reciprocals(widths)
    rows = np.where(widths > 0, rows, 0.0)
    # The columns have unit length, so ‖K‖_F is the same from every start.
    objective = np.log(rows[rows > 0]).mean() + np.log(columns[columns > 0]).mean()
    if not np.isfinite(objective):
        return _Swept(-np.inf, np.inf, rows)
    return _Swept(float(objective), spread(rows) * spread(columns), rows)
