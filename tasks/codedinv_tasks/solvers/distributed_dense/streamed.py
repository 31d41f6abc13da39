"""What the solvers that read a log step by step have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from codedinv_tasks._errors import InputError, NotConvergedError
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.checks.probes import Probes, StreamedMatrix
from codedinv_tasks.solvers.checks.residual_check import ResidualCheck
from codedinv_tasks.solvers.distributed_dense.log import Log, Meter, Unsuited
from codedinv_tasks.solvers.distributed_dense.plan import FactorPlan
from codedinv_tasks.solvers.interface import (
    Array,
    CheckedPanel,
    Checkpoint,
    Problem,
    RightHandSides,
    Settings,
    Solution,
    UnitColumns,
)
from codedinv_tasks.solvers.primitives import float_range
from codedinv_tasks.solvers.primitives.products import times


@dataclass(frozen=True)
class Task:
    """What is wanted from a log."""

    settings: Settings
    transposed: bool
    """Whether the matrix M to solve with is Sᵀ."""
    mirror_edges: tuple[int, ...] | None = None
    """The edges of the result's panels, if a panel's rows above its diagonal block may be left
    out, because the orchestrator can copy them from the other triangle."""


class StreamedSolver(ABC):
    """Has the methods of `engine.Prepared`, and holds one step of the factors at a time.

    Each call reads the log again, so calls should be few and wide. Work that is no longer wanted
    is stopped by the `meter`, which is called before each operation.
    """

    def __init__(self, plan: FactorPlan, log: Log, meter: Meter, task: Task) -> None:
        self._plan, self._log, self._meter, self._task = plan, log, meter, task
        least = 2 * plan.height if plan.method == "tsqr" else 0
        self._buffer = np.empty(plan.height * max(plan.width, least), plan.dtype)
        shape = (plan.edges[-1], plan.height) if task.transposed else (plan.height, plan.edges[-1])
        matrix = StreamedMatrix(shape, plan.dtype, self._times, self._probes)
        self._problem = Problem(matrix, task.settings, columns=0, threads=1, memory=2**62)

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> CheckedPanel:
        """Return M⁺ rhs, checked against the matrix itself."""
        try:
            with np.errstate(all="ignore"):
                return float_range.solve_in_range(self._solve, rhs, self._plan.dtype)
        except NotConvergedError as error:
            # Double precision, or the methods of a single worker, are slower and more stable.
            if self._plan.optional or self._plan.precision == "mixed":
                raise Unsuited(str(error)) from error
            raise

    def diagonal(self, indices: NDArray[np.intp], checkpoint: Checkpoint) -> CheckedPanel:
        """Return the entries (i, i) of M⁺, as one row."""
        return self.entries(indices, indices, checkpoint)

    def entries(
        self, rows: NDArray[np.intp], columns: NDArray[np.intp], checkpoint: Checkpoint
    ) -> CheckedPanel:
        """Return the entries of M⁺ at these pairs, as one row."""
        distinct, places = np.unique(columns, return_inverse=True)
        panel = self.solve(UnitColumns(self._problem.matrix.shape[0], distinct), checkpoint)
        return replace(panel, values=panel.values[rows, places][None], symmetry=None)

    def slogdet(self, checkpoint: Checkpoint) -> CheckedPanel:
        raise InputError("Only a square matrix has a determinant.")

    @abstractmethod
    def _solve(self, rhs: RightHandSides) -> CheckedPanel:
        """Solve and check columns of the matrix's own type and of moderate size."""

    @abstractmethod
    def _substitute(self, rhs: RightHandSides) -> Array:
        """Return M⁺ rhs, unchecked."""

    @abstractmethod
    def _probes(self) -> Probes:
        """Return the probes for the check, whose products with S the complete log holds."""

    @abstractmethod
    def _diagnostics(self) -> Diagnostics:
        """Return what the check must know of the factors."""

    @cached_property
    def check(self) -> ResidualCheck:
        return ResidualCheck(
            self._problem,
            "direct",
            lambda rhs, checkpoint: Solution(self._substitute(rhs)),
            self._diagnostics(),
        )

    def _checked(self, rhs: RightHandSides, values: Array) -> CheckedPanel:
        """Check a solution, and refine it in place if need be."""
        residual = self.check.accept_refined(rhs, Solution(values), self._problem.checkpoint)
        return CheckedPanel(values, "direct", residual, 0, self._plan.height)

    def _times(self, columns: Array) -> Array:
        """Return M times some columns, which reads all of S."""
        product = np.zeros((self._problem.matrix.shape[0], columns.shape[1]), columns.dtype, "F")
        for number in range(self._plan.panels):
            span, panel = slice(*self._plan.span(number)), self._panel(number, columns.shape[1])
            if self._task.transposed:
                product[span] = times(panel.T, columns)
            else:
                product += times(panel, columns[span])
        return product

    def _panel(self, panel: int, columns: int = 0) -> Array:
        """Fetch a panel of S into the buffer, in order to multiply so many `columns` by it."""
        start, stop = self._plan.span(panel)
        self._meter(self._plan.moving_flops + self._plan.panel_bytes * columns / 4)
        out = self._buffer[: self._plan.height * (stop - start)]
        return self._log.columns(start, out.reshape((-1, stop - start), order="F"))
