"""One worker's part in a distributed factorisation: its steps, and its panels of the result.

Steps always come first. A worker that must wait for one begins the first sweep over its panels.
"""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from codedinv_tasks import _machine, _work
from codedinv_tasks.solvers.distributed_dense import methods
from codedinv_tasks.solvers.distributed_dense.log import FLOPS_A_BYTE, Factoriser
from codedinv_tasks.solvers.distributed_dense.plan import EARLY_COLUMNS, RESULT_WIDTH, FactorPlan
from codedinv_tasks.solvers.distributed_dense.streamed import StreamedSolver, Task
from codedinv_tasks.store.deals import Deals, Pieces
from codedinv_tasks.store.factors import FactorLog
from codedinv_tasks.store.records import JobSpec, Outcome, ReplicaSpec
from codedinv_tasks.store.replicas import Claim
from codedinv_tasks.worker.pace import PaceReporter, Speedometer, Stopped
from codedinv_tasks.worker.replica import Replica, SolvingProcess
from codedinv_tasks.worker.stored_log import StoredLog

_PASS_COLUMNS = 4096
"""Beyond this width, reading the factors again costs next to nothing, and a death loses more."""


class _Withdrawn(Exception):
    """Others have the panels of this pass, or the steps need its memory."""


@dataclass
class _Pass:
    """Panels that are solved together. They are claimed once the log is complete."""

    panels: tuple[int, ...]
    left: int
    """The memory that it leaves to the factorisation."""
    claims: dict[int, Claim] | None = None
    claimed_at: float = 0.0


class DistributedReplica(Replica):
    def __init__(self, process: SolvingProcess, order: ReplicaSpec) -> None:
        super().__init__(process, order)
        self._speedometer = Speedometer()
        self._factoriser: Factoriser | None = None
        """None once the log is complete."""
        self._steps_started: tuple[int, ...] = ()
        self._pass: _Pass | None = None
        self._plan: FactorPlan
        self._reporter: PaceReporter
        self._log: StoredLog
        self._steps = 0

    def summary(self, outcome: Outcome) -> str:
        return f"{outcome}: published {self._steps} steps, and solved {self.columns} columns"

    def _serve(self, spec: JobSpec) -> Outcome:
        assert spec.shared is not None
        assert self._order.method is not None
        plan = self._plan = replace(spec.shared, method=self._order.method)
        store = self._process.store
        self._process.prepared.clear()
        budget = _machine.memory_budget(self._order.neighbours)
        needed = plan.spare_bytes + max(plan.held_bytes, _panel_columns(spec) * _column_bytes(spec))
        if needed > budget:
            raise MemoryError(
                f"It needs {_machine.size_text(needed)} to work on one panel at a time, and may "
                f"use {_machine.size_text(budget)}. Give it more with --memory."
            )
        factors = FactorLog(store, spec.matrix.digest, plan.name, self._process.caches)
        self._persist(factors.refresh)
        self._log = StoredLog(store, spec.matrix, factors, self._persist, self._published)
        deals = Deals(store, spec, self._order.round)
        self._reporter = PaceReporter(
            self._order, deals, factors, self._pace, store.timings.silence
        )
        self._reporter.start()
        try:
            if self._log.has(plan.steps - 1):
                self._persist(self._record.ready)
            else:
                self._factoriser = methods.factoriser(plan, self._log, self._meter_step, budget)
            self._keep_working(spec, budget)
        except Stopped as stop:
            return stop.outcome
        finally:
            self._reporter.close()
            self._factoriser = None  # It refers to this replica, and would keep its panels.

    def _keep_working(self, spec: JobSpec, budget: int) -> NoReturn:
        plan, log = self._plan, replace(self._log, await_step=self._await_step)
        task = Task(
            spec.work.settings,
            transposed=(spec.matrix.layout == "C") != spec.work.transposed,
            mirror_edges=spec.edges if spec.mirror else None,
        )
        room = min(_PASS_COLUMNS, (budget - plan.spare_bytes) // _column_bytes(spec))
        if not plan.is_square and task.transposed and spec.rhs is None:
            room = 0  # Each panel needs its own rows alone, so a wider pass would save nothing.
        width, tried = _panel_columns(spec), set[int]()
        solver, rhs = None, None
        while True:
            self._factorise()
            dealt = [panel for panel in self._reporter.deal.panels if panel not in tried]
            panels = _first_part(dealt, max(1, room // width))
            columns = len(panels) * width
            left = budget - plan.spare_bytes - columns * _column_bytes(spec)
            # Fetching a user's right-hand sides would keep the steps waiting.
            early = plan.is_square and spec.rhs is None and columns >= EARLY_COLUMNS
            early &= 2 * left >= budget  # The allocator needs slack for two kinds of work at once.
            if not panels or (self._factoriser and not (early and self._steps_fit(left))):
                self._await_news()
                tried.clear()
                continue
            self._pass = current = _Pass(panels, left)
            self._leave_to_steps(left)
            _machine.return_freed_memory()  # The pass takes the room of panels that are done.
            with contextlib.suppress(_Withdrawn):
                self._tend_pass()
                rhs = self._right_hand_sides(spec) if rhs is None else rhs
                solver = solver or methods.solver(plan, log, self._meter_pass, task)
                self._solve_pass(spec, solver, rhs, current)
            tried.update(() if current.claims is None else panels)
            self._pass = None
            self._leave_to_steps(budget)

    def _factorise(self) -> None:
        """Do all that can be done now towards the steps that are dealt."""
        self._reporter.check()
        while self._factoriser:
            if self._log.has(self._plan.steps - 1):
                self._factoriser, self._steps_started = None, ()
                self._persist(self._record.ready)
            elif not self._factoriser.advance(self._steps_dealt()):
                return

    def _steps_dealt(self) -> list[int]:
        return [step for step in self._reporter.deal.steps if not self._log.has(step)]

    def _steps_fit(self, memory: int) -> bool:
        panels = max(1, len(self._steps_dealt()))
        return self._plan.spare_bytes + panels * self._plan.held_bytes <= memory

    def _leave_to_steps(self, memory: int) -> None:
        if self._factoriser:
            self._factoriser.memory = memory

    def _solve_pass(
        self, spec: JobSpec, solver: StreamedSolver, rhs: _work.ColumnSource | int, current: _Pass
    ) -> None:
        panels = tuple(current.claims or current.panels)
        spans = [spec.span(panel) for panel in panels]
        solved = _work.solve_together(spec.work, solver, rhs, spans, self._reporter.check)
        while current.claims is None:
            self._await_step(self._plan.steps - 1)
        seconds = (time.monotonic() - current.claimed_at) / len(panels)
        for panel, columns in zip(panels, solved, strict=True):
            if claim := current.claims.get(panel):
                self._speedometer.begin(2 * FLOPS_A_BYTE * columns.values.nbytes)
                self._send(spec, claim, columns, seconds)
                self.columns += spec.width(panel)

    def _meter_step(self, flops: float) -> None:
        assert self._factoriser is not None
        self._reporter.check()
        self._steps_started = tuple(self._factoriser.started)
        self._speedometer.begin(flops)

    def _meter_pass(self, flops: float) -> None:
        self._tend_pass()
        self._speedometer.begin(flops)

    def _tend_pass(self) -> None:
        """Put the steps first. Then give the pass up if need be, or claim it if it is time."""
        assert self._pass is not None
        self._factorise()
        current, dealt = self._pass, set(self._reporter.deal.panels)
        if current.claims is not None:
            if dealt.isdisjoint(current.panels):
                raise _Withdrawn
        elif not dealt.issuperset(current.panels):
            raise _Withdrawn  # It has had only spare time, so little is lost.
        elif self._factoriser is None:
            self._claim_pass(current)
        elif not self._steps_fit(current.left):
            raise _Withdrawn

    def _claim_pass(self, current: _Pass) -> None:
        self._speedometer.rest()
        answers = [self._claim(panel, again=False) for panel in current.panels]
        current.claims = {claim.panel: claim for claim in answers if isinstance(claim, Claim)}
        current.claimed_at = time.monotonic()
        if not current.claims:
            raise _Withdrawn

    def _await_step(self, step: int) -> None:
        self._tend_pass()
        while self._factoriser and not self._log.has(step):
            self._await_news()
            self._tend_pass()

    def _await_news(self) -> None:
        self._speedometer.rest()
        self._reporter.check()
        self._reporter.news.wait()
        self._reporter.news.clear()

    def _pace(self) -> tuple[float | None, Pieces]:
        current = self._pass
        panels = current.panels if current and not self._factoriser else ()
        return self._speedometer.speed(), Pieces(self._steps_started, panels)

    def _published(self, step: int) -> None:
        self._steps += 1
        self._persist(self._record.published, step)


def _first_part(panels: Sequence[int], most: int) -> tuple[int, ...]:
    """Return the first of as few even parts as hold at most so many each."""
    parts = max(1, -(-len(panels) // most))
    return tuple(panels[: -(-len(panels) // parts)])


def _panel_columns(spec: JobSpec) -> int:
    """Return the most columns that are solved for one panel."""
    widest = max(map(spec.width, spec.panels))
    return widest if spec.work.solves is None else min(widest, RESULT_WIDTH)


def _column_bytes(spec: JobSpec) -> int:
    """Count what a pass holds for each of its columns."""
    plan, work = spec.shared, spec.work
    assert plan is not None
    longest = max(spec.matrix.shape)
    if not plan.is_square and spec.rhs is None and work.count > plan.height:
        return 4 * plan.height * plan.itemsize
    copies = 1 + (work.keep is not None) if spec.rhs is None or work.solves else 6
    return copies * longest * np.dtype(work.dtype).itemsize
