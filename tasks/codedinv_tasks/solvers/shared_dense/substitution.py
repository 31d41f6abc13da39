"""Forward and back substitution with an LU or a Cholesky factor that is read a step at a time."""

from collections.abc import Callable
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from codedinv_tasks.solvers.dense.lu import positions_after
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.blas import solve_by_halves, subtract_product
from codedinv_tasks.solvers.shared_dense.elimination import Part, swap_rows
from codedinv_tasks.solvers.shared_dense.log import FLOPS_A_BYTE, Log, Meter
from codedinv_tasks.solvers.shared_dense.plan import FactorPlan

DENSE = -1
"""The first step of a column that is not one of the identity's."""


class Substitution:
    """Solves with K, or with Kᴴ if `adjoint`, in place on columns in Fortran order."""

    def __init__(
        self, plan: FactorPlan, log: Log, meter: Meter, buffer: Array, *, adjoint: bool
    ) -> None:
        self._plan, self._log, self._meter, self._buffer = plan, log, meter, buffer
        self._pivoted = plan.method == "lu"
        self._adjoint = adjoint and self._pivoted
        steps = range(plan.steps if self._pivoted else 0)
        self.pivots = [log.read(step, Part.PIVOTS) for step in steps]

    def unit_rows(self, indices: NDArray[np.intp]) -> NDArray[np.intp]:
        """Return the row in which to put the 1 of each of these columns of the identity."""
        if self._adjoint or not self._pivoted:
            return indices
        return positions_after(np.concatenate(self.pivots))[indices]

    def solve(self, columns: Array) -> Array:
        """Return the solution for dense columns, which are left alone."""
        work = np.array(columns, self._buffer.dtype, order="F")
        self.forward(work, np.full(work.shape[1], DENSE))
        self.backward(work)
        return work

    def forward(self, work: Array, firsts: NDArray[np.intp]) -> None:
        """Do the first sweep. Column j is zero before step ``firsts[j]``, and those ascend."""
        edges = self._plan.edges
        groups, done = [], 0
        for first, members in groupby(np.maximum(firsts, 0).tolist()):
            groups.append((edges[first], slice(done, done := done + len(list(members)))))
        for step in range(max(0, firsts[0]), self._plan.steps):
            start, stop = self._plan.span(step)
            active = work[:, : np.searchsorted(firsts, step, "right")]
            if self._adjoint:
                upper = self._read(step, Part.UPPER, active)
                for top, group in groups:
                    if top < start:
                        target, known = work[start:stop, group], work[top:start, group]
                        subtract_product(target, upper[top:start], known, adjoint_left=True)
                solve_by_halves(upper[start:], active[start:stop], lower=False, adjoint=True)
                continue
            lower, width = self._read(step, Part.LOWER, active), stop - start
            if self._pivoted:
                swap_rows(work[:, : np.searchsorted(firsts, step)], start, self.pivots[step])
            solve_by_halves(lower[:width], active[start:stop], lower=True, unit=self._pivoted)
            subtract_product(active[stop:], lower[width:], active[start:stop])

    def backward(self, work: Array, wanted: Callable[[int], slice] | None = None) -> None:
        """Do the second sweep. For Cholesky, `wanted` may name the columns to take at each step."""
        for step in reversed(range(self._plan.steps)):
            start, stop = self._plan.span(step)
            active = work[:, wanted(step)] if wanted else work
            if not active.size:
                continue
            block, width = active[start:stop], stop - start
            if self._pivoted and not self._adjoint:
                upper = self._read(step, Part.UPPER, active)
                solve_by_halves(upper[start:], block, lower=False)
                subtract_product(active[:start], upper[:start], block)
                continue
            lower = self._read(step, Part.LOWER, active)
            subtract_product(block, lower[width:], active[stop:], adjoint_left=True)
            solve_by_halves(lower[:width], block, lower=True, unit=self._pivoted, adjoint=True)
            if self._pivoted:
                swap_rows(active, start, self.pivots[step], undo=True)

    def _read(self, step: int, part: Part, active: Array) -> Array:
        start, stop = self._plan.span(step)
        entries = (stop - start) * (stop if part is Part.UPPER else self._plan.height - start)
        self._meter(entries * (2.0 * active.shape[1] + FLOPS_A_BYTE * active.itemsize))
        return self._log.read(step, part, self._buffer)
