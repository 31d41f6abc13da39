"""Columns of a sparse inverse, many to one solve.

Columns that have no row in common can be read off their sum, as Curtis, Powell and Reid do for a
Jacobian. A block-diagonal matrix needs only as many solves as its largest block has columns.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from codedinv_tasks.solvers.interface import Array, CheckedPanel
from codedinv_tasks.solvers.scaling.diagonals import Scaling

_BATCH_ENTRIES = 2**22
_DOMINANCE = 256.0
"""Columns that share a solve share an error, relative to the largest of them. So a column that is
this many times smaller than that one is solved for again."""
_WIDEST_SPREAD = 1e100


def is_worthwhile(scaling: Scaling, columns: Array, groups: Array) -> bool:
    """Say whether some columns share a group, and can be added without underflow."""
    shared = np.count_nonzero(np.diff(columns)) > np.count_nonzero(np.diff(groups))
    return bool(shared and scaling.rows.max() / _WIDEST_SPREAD < scaling.rows.min())


def entries(
    solve: Callable[[Array], CheckedPanel],
    scaling: Scaling,
    rows: Array,
    columns: Array,
    groups: Array,
) -> CheckedPanel:
    """Return entries of M⁻¹, as one row.

    They are sorted by group, and each column's are together. The columns of a group must have no
    nonzero row in common.
    """
    order = len(scaling.rows)
    starts = np.flatnonzero(np.diff(columns, prepend=-1))
    lengths = np.diff(starts, append=len(columns))
    pending = np.arange(len(starts))
    values, residual = np.empty(0), 0.0
    while len(pending):
        slots = np.unique(groups[starts[pending]], return_inverse=True)[1]
        batch = pending[slots < max(1, _BATCH_ENTRIES // order)]
        slots, units, counts = slots[: len(batch)], columns[starts[batch]], lengths[batch]
        # In the equilibrated matrix, every column of a sum then has the weight 1.
        rhs = np.zeros((order, slots[-1] + 1), order="F")
        rhs[units, slots] = 1 / scaling.rows[units]
        panel = solve(rhs)

        firsts = np.cumsum(counts) - counts
        places = np.repeat(starts[batch] - firsts, counts) + np.arange(counts.sum())
        found = panel.values[rows[places], np.repeat(slots, counts)]
        if not len(values):
            values = np.empty(len(rows), found.dtype)
        values[places] = found * np.repeat(scaling.rows[units], counts)
        residual = max(residual, panel.residual)

        sizes = np.maximum.reduceat(np.abs(found) / scaling.columns[rows[places]], firsts)
        largest = np.maximum.reduceat(sizes, np.flatnonzero(np.diff(slots, prepend=-1)))
        pending = np.concatenate(
            [batch[sizes < largest[slots] / _DOMINANCE], pending[len(batch) :]]
        )
    return replace(panel, values=values[None], residual=residual, symmetry=None)
