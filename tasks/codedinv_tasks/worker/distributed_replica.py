"""One worker's part in a distributed factorisation: its steps, and its panels of the result.

Result panels are solved several at a time, in a *pass* over the factors. Steps always come first,
since everyone waits for them. A worker that can do nothing for its steps begins the forward sweep
of its first pass, following the log as it grows. Other threads read ahead of the arithmetic, write
the steps, and claim and send the result panels.
"""

import contextlib
import itertools
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from codedinv_tasks import _machine, _work
from codedinv_tasks._pace import Pace, Pieces
from codedinv_tasks.solvers.distributed_dense import methods
from codedinv_tasks.solvers.distributed_dense.log import Factoriser
from codedinv_tasks.solvers.distributed_dense.plan import EARLY_COLUMNS, FactorPlan
from codedinv_tasks.solvers.distributed_dense.streamed import StreamedSolver, Task
from codedinv_tasks.solvers.interface import CheckedPanel
from codedinv_tasks.store.deals import Deals
from codedinv_tasks.store.factors import FactorLog
from codedinv_tasks.store.records import JobSpec, Outcome, ReplicaSpec
from codedinv_tasks.store.replicas import Claim
from codedinv_tasks.worker.held_arrays import Arena
from codedinv_tasks.worker.pace import Gauges, PaceReporter
from codedinv_tasks.worker.passes import PassSizes, solves_transposed
from codedinv_tasks.worker.replica import Replica, SolvingProcess
from codedinv_tasks.worker.stored_log import TRANSFER_PANELS, StoredLog

_WRITING_THREADS = 4
"""For two steps, the claims of one pass, and the results of the pass before."""
_PASSES_WORTH_A_COPY = 3
"""A store in this machine's memory is read twice in the time that fresh pages for a copy take."""


class _Withdrawn(Exception):
    """A pass is given up: its panels went to other workers, or factor panels need its memory."""


@dataclass
class _Pass:
    """Result panels that are solved together. They are claimed once the log is complete."""

    panels: tuple[int, ...]
    flops: float
    flops_done: float = 0.0
    claims: Future[dict[int, Claim]] | None = None
    claimed_at: float = 0.0


class DistributedReplica(Replica):
    def __init__(self, process: SolvingProcess, order: ReplicaSpec) -> None:
        super().__init__(process, order)
        self._gauges = Gauges(process.store.usage)
        self._writers = ThreadPoolExecutor(_WRITING_THREADS, "codedinv-write")
        self._factoriser: Factoriser | None = None
        """None once the log is complete."""
        self._steps_started: tuple[int, ...] = ()
        self._pass: _Pass | None = None
        self._solved: frozenset[int] = frozenset()
        """The result panels that were handed over for sending."""
        self._sending: Future[None] = Future()
        self._sending.set_result(None)
        self._memory = self._pass_bytes = self._steps = 0
        self._reports = itertools.count(1)
        self._plan: FactorPlan
        self._keeps_steps: bool
        self._reporter: PaceReporter
        self._log: StoredLog

    def summary(self, outcome: Outcome) -> str:
        return f"{outcome}: published {self._steps} steps, and solved {self.columns} columns"

    def write_behind(self, call: Callable[..., Any], *arguments: object) -> Future[Any]:
        future = self._writers.submit(call, *arguments)
        future.add_done_callback(lambda done: self._reporter.wake(done.exception()))
        return future

    def await_step(self, step: int) -> None:
        self._tend_pass()
        while self._factoriser and not self._log.has(step):
            self._await_news()
            self._tend_pass()

    def published(self, step: int) -> None:
        self._steps += 1
        self.persist(self._record.published, step)
        self._log.offered.discard(step)
        self._reporter.wake()

    def _serve(self, spec: JobSpec) -> Outcome:
        assert spec.shared is not None
        assert self._order.method is not None
        plan = self._plan = replace(
            spec.shared, method=self._order.method, precision=self._order.precision
        )
        store, sizes = self._process.store, PassSizes(spec, plan, self._order.columns)
        self._keeps_steps = not store.data.is_local or (
            plan.is_square and sizes.passes >= _PASSES_WORTH_A_COPY
        )
        self._process.prepared.clear()
        budget = _machine.memory_budget(self._order.neighbours)
        needed = plan.spare_bytes + max(plan.held_bytes, sizes.panel_bytes)
        if needed > budget:
            raise MemoryError(
                f"It needs {_machine.size_text(needed)} to work on one panel at a time, and may "
                f"use {_machine.size_text(budget)}. Give it more with --memory."
            )
        transfers = min(TRANSFER_PANELS * plan.panel_bytes, (budget - needed) // 4)
        self._memory = budget - transfers
        factors = FactorLog(store, spec.matrix.digest, plan.name, self._process.caches)
        self.persist(factors.refresh)
        self._log = log = StoredLog(
            store, spec.matrix, plan, factors, self, self._gauges, transfers
        )
        deals = Deals(store, spec, self._order.round)
        self._reporter = PaceReporter(
            self._order, deals, factors, self._pace, self._on_steps, store.timings.silence
        )
        self._reporter.start()
        try:
            if log.has(plan.steps - 1):
                self.persist(self._record.ready)
            else:
                self._factoriser = methods.factoriser(plan, log, self._meter_step, self._memory)
            self._keep_working(spec, sizes)
        finally:
            self._reporter.close()
            with self._gauges.reading():
                self._writers.shutdown()
            log.close()
            self._factoriser = None  # It refers to this replica, and would keep its panels.

    def _keep_working(self, spec: JobSpec, sizes: PassSizes) -> NoReturn:
        plan, held = self._plan, self._log.held
        task = Task(
            spec.work.settings,
            transposed=solves_transposed(spec),
            mirror_edges=spec.edges if spec.mirror else None,
        )
        solver, rhs, tried = None, None, set[int]()
        while True:
            self._factorise()
            dealt = [panel for panel in self._reporter.deal.panels if panel not in tried]
            room, flops_a_byte = self._memory - plan.spare_bytes, self._gauges.flops_a_byte
            # While steps are still to come, there is time to read all that can be kept.
            at_hand = held.room if self._factoriser else held.nbytes
            panels = sizes.choose(dealt, room, at_hand, held.room, flops_a_byte)
            size = len(panels) * sizes.panel_bytes
            # Fetching a user's right-hand sides would keep the steps waiting.
            early = plan.is_square and spec.rhs is None and self._steps_fit(size)
            early &= len(panels) * sizes.panel_columns >= EARLY_COLUMNS or held.room > 0
            # Freeing factor panels around a pass's array fragments the heap, which needs slack.
            early &= 2 * (room - size) >= self._memory
            if not panels or (self._factoriser and not early):
                self._await_news()
                if self._sending.done():
                    tried.clear()  # A panel that is still dealt may not have been delivered.
                continue
            if self._pass_bytes + size > room:
                self._await_results_sent()  # The last pass's results still take up their memory.
            self._pass = current = _Pass(panels, sum(sizes.costs[panel] for panel in panels))
            self._pass_bytes = size
            if self._factoriser or 2 * size > room:
                _machine.return_freed_memory()
            with contextlib.suppress(_Withdrawn):
                self._tend_pass()
                if current.claims and not self._solved.isdisjoint(panels):
                    # Most likely these were delivered a moment ago, and their claims are refused.
                    current.panels = tuple(current.claims.result())
                    self._tend_pass()
                rhs = self._right_hand_sides(spec) if rhs is None else rhs
                solver = solver or methods.solver(plan, self._log, self._meter_pass, task)
                self._solve_pass(spec, solver, rhs, current)
            tried.update(() if current.claims is None else panels)
            self._pass = None
            self._pass_bytes = 0 if self._factoriser else size

    def _factorise(self) -> None:
        """Do all that can be done now towards the steps that are dealt."""
        self._reporter.check()
        self._share_memory()
        while self._factoriser:
            if self._log.has(self._plan.steps - 1) and not self._log.offered:
                self._factoriser, self._steps_started = None, ()
                self.write_behind(self.persist, self._record.ready)
            elif not self._factoriser.advance(self._steps_dealt()):
                return
            self._share_memory()

    def _steps_dealt(self) -> list[int]:
        # In this order, a step that is being published meanwhile is in one set or the other.
        steps = [step for step in self._reporter.deal.steps if step not in self._log.offered]
        return [step for step in steps if not self._log.has(step)]

    def _steps_fit(self, pass_bytes: int) -> bool:
        return self._step_bytes() + pass_bytes <= self._memory

    def _step_bytes(self) -> int:
        """Count the memory for all of this worker's factor panels, and for its workspace."""
        panels = max(1, len(self._steps_dealt())) if self._factoriser else 0
        return self._plan.spare_bytes + panels * self._plan.held_bytes

    def _share_memory(self) -> None:
        """Leave the factoriser what the pass does not take, and keep steps if that pays.

        Kept steps get half of what is left beside two passes: one that is solved, one that is sent.
        """
        if self._factoriser:
            self._factoriser.memory = self._memory - self._pass_bytes
        log, plan = self._log, self._plan
        if self._keeps_steps and not log.arena.size:
            log.held.set_room((self._memory - self._step_bytes()) // 2 - self._pass_bytes)
            if plan.is_square and log.held.room >= plan.log_bytes:
                log.arena = Arena(plan.log_bytes)
                log.held.set_room(min(log.held.room, 9 * plan.log_bytes // 8))  # with the sketches
                self._memory -= log.held.room  # This is settled now, so the steps cannot have it.

    def _solve_pass(
        self, spec: JobSpec, solver: StreamedSolver, rhs: _work.ColumnSource | int, current: _Pass
    ) -> None:
        spans = [spec.span(panel) for panel in current.panels]
        solved = _work.solve_together(spec.work, solver, rhs, spans, self._reporter.check)
        if self._plan.precision == "single" and self._plan.is_square and 0 in current.panels:
            # This may read all of A again. No job ends without its first panel, so once is enough.
            solver.check.require_nonsingular()
        while current.claims is None:
            self.await_step(self._plan.steps - 1)
        seconds = (time.monotonic() - current.claimed_at) / len(spans)
        self._solved = self._solved.union(current.panels)
        self._await_results_sent()
        self._sending = self.write_behind(self._send_pass, spec, current, solved, seconds)

    def _send_pass(
        self, spec: JobSpec, done: _Pass, solved: Sequence[CheckedPanel], seconds: float
    ) -> None:
        assert done.claims is not None
        for panel, columns in zip(done.panels, solved, strict=True):
            if claim := done.claims.result().get(panel):
                self._send(spec, claim, columns, seconds)
                self.columns += spec.width(panel)

    def _await_results_sent(self) -> None:
        with self._gauges.reading():
            self._sending.result()

    def _meter_step(self, flops: float) -> None:
        assert self._factoriser is not None
        self._reporter.check()
        self._steps_started = tuple(self._factoriser.started)
        self._gauges.compute(flops)

    def _meter_pass(self, flops: float) -> None:
        assert self._pass is not None
        self._tend_pass()
        while self._log.offered:  # Everyone waits for that step, so its writing gets the processor.
            self._await_news()
            self._tend_pass()
        self._pass.flops_done += flops
        self._gauges.compute(flops)

    def _tend_pass(self) -> None:
        """Put the steps first. Then give the pass up if need be, or claim it if it is time."""
        assert self._pass is not None
        self._factorise()
        current, dealt = self._pass, set(self._reporter.deal.panels)
        if current.claims is not None:
            is_refused = current.claims.done() and not current.claims.result()
            if is_refused or dealt.isdisjoint(current.panels):
                raise _Withdrawn
        elif not dealt.issuperset(current.panels):
            # These panels were swept only while this worker waited for a step, so little is lost.
            raise _Withdrawn
        elif self._factoriser is None:
            current.claims = self.write_behind(self._claim_panels, current.panels)
            current.claimed_at = time.monotonic()
        elif not self._steps_fit(self._pass_bytes):
            raise _Withdrawn

    def _claim_panels(self, panels: Sequence[int]) -> dict[int, Claim]:
        answers = [self._claim(panel, again=False) for panel in panels]
        return {claim.panel: claim for claim in answers if isinstance(claim, Claim)}

    def _await_news(self) -> None:
        self._reporter.check()
        with self._gauges.idle("waiting" if self._sending.done() else "reading"):
            while self._factoriser and not self._reporter.news.is_set() and self._log.arena.touch():
                pass
            self._reporter.news.wait()
        self._reporter.news.clear()

    def _on_steps(self) -> None:
        """Read ahead. A link is mostly idle between steps, so it fetches what passes will need."""
        will_solve = bool(self._reporter.deal.panels)
        is_next = any(self._log.has(step - 2) for step in self._steps_dealt())
        self._log.notice_steps(stock_up=will_solve and not is_next and bool(self._factoriser))

    def _pace(self) -> Pace:
        gauges, current = self._gauges, self._pass
        shares = dict.fromkeys(self._solved.intersection(self._reporter.deal.panels), 1.0)
        if current:
            shares |= dict.fromkeys(current.panels, min(1.0, current.flops_done / current.flops))
        return Pace(
            replica=self._order.replica,
            count=next(self._reports),
            speed=gauges.arithmetic.speed(),
            started=Pieces(self._steps_started, tuple(shares)),
            solved=tuple(shares.values()),
            overall_speed=gauges.overall.speed(),
            bandwidth=gauges.link.speed(),
        )
