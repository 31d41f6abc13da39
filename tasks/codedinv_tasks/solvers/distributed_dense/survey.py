"""The orchestrator's pass over S, a slab at a time: the scales that every worker must agree on."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, starmap
from typing import TypeAlias

import numpy as np

from codedinv_tasks.solvers.distributed_dense.log import Unsuited
from codedinv_tasks.solvers.distributed_dense.plan import FactorPlan
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.layout import natural_layout, row_runs
from codedinv_tasks.solvers.primitives.magnitudes import (
    column_norms,
    reciprocal_power,
    reciprocal_root,
    widened,
)

Columns: TypeAlias = Callable[[int, int], Array]
"""Gives the columns of S from `start` up to `stop`, in any numeric type."""

_LARGEST_SCALE = 1e100
_LARGEST_SINGLE_SCALE = 1e25


def scales(plan: FactorPlan, columns: Columns) -> tuple[Array, ...]:
    """Return the powers of two for the rows and the columns of S; for a tall Sᵀ, only for the rows.

    Raises
    ------
    Unsuited
        If they are so extreme that products could leave the range of the plan's precision.
    """
    found: tuple[Array, ...]
    with np.errstate(all="ignore"):
        if plan.method == "cholesky":
            blocks = (columns(*span)[slice(*span)] for span in pairwise(plan.edges))
            diagonal = np.concatenate([block.diagonal().real.astype(float) for block in blocks])
            found = (reciprocal_root(diagonal),) * 2
        elif plan.method == "lu":
            found = _by_largest_entries(columns, plan.edges)
        else:
            lengths = np.zeros(plan.height)
            for slab in _slabs(columns, plan.edges):
                lengths = np.hypot(lengths, column_norms(slab.T))
            found = (reciprocal_power(np.minimum(lengths, 2 * _LARGEST_SCALE)),)
    limit = _LARGEST_SINGLE_SCALE if plan.precision == "single" else _LARGEST_SCALE
    if not all(((part > 1 / limit) & (part < limit)).all() for part in found):
        raise Unsuited("its entries are of extreme size")
    return tuple(part.astype(np.finfo(plan.dtype).dtype) for part in found)


def _by_largest_entries(columns: Columns, edges: Sequence[int]) -> tuple[Array, Array]:
    """Bring the largest entry of each row and column into [1/2, 1), the contiguous axis first."""
    if natural_layout(columns(0, min(2, edges[-1])).T) == "F":
        return _by_largest_entries(lambda *rows: columns(0, edges[-1])[slice(*rows)].T, edges)[::-1]
    maxima, chosen = np.zeros(edges[-1]), []
    for slab in _slabs(columns, edges):
        magnitudes = np.abs(slab)
        chosen.append(reciprocal_power(magnitudes.max(axis=0)))
        magnitudes *= chosen[-1]
        np.maximum(maxima, magnitudes.max(axis=1), out=maxima)
    return reciprocal_power(maxima), np.concatenate(chosen)


def _slabs(columns: Columns, edges: Sequence[int]) -> Iterator[Array]:
    """Yield runs of columns that fit in the cache, fetching a panel at a time."""
    for panel in starmap(columns, pairwise(edges)):
        yield from (widened(panel[:, run]) for run in row_runs(panel.T))
