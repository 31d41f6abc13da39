"""Forward and back substitution with an LU or a Cholesky factor that is read a step at a time."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from codedinv_tasks.solvers.distributed_dense.elimination import StepPart, swap_rows
from codedinv_tasks.solvers.distributed_dense.log import Log, Meter
from codedinv_tasks.solvers.distributed_dense.plan import SCALES, FactorPlan
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.blas import solve_by_halves, subtract_product

_NO_UNITS = np.empty(0, np.intp)


class Substitution:
    """Solves with K, or with Kᴴ if `adjoint`, in place on columns in Fortran order.

    The forward sweep takes the steps in their order, so it can follow a log that is being written.
    """

    def __init__(
        self, plan: FactorPlan, log: Log, meter: Meter, buffer: Array, *, adjoint: bool
    ) -> None:
        self._plan, self._log, self._meter = plan, log, meter
        self._buffer = buffer.view(plan.factor_dtype)
        self._pivoted = plan.method == "lu"
        self._adjoint = adjoint and self._pivoted
        self._scales = log.read(SCALES, int(adjoint))
        """R, or C for the adjoint: the scales of the rows of the matrix that is solved with."""
        self._pivots: dict[int, Array] = {}

    def pivots(self, step: int) -> Array:
        if step not in self._pivots:
            self._pivots[step] = self._log.read(step, StepPart.PIVOTS)
        return self._pivots[step]

    def solve(self, columns: Array) -> Array:
        """Return the solution for dense columns, which are left alone."""
        work = np.array(columns, self._buffer.dtype, order="F")
        self.forward(work)
        self.backward(work)
        return work

    def forward(
        self, work: Array, units: NDArray[np.intp] = _NO_UNITS, tops: Array | None = None
    ) -> NDArray[np.intp]:
        """Do the forward sweep. The last columns of `work` are zero, one for each of `units`.

        Those name columns of the identity, which are scaled here as the rows of the matrix are.
        A unit column is zero above its one entry, so it joins the sweep only at the step that has
        that entry's row, or else its row in `tops`. Unit columns are put into `work` in the order
        in which they join, which is returned.
        """
        size, width = self._plan.height, work.shape[1] - len(units)
        groups, order = [(0, slice(width))], []
        rows, origins = units, np.arange(size, dtype=float)[:, None]
        for step in range(self._plan.steps):
            start, stop = self._plan.span(step)
            if self._pivoted and not self._adjoint:
                for columns in (work[:, :width], origins):
                    swap_rows(columns, start, self.pivots(step))
                rows = np.argsort(origins[:, 0], kind="stable")[units]
            begins = rows if tops is None else tops
            joining = np.flatnonzero((start <= begins) & (begins < stop))
            work[rows[joining], width + np.arange(len(joining))] = self._scales[units[joining]]
            order.append(joining)
            groups.append((start, slice(width, width + len(joining))))
            width += len(joining)
            if not width:
                continue
            block = work[start:stop, :width]
            if self._adjoint:
                upper = self._read(range(step, self._plan.steps), StepPart.UPPER)
                for top, group in groups:
                    target, known = work[start:stop, group], work[top:start, group]
                    self._subtract(target, upper[top:start], known, adjoint=True)
                self._divide(upper[start:], block, lower=False, adjoint=True)
            else:
                lower = self._read(range(step, self._plan.steps), StepPart.LOWER)
                self._divide(lower[: len(block)], block, lower=True)
                self._subtract(work[stop:, :width], lower[len(block) :], block)
        return np.concatenate(order)

    def backward(self, work: Array, wanted: Callable[[int], slice] | None = None) -> None:
        """Do the back sweep. For Cholesky, `wanted` may name the columns to take at each step."""
        steps = [
            s for s in reversed(range(self._plan.steps)) if not wanted or work[:, wanted(s)].size
        ]
        for place, step in enumerate(steps):
            start, stop = self._plan.span(step)
            active = work[:, wanted(step)] if wanted else work
            block, width = active[start:stop], stop - start
            if self._pivoted and not self._adjoint:
                upper = self._read(steps[place:], StepPart.UPPER)
                self._divide(upper[start:], block, lower=False)
                self._subtract(active[:start], upper[:start], block)
                continue
            lower = self._read(steps[place:], StepPart.LOWER)
            self._subtract(block, lower[width:], active[stop:], adjoint=True)
            self._divide(lower[:width], block, lower=True, adjoint=True)
            if self._pivoted:
                swap_rows(active, start, self.pivots(step), undo=True)

    def _read(self, steps: Sequence[int], part: StepPart) -> Array:
        """Return a part of the first of these steps, and let the log read ahead in the others."""
        has_swaps = self._pivoted and part is StepPart.LOWER
        parts = (part, StepPart.PIVOTS) if has_swaps else (part,)
        self._log.expect((step, each) for step in steps for each in parts)
        return self._log.read(steps[0], part, self._buffer)

    def _divide(self, triangle: Array, block: Array, *, lower: bool, adjoint: bool = False) -> None:
        self._meter(2.0 * triangle.size * block.shape[1])
        solve_by_halves(triangle, block, lower=lower, unit=lower and self._pivoted, adjoint=adjoint)

    def _subtract(self, target: Array, left: Array, right: Array, *, adjoint: bool = False) -> None:
        """Keep each product short while others may be waiting for a step from this worker."""
        count = target.shape[1] if left.size else 0
        most = max(1, count) if self._log.has(self._plan.steps - 1) else self._plan.width
        for first in range(0, count, most):
            some = slice(first, first + most)
            self._meter(2.0 * left.size * min(most, count - first))
            subtract_product(target[:, some], left, right[:, some], adjoint_left=adjoint)
