"""What the solvers that stream a log have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from codedinv_tasks._errors import InputError, NotConvergedError
from codedinv_tasks.solvers.distributed_dense.log import Log, Meter, Unsuited
from codedinv_tasks.solvers.distributed_dense.plan import FactorPlan
from codedinv_tasks.solvers.interface import (
    Array,
    CheckedPanel,
    Checkpoint,
    RightHandSides,
    Settings,
    UnitColumns,
)
from codedinv_tasks.solvers.primitives import float_range


@dataclass(frozen=True)
class Task:
    """What is wanted from a log."""

    settings: Settings
    transposed: bool
    """Whether the matrix M to solve with is Sᵀ."""
    mirror_edges: tuple[int, ...] | None = None
    """The edges of the result's panels, if their tops may be mirrored from other panels."""


class StreamedSolver(ABC):
    """Has the methods of `engine.Prepared`, and holds one step of the factors at a time.

    Each call reads the log again, so calls should be few and wide. The meter is their checkpoint.
    """

    def __init__(self, plan: FactorPlan, log: Log, meter: Meter, task: Task) -> None:
        self._plan, self._log, self._meter, self._task = plan, log, meter, task
        least = 2 * plan.height if plan.method == "tsqr" else 0
        self._buffer = np.empty(plan.height * max(plan.width, least), plan.dtype)

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> CheckedPanel:
        """Return M⁺ rhs, checked against the matrix itself."""
        with np.errstate(all="ignore"):
            if isinstance(rhs, UnitColumns):
                return self._solve(rhs)
            return float_range.solve_in_range(self._solve, rhs, self._plan.dtype)

    def diagonal(self, indices: NDArray[np.intp], checkpoint: Checkpoint) -> CheckedPanel:
        """Return the entries (i, i) of M⁺, as one row."""
        return self.entries(indices, indices, checkpoint)

    def entries(
        self, rows: NDArray[np.intp], columns: NDArray[np.intp], checkpoint: Checkpoint
    ) -> CheckedPanel:
        """Return the entries of M⁺ at these pairs, as one row."""
        size = self._plan.edges[-1] if self._task.transposed else self._plan.height
        distinct, places = np.unique(columns, return_inverse=True)
        panel = self.solve(UnitColumns(size, distinct), checkpoint)
        return replace(panel, values=panel.values[rows, places][None], symmetry=None)

    def slogdet(self, checkpoint: Checkpoint) -> CheckedPanel:
        raise InputError("Only a square matrix has a determinant.")

    @abstractmethod
    def _solve(self, rhs: RightHandSides) -> CheckedPanel:
        """Solve for columns of the matrix's own type and of moderate size."""

    def _panel(self, panel: int) -> Array:
        """Fetch a panel of S into the buffer."""
        start, stop = self._plan.span(panel)
        out = self._buffer[: self._plan.height * (stop - start)]
        return self._log.columns(start, out.reshape((-1, stop - start), order="F"))

    def _give_up(self, residual: float) -> NoReturn:
        tol = self._task.settings.tol
        reason = f"its relative residual of {residual:.1e} is " + (
            "not rounding" if tol is None else f"above tol={tol:g}"
        )
        if self._plan.optional:
            raise Unsuited(reason)
        raise NotConvergedError(
            f"The answer of the distributed factorisation failed the check: {reason}. The matrix "
            "may be nearly singular. Raise tol if you gave one, or use workers that can each hold "
            "the whole matrix, which have slower and more stable methods."
        )
