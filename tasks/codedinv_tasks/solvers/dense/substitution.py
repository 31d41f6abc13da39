"""Forward substitution that skips the leading zeros of identity columns."""

import numpy as np
from numpy.typing import NDArray

from codedinv_tasks.solvers.interface import Array, RightHandSides, UnitColumns
from codedinv_tasks.solvers.primitives.blas import solve_triangle, subtract_product

_STEP = 192


def solve_factors(
    factors: Array,
    positions: NDArray[np.intp] | None,
    rhs: RightHandSides,
    row_scale: Array | None,
    column_scale: Array | None,
) -> Array:
    """Return diag(column_scale) K⁻¹ diag(row_scale) rhs from the factors of K.

    With `positions`, `factors` holds a unit L and a U such that row i of K is row
    ``positions[i]`` of L U. Without, it holds the L of K = L Lᴴ.
    """
    pivoted = positions is not None
    work = np.zeros(rhs.shape, factors.dtype, order="F")
    places = None
    if isinstance(rhs, UnitColumns):
        starts = rhs.indices if positions is None else positions[rhs.indices]
        order = np.argsort(starts)
        places = np.argsort(order)
        work[starts, places] = 1.0 if row_scale is None else row_scale[rhs.indices]
        _descend(factors, work, starts[order], unit=pivoted)
    else:
        rows = slice(None) if positions is None else positions
        work[rows] = rhs if row_scale is None else row_scale[:, None] * rhs
        solve_triangle(factors, work, lower=True, unit=pivoted)
    solve_triangle(factors, work, lower=not pivoted, adjoint=not pivoted)
    if places is not None:
        reorder(work, places.tolist())
    if column_scale is not None and (column_scale != 1).any():
        work *= column_scale[:, None]
    return work


def reorder(work: Array, sources: list[int]) -> None:
    """Replace `work` by ``work[:, sources]`` without a second panel, one cycle at a time."""
    for start in range(len(sources)):
        if sources[start] != start:
            held, column = work[:, start].copy(), start
            while (source := sources[column]) != start:
                work[:, column], sources[column] = work[:, source], column
                column = source
            work[:, column], sources[column] = held, column


def _descend(lower: Array, work: Array, starts: NDArray[np.intp], *, unit: bool) -> None:
    """Replace `work` by L⁻¹ work, where column j is zero above the ascending ``starts[j]``.

    A column joins the sweep at its first nonzero, which saves two thirds of the work on average.
    """
    size = len(lower)
    for top in range(int(starts[0]), size, _STEP):
        bottom = min(top + _STEP, size)
        active = work[:, : np.searchsorted(starts, bottom)]
        solve_triangle(lower[top:bottom, top:bottom], active[top:bottom], lower=True, unit=unit)
        if bottom < size:
            subtract_product(active[bottom:], lower[bottom:, top:bottom], active[top:bottom])
