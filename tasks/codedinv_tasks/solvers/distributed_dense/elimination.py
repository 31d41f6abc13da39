"""LU with partial pivoting, and Cholesky, by panels of whole columns.

The matrix is K = R S C. Whoever holds panel k applies steps 0 to k − 1 to it, factorises it and
publishes step k. Rows are swapped only in later panels, so a step never changes, and any panel can
be rebuilt from S and the log.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from codedinv_tasks.solvers.analysis import rates
from codedinv_tasks.solvers.dense.lu import has_grown
from codedinv_tasks.solvers.distributed_dense.log import PANEL, Log, Meter, Unsuited
from codedinv_tasks.solvers.distributed_dense.plan import PROBES, SCALES, FactorPlan
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.blas import (
    divide_by_adjoint,
    overwrite_by_cholesky,
    overwrite_by_lu,
    solve_by_halves,
    subtract_product,
)
from codedinv_tasks.solvers.primitives.layout import row_runs
from codedinv_tasks.solvers.primitives.products import gaussian


class StepPart(IntEnum):
    """The arrays of a step."""

    LOWER = 0
    """L's panel from its diagonal block down."""
    SKETCH = 1
    """For the panel S_k and probes Z: the n rows of S_k Z_k, the rows of S_kᵀ Z, and last the
    panel's diagonal entries of U, or of L for Cholesky, in a column of their own."""
    UPPER = 2
    """U's panel down to its diagonal block. LU only."""
    PIVOTS = 3
    """The row that each of the panel's rows was swapped with. LU only."""


def probes(weights: Array, dtype: np.dtype[Any]) -> Array:
    """Return Gaussian columns with their rows times `weights`, beside the same columns unweighted.

    The weighted ones test the equilibrated system, and the others the user's own, for ``tol=``.
    """
    plain = gaussian(len(weights), PROBES, dtype, stream=1)
    return np.hstack([weights[:, None] * plain, plain])


def swap_rows(columns: Array, start: int, pivots: Array, *, undo: bool = False) -> None:
    """Apply the swaps of the step that begins at row `start` to whole, contiguous columns."""
    if columns.size:
        padded = np.concatenate([np.arange(start, dtype=np.int32), pivots])
        laswp = get_lapack_funcs("laswp", (columns,))
        laswp(
            columns, padded, k1=start, k2=len(padded) - 1, inc=-1 if undo else 1, overwrite_a=True
        )


@dataclass
class _Panel:
    values: Array
    """For Cholesky, only from the diagonal block down."""
    sketch: Array
    applied: int = 0
    """How many steps have been applied to it."""


class Elimination:
    """Holds as many panels as fit in `memory`. The rest are loaded when those are done."""

    def __init__(self, plan: FactorPlan, log: Log, meter: Meter, memory: int) -> None:
        self._plan, self._log, self._meter = plan, log, meter
        self._dtype = plan.dtype
        self._rows, self._columns = (log.read(SCALES, part) for part in (0, 1))
        self._probes = probes(self._rows, self._dtype), probes(self._columns, self._dtype)
        self.memory = memory
        self._held: dict[int, _Panel] = {}
        self._buffer = np.empty(plan.height * plan.width, self._dtype)

    @property
    def started(self) -> Sequence[int]:
        return tuple(self._held)

    def advance(self, steps: Sequence[int]) -> bool:
        """Apply the oldest step that a held panel lacks to all that lack it, or load a panel."""
        room = (self.memory - self._plan.spare_bytes) // self._plan.held_bytes
        wanted = sorted(steps)[:room]
        self._held = held = {step: self._held[step] for step in wanted if step in self._held}
        absent = [step for step in wanted if step not in held]
        if held and self._is_ready(min(held)):
            self._factorise(min(held))
            return True
        oldest = min((panel.applied for panel in held.values()), default=0)
        # A panel that is loaded after others have been updated needs the log from its start again.
        # So panels wait to be loaded until half the room is free, and then catch up together.
        enough = 2 * len(absent) >= room or len(steps) <= room
        if wanted and wanted[0] in held and self._is_urgent(wanted[0]):
            oldest = held[wanted[0]].applied
        elif absent and (oldest == 0 or enough or absent[0] < min(held)):
            is_on_its_way = self._log.expect((step, PANEL) for step in absent[:2])
            if absent[0] == wanted[0] or not is_on_its_way:
                held[absent[0]] = self._load(absent[0])
                return True
        if not held:
            return False
        parts = (StepPart.LOWER, StepPart.PIVOTS)[: 1 + (self._plan.method == "lu")]
        self._log.expect((step, part) for step in range(oldest, max(held)) for part in parts)
        if not self._log.has(oldest):
            return False
        lower, pivots = self._fetch(oldest)
        for step in sorted(step for step, panel in held.items() if panel.applied == oldest):
            self._apply(step, lower, pivots)
            if self._is_ready(step):
                self._factorise(step)  # Everyone waits for it, so it goes before the other updates.
        return True

    def _is_urgent(self, step: int) -> bool:
        """Say whether a panel is one of the next two to be factorised, and can be updated now."""
        return self._log.has(step - 2) and self._log.has(self._held[step].applied)

    def _is_ready(self, step: int) -> bool:
        return self._held[step].applied == step

    def _load(self, step: int) -> _Panel:
        size, (start, stop) = self._plan.height, self._plan.span(step)
        self._meter(self._plan.moving_flops)
        top = start if self._plan.method == "cholesky" else 0
        values = np.empty((size - top, stop - start), self._plan.factor_dtype, order="F")
        whole = self._buffer[: size * (stop - start)].reshape((size, -1), order="F")
        whole = self._log.columns(start, whole if top or whole.dtype != values.dtype else values)
        sketch = np.zeros((size + stop - start, 2 * PROBES + 1), self._dtype, order="F")
        sketch[:size, :-1] = whole @ self._probes[1][start:stop]
        sketch[size:, :-1] = whole.T @ self._probes[0]
        rows, scales = self._rows[top:, None], self._columns[start:stop]
        for slab in row_runs(whole.T):
            np.multiply(whole[top:, slab], rows, out=values[:, slab])
            values[:, slab] *= scales[slab]
        return _Panel(values, sketch)

    def _fetch(self, step: int) -> tuple[Array, Array | None]:
        lower = self._log.read(step, StepPart.LOWER, self._buffer.view(self._plan.factor_dtype))
        return lower, self._log.read(step, StepPart.PIVOTS) if self._plan.method == "lu" else None

    def _apply(self, step: int, lower: Array, pivots: Array | None) -> None:
        panel = self._held[step]
        values, (start, stop) = panel.values, self._plan.span(panel.applied)
        width = stop - start
        if pivots is None:
            below = lower[-len(values) :]
            self._meter(2.0 * below.size * values.shape[1])
            subtract_product(values, below, below[: values.shape[1]], adjoint_right=True)
        else:
            self._meter(2.0 * lower.size * values.shape[1])
            swap_rows(values, start, pivots)
            solve_by_halves(lower[:width], values[start:stop], lower=True, unit=True)
            subtract_product(values[stop:], lower[width:], values[start:stop])
        panel.applied += 1

    def _factorise(self, step: int) -> None:
        panel, (start, stop) = self._held.pop(step), self._plan.span(step)
        values, width = panel.values, stop - start
        lower = values if self._plan.method == "cholesky" else values[start:]
        self._meter(2.0 * lower.size * width + rates.FLOPS_A_BYTE * values.nbytes)
        if self._plan.method == "cholesky":
            _cholesky_panel(lower)
            parts = [lower, panel.sketch]
        else:
            pivots = overwrite_by_lu(lower) + start
            if has_grown(values[:stop], self._plan.height):
                raise Unsuited("the entries of U grow too much")
            parts = [lower, panel.sketch, values[:stop], pivots]
        panel.sketch[-width:, -1] = lower.diagonal()
        self._log.publish(step, parts)


def _cholesky_panel(lower: Array) -> None:
    triangle, below = np.vsplit(lower, [lower.shape[1]])
    triangle[:] = np.tril(triangle)
    if not (overwrite_by_cholesky(triangle) and np.isfinite(triangle).all()):
        raise Unsuited("it is not positive definite")
    divide_by_adjoint(below, triangle)
