"""Which result panels a worker solves together, in one pass over the factors.

A pass delivers nothing until it ends, so narrow passes save results sooner, lose less in a death,
and let one pass's results travel while the next is solved. But each pass reads the factors again,
unless the worker has kept them. So a pass is the narrowest that is efficient, and whose arithmetic
lasts as long as its reading.
"""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from codedinv_tasks.solvers.analysis import rates
from codedinv_tasks.solvers.distributed_dense.plan import RESULT_WIDTH, FactorPlan
from codedinv_tasks.store.records import JobSpec

_LEAST_COLUMNS = 384
"""Products with fewer columns are markedly slower."""
_MOST_COLUMNS = 4096
"""Products with more columns are no faster."""
_PASSES_A_WORKER = 8
"""Enough that one pass is about a fifteenth of a whole inverse, its factorisation included."""
_MOVES = 4
"""How often a solved column is copied outside the sweeps: to scale, check, reorder and send it."""


class PassSizes:
    """Sizes the passes of a worker that can expect `share` columns in all."""

    def __init__(self, spec: JobSpec, plan: FactorPlan, share: int) -> None:
        self._plan, work = plan, spec.work
        widest = max(map(spec.width, spec.panels))
        self.panel_columns = widest if work.solves is None else min(widest, RESULT_WIDTH)
        """The most columns that are solved for one result panel."""
        self.panel_bytes = self.panel_columns * _column_bytes(spec, plan)
        """What a pass holds for each of its panels."""
        self.costs = panel_costs(spec, plan)
        columns = min(max(share // _PASSES_A_WORKER, _LEAST_COLUMNS), _MOST_COLUMNS)
        if not plan.is_square:
            # Each column of a tall matrix's pseudoinverse needs its own row alone, so a wider pass
            # would save nothing. Other right-hand sides need all the rows.
            columns = 0 if solves_transposed(spec) and spec.rhs is None else _MOST_COLUMNS
        self._usual_panels = max(1, round(columns / self.panel_columns))
        self.passes = share / (self._usual_panels * widest)
        """How many passes the worker can expect to make."""

    def choose(
        self, dealt: Sequence[int], memory: int, held: int, room: int, flops_a_byte: float
    ) -> tuple[int, ...]:
        """Return the first few of the `dealt` panels, for a pass within `memory` bytes.

        `held` bytes of the log are in memory now, and there is `room` to keep so many.
        """
        plan, passes = self._plan, max(1, round(len(dealt) / self._usual_panels))
        count = -(-len(dealt) // passes)
        if passes == 2 and room:
            count = -(-2 * len(dealt) // 3)  # Nothing hides the last pass's results on a slow link.
        if plan.is_square and dealt:
            flops = list(accumulate(self.costs[panel] for panel in dealt))
            later_bytes = plan.height**2 * plan.itemsize * max(0.0, 1 - room / plan.log_bytes)
            first_bytes = max(later_bytes, plan.log_bytes - held)
            count = min(max(count, bisect_left(flops, first_bytes * flops_a_byte)), len(dealt))
            mostly_reads = 2 * (flops[-1] - flops[count - 1]) < later_bytes * flops_a_byte
            if mostly_reads or 3 * (len(dealt) - count) < self._usual_panels:
                count = len(dealt)  # The rest is not worth a pass of its own.
        most = max(1, memory // self.panel_bytes)
        return tuple(dealt[: count if count <= most else _even_part(len(dealt), most)])


def solves_transposed(spec: JobSpec) -> bool:
    """Say whether the matrix to solve with is the transpose of S, the matrix as it is stored."""
    return (spec.matrix.layout == "C") != spec.work.transposed


def panel_costs(spec: JobSpec, plan: FactorPlan) -> list[float]:
    """Return the flops of each result panel.

    The forward sweep for a column of the identity begins at the row that has its 1. Pivoting moves
    that to any row, so that the sweep then takes a third of its full cost on average.
    """
    work, order, costs = spec.work, plan.height, []
    are_units = plan.is_square and spec.rhs is None
    in_order = work.units is None and (plan.method == "cholesky" or solves_transposed(spec))
    halved = plan.method == "cholesky" and (spec.mirror or work.diagonal)
    for panel in spec.panels:
        unit_sweep = (1 - spec.edges[panel] / order) ** 2 if in_order else 1 / 3
        forward = unit_sweep if are_units else 1.0
        sweeps = order**2 * (forward + (forward if halved else 1.0))
        columns = spec.width(panel) * (work.solves or work.count) / work.count
        costs.append(columns * (sweeps + _MOVES * rates.FLOPS_A_BYTE * plan.itemsize * order))
    return costs


def _even_part(count: int, most: int) -> int:
    """Split `count` things evenly into the fewest parts of at most `most`. Return the largest."""
    return -(-count // max(1, -(-count // most)))


def _column_bytes(spec: JobSpec, plan: FactorPlan) -> int:
    """Count what a pass holds for each of its columns."""
    work = spec.work
    if not plan.is_square and spec.rhs is None and work.count > plan.height:
        return 4 * plan.height * plan.itemsize
    copies = 1 + (work.keep is not None) if spec.rhs is None or work.solves else 6
    return copies * max(spec.matrix.shape) * np.dtype(work.dtype).itemsize
