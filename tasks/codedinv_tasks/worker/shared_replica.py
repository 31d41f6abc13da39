"""A replica of a job whose factorisation is shared: the steps that it is dealt, then its panels."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from codedinv_tasks import _machine, _work
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.shared_dense import methods
from codedinv_tasks.solvers.shared_dense.log import FLOPS_A_BYTE, Factoriser
from codedinv_tasks.solvers.shared_dense.plan import RESULT_WIDTH, FactorPlan
from codedinv_tasks.solvers.shared_dense.streamed import StreamedSolver, Task
from codedinv_tasks.store import matrices
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.deals import Deals, Pieces
from codedinv_tasks.store.factors import FactorLog
from codedinv_tasks.store.records import JobSpec, Outcome, ReplicaSpec
from codedinv_tasks.store.replicas import Claim
from codedinv_tasks.worker.pace import PaceReporter, Speedometer, Stopped
from codedinv_tasks.worker.replica import Replica, SolvingProcess

_PASS_COLUMNS = 4096
"""Beyond this width, reading the factors again costs next to nothing, and a death loses more."""


class _Withdrawn(Exception):
    """Others have the panels of this pass."""


class SharedReplica(Replica):
    def __init__(self, process: SolvingProcess, order: ReplicaSpec) -> None:
        super().__init__(process, order)
        self._speedometer = Speedometer()
        self._factoriser: Factoriser | None = None
        self._started = Pieces()
        self._reporter: PaceReporter
        self._steps = 0

    def summary(self, outcome: Outcome) -> str:
        return f"{outcome}: published {self._steps} steps, and solved {self.columns} columns"

    def _serve(self, spec: JobSpec) -> Outcome:
        assert spec.shared is not None
        assert self._order.method is not None
        plan, store = replace(spec.shared, method=self._order.method), self._process.store
        self._process.cache.clear()
        budget = _machine.memory_budget(self._order.neighbours)
        needed = plan.spare_bytes + max(plan.held_bytes, _panel_columns(spec) * _column_bytes(spec))
        if needed > budget:
            raise MemoryError(
                f"It needs {_machine.size_text(needed)} to work on one panel at a time, and may "
                f"use {_machine.size_text(budget)}. Give it more with --memory."
            )
        factors = FactorLog(store, spec.matrix.digest, plan.name)
        self._persist(factors.refresh)
        self._reporter = PaceReporter(
            self._order,
            Deals(store, spec, self._order.round),
            factors,
            lambda: (self._speedometer.speed(), self._started),
            store.timings.silence,
        )
        self._reporter.start()
        try:
            log = _StoredLog(store, spec, factors, self._persist, self._published)
            self._factorise(plan, log, budget)
            self._solve(spec, plan, log, budget)
        except Stopped as stop:
            return stop.outcome
        finally:
            self._reporter.close()
        return "done"

    def _factorise(self, plan: FactorPlan, log: "_StoredLog", budget: int) -> None:
        if log.has(plan.steps - 1):
            return
        self._factoriser = methods.factoriser(plan, log, self._meter, budget)
        while not log.has(plan.steps - 1):
            steps = [step for step in self._reporter.deal.steps if not log.has(step)]
            if not self._factoriser.advance(steps):
                self._await_news()
        self._factoriser, self._started = None, Pieces()

    def _solve(self, spec: JobSpec, plan: FactorPlan, log: "_StoredLog", budget: int) -> None:
        task = Task(
            spec.work.settings,
            transposed=(spec.matrix.layout == "C") != spec.work.transposed,
            mirror_edges=spec.edges if spec.mirror else None,
        )
        self._persist(self._record.ready)
        room = min(_PASS_COLUMNS, (budget - plan.spare_bytes) // _column_bytes(spec))
        if not plan.is_square and task.transposed and spec.rhs is None:
            room = 0  # Each panel needs its own rows alone, so a wider pass would save nothing.
        solver, tried = None, set[int]()
        while True:
            self._reporter.check()
            if not (panels := [p for p in self._reporter.deal.panels if p not in tried]):
                self._await_news()
                tried.clear()
                continue
            passes = -(-len(panels) // max(1, room // _panel_columns(spec)))
            panels = panels[: -(-len(panels) // passes)]
            self._started = Pieces(panels=tuple(panels))
            try:
                solver = solver or methods.solver(plan, log, self._meter, task)
                self._solve_pass(spec, solver, panels)
                tried.update(panels)
            except _Withdrawn:
                pass
            self._started = Pieces()

    def _solve_pass(self, spec: JobSpec, solver: StreamedSolver, panels: Sequence[int]) -> None:
        self._speedometer.rest()
        answers = [self._claim(panel, again=False) for panel in panels]
        if not (claims := [claim for claim in answers if isinstance(claim, Claim)]):
            return
        started, spans = time.monotonic(), [spec.span(claim.panel) for claim in claims]
        rhs = self._right_hand_sides(spec)
        solved = _work.solve_together(spec.work, solver, rhs, spans, self._reporter.check)
        seconds = (time.monotonic() - started) / len(claims)
        for claim, panel in zip(claims, solved, strict=True):
            self._speedometer.begin(2 * FLOPS_A_BYTE * panel.values.nbytes)
            self._send(spec, claim, panel, seconds)
            self.columns += spec.width(claim.panel)

    def _meter(self, flops: float) -> None:
        self._reporter.check()
        if self._factoriser:
            self._started = Pieces(steps=tuple(self._factoriser.started))
        elif set(self._started.panels).isdisjoint(self._reporter.deal.panels):
            raise _Withdrawn
        self._speedometer.begin(flops)

    def _await_news(self) -> None:
        self._speedometer.rest()
        self._reporter.check()
        self._reporter.news.wait()
        self._reporter.news.clear()

    def _published(self, step: int) -> None:
        self._steps += 1
        self._persist(self._record.published, step)


class _StoredLog:
    """The store as the numerics see it, through short outages."""

    def __init__(
        self,
        store: Store,
        spec: JobSpec,
        factors: FactorLog,
        persist: Callable[..., Any],
        published: Callable[[int], None],
    ) -> None:
        self._store, self._header, self._factors = store, spec.matrix, factors
        self._persist, self._published = persist, published

    def columns(self, start: int, out: Array) -> Array:
        stop = start + out.shape[1]
        self._persist(matrices.fetch_lines, self._store, self._header, start, stop, out.T)
        return out

    def has(self, step: int) -> bool:
        return step in self._factors.steps

    def read(self, step: int, part: int, buffer: Array | None = None) -> Array:
        if not self.has(step):
            raise matrices.InputLost("Redis has lost steps of the factors.")
        array: Array = self._persist(self._factors.read, step, part, buffer)
        return array

    def publish(self, step: int, parts: Sequence[Array]) -> bool:
        counts: bool = self._persist(self._factors.publish, step, parts)
        if counts:
            self._published(step)
        return counts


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
