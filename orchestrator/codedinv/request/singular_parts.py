"""Say where a matrix is singular, if an empty row, an empty column or an island is to blame.

An island is a connected component of the matrix's graph, such as a part of a grid that has no line
to the rest. It is singular if nothing grounds it, and then its rows or its columns sum to zero.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from codedinv.labels.labelled import Axis, Labelled
from codedinv_tasks._errors import SingularMatrixError
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.scaling.equilibration import by_largest_entries

_MOST_DENSE_ENTRIES = 4_000_000
_ROUNDING = 1e-14
_SMALL_ISLAND, _MOST_ISLANDS = 100, 2000
"""The rank is computed of islands up to this size, and of no more of them than this."""
_SHOWN = 6


def located(error: SingularMatrixError, table: Labelled) -> SingularMatrixError:
    """Return an error that also names the place, by label if there are any; or else the same."""
    values = table.values
    if not sparse.issparse(values) and values.size > _MOST_DENSE_ENTRIES:
        return error
    matrix = sparse.csc_array(values.astype(np.result_type(values.dtype, np.float64)))
    sizes = abs(matrix)
    for kind, axis, totals in (
        ("row", table.rows, sizes.sum(1)),
        ("column", table.columns, sizes.sum(0)),
    ):
        if len(empty := np.flatnonzero(totals == 0)):
            return SingularMatrixError(f"{error} It has only zeros in {_named(kind, empty, axis)}.")
    if not len(island := _singular_island(matrix)):
        return error
    return SingularMatrixError(
        f"{error} It has an island that is singular by itself: no entry joins "
        f"{_named('row', island, table.rows)} to the rest."
    )


def _singular_island(matrix: sparse.csc_array) -> Array:
    """Return the rows of the smallest island that is plainly singular, which may be none."""
    count, island_of = connected_components(matrix != 0, connection="weak")
    orders, floating = np.bincount(island_of), np.zeros(count, bool)
    for axis in (0, 1):
        grounded = abs(matrix.sum(axis)) > _ROUNDING * abs(matrix).sum(axis)
        floating |= np.bincount(island_of, grounded) == 0
    small = np.flatnonzero((orders > 1) & (orders <= _SMALL_ISLAND))[:_MOST_ISLANDS]
    for island in sorted({*np.flatnonzero(floating), *small}, key=orders.take) if count > 1 else ():
        rows = np.flatnonzero(island_of == island)
        if floating[island]:
            return rows
        block = by_largest_entries(matrix[:, rows][rows].toarray()).matrix
        if np.linalg.cond(block) * _ROUNDING > 1:
            return rows
    return np.empty(0, np.intp)


def _named(kind: str, positions: Array, axis: Axis | None) -> str:
    names = [f"{axis.labels[i]!r:.60}" if axis else str(i) for i in positions[:_SHOWN]]
    more = f" and {len(positions) - _SHOWN:,} more" if len(positions) > _SHOWN else ""
    plural, origin = "s" * (len(positions) > 1), "" if axis else " (counting from 0)"
    return f"{kind}{plural} {', '.join(names)}{more}{origin}"
