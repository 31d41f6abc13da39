"""One round of a job: carry events from Redis to the collector, and its actions to Celery."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from codedinv import collector
from codedinv.coding.placement import Plan, make_plan
from codedinv.collector import messages
from codedinv.collector.base import Collector
from codedinv.collector.few_factorisers import FewFactorisersCollector
from codedinv.run import short_jobs, sparse_factorisers
from codedinv.run.clock import Clock
from codedinv.run.dispatcher import Dispatcher
from codedinv.run.failure_detector import FailureDetector
from codedinv.run.history import History
from codedinv.run.panel_fetcher import PanelFetcher
from codedinv_tasks import _errors
from codedinv_tasks.store import jobs, roster
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.errors import StoreFull
from codedinv_tasks.store.jobs import JobRecord, JobState
from codedinv_tasks.store.matrices import InputLost
from codedinv_tasks.store.records import Ending, Event, Heartbeat, JobSpec, Receipt, ReplicaSpec

logger = logging.getLogger("codedinv")

_SERVER_TIMER = 0.1
"""An idle Redis ends a blocking read up to this late, so shorter waits are polled."""
_POLL_SECONDS = 0.003

_JOB_ERRORS = {
    error.__name__: error
    for error in (_errors.InputError, _errors.SingularMatrixError, _errors.NotConvergedError)
}


class OutOfStep(_errors.ClusterError):
    """Redis has lost the job or gone back to an older state of it."""


@dataclass(frozen=True)
class JobContext:
    """What lasts from one round to the next."""

    store: Store
    dispatcher: Dispatcher
    spec: JobSpec
    record: JobRecord
    fetcher: PanelFetcher
    history: History
    clock: Clock
    tend: Callable[[], JobState]
    """Renews the job in Redis, and raises if it is cancelled or someone else's."""


class Round:
    def __init__(self, job: JobContext, round_id: str, workers: Sequence[Heartbeat]) -> None:
        self._job = job
        self._id = round_id
        spec = job.spec
        hosts = {worker.id: worker.host for worker in workers}
        plan = make_plan(spec.edges, sorted(job.fetcher.missing), hosts, spec.stragglers)
        names = {worker.id: worker.name for worker in workers}
        self._blocks = plan.blocks()
        self._detector = FailureDetector(workers)
        self._reserve = len(workers) - plan.code.classes if spec.few_factorisers else 0
        self._collector = self._make_collector(plan, names)
        self._neighbours = Counter(hosts.values())
        solving = len(workers) - self._reserve if spec.scheme == "shared" else plan.code.blocks
        self._share = -(-(spec.work.solves or spec.work.count) // solving)
        self._short = short_jobs.may_be_short(spec, solving, job.store.timings.short)
        self._orders: dict[int, ReplicaSpec] = {}
        self._unfetched: deque[tuple[Receipt, bool]] = deque()
        self._seen = 0
        self._decode: messages.Decode | None = None

    def play(self) -> messages.Decode:
        job = self._job
        interval = job.store.timings.beat / 2
        job.record.offer(self._blocks if job.spec.scheme == "shared" else [])
        self._act(self._collector.start(job.clock.elapsed()))
        next_look = job.clock.elapsed() + interval
        while self._decode is None or self._unfetched:
            job.clock.check()
            if job.clock.elapsed() >= next_look:
                self._look_around()
                next_look = job.clock.elapsed() + interval
            elif self._decode is None:
                self._read(self._next_events(next_look))
            self._tell(messages.Tick())
            if self._unfetched:
                job.fetcher.take_next(self._unfetched)
        return self._decode

    def _make_collector(self, plan: Plan, names: Mapping[str, str]) -> Collector:
        job, known = self._job, self._detector.known
        spec, patience = job.spec, job.store.timings.patience
        if not self._reserve:
            return collector.SCHEMES[spec.scheme](plan, names, patience)
        others = jobs.summaries(job.store) if any(w.tasks for w in known.values()) else []
        running = {other.spec.id for other in others if other.is_wanted} - {spec.id}
        ranked = sparse_factorisers.in_order(known.values(), spec.matrix.digest, running)
        return FewFactorisersCollector(plan, names, patience, ranked, lambda w: known[w].host)

    def _next_events(self, next_look: float) -> list[Event]:
        now, record = self._job.clock.elapsed(), self._job.record
        if self._unfetched:
            return record.events(0)
        due = self._collector.next_deadline()
        if due is None or due - now > _SERVER_TIMER + _POLL_SECONDS:
            until = next_look if due is None else min(next_look, due - _SERVER_TIMER)
            return record.events(max(_POLL_SECONDS, until - now))
        events = record.events(0)
        if not events:
            time.sleep(min(_POLL_SECONDS, max(0.0, due - now)))
        return events

    def _look_around(self) -> None:
        job = self._job
        state = job.tend()
        workers = roster.read(job.store, job.spec.needs).workers
        job.history.waits_for = roster.waits_for(workers, job.spec.id)
        seen_before = self._seen
        # Events are read after the roster, or a replica that has just ended would seem to be dead.
        self._read(job.record.events(0))
        if self._decode:
            return
        if state.round != self._id or not seen_before <= state.events <= self._seen:
            raise OutOfStep("Redis has lost the job's log.")
        sent = {o.replica: self._orders[o.replica] for o in self._collector.outstanding()}
        for change in self._detector.changes(workers, sent):
            if isinstance(change, messages.Lost):
                logger.info("Job %s lost %s", job.spec.id, self._detector.known[change.worker].name)
                job.history.lost(change.worker)
            self._tell(change)

    def _read(self, events: Iterable[Event]) -> None:
        job = self._job
        for event in events:
            if self._decode:
                return
            self._seen += 1
            if event.number != self._seen:
                raise OutOfStep("The job's log in Redis has a gap.")
            ours = event.round == self._id
            if ours:
                job.history.record(event, self._collector.order(event.replica))
            if event.receipt:
                self._unfetched.append((event.receipt, ours))
                self._tell(messages.Delivered(event.replica if ours else None, event.panel))
            elif ours:
                self._tell(self._interpret(event))

    def _interpret(self, event: Event) -> messages.Event:
        if event.ending:
            return self._interpret_ending(event.replica, event.ending)
        if event.kind == "claimed":
            return messages.Claimed(event.replica, event.panel)
        if event.kind == "repeated":
            return messages.Delivered(event.replica, event.panel, kept=False)
        if event.kind == "ready":
            return messages.Ready(event.replica, event.panel / 1000 if event.panel > 0 else None)
        return messages.Began(event.replica) if event.kind == "began" else messages.Tick()

    def _interpret_ending(self, replica: int, ending: Ending) -> messages.Event:
        order = self._orders[replica]
        if ending.outcome == "failed":
            raise _JOB_ERRORS.get(ending.error, _errors.ClusterError)(ending.message)
        if ending.outcome == "input lost":
            raise (StoreFull if ending.error == "StoreFull" else InputLost)(ending.message)
        if ending.outcome == "unable":
            logger.warning("%s cannot work on job %s: %s", order.name, order.job, ending.message)
            return messages.Refused(replica, ending.message)
        if ending.outcome == "deferred":
            self._short = False
        if ending.outcome == "leaving":
            self._detector.forget(order.worker)
            return messages.Lost(order.worker, died=False)
        return messages.Ended(replica, exhausted=ending.outcome == "done" and order.panels is None)

    def _tell(self, event: messages.Event) -> None:
        self._act(self._collector.handle(event, self._job.clock.elapsed()))

    def _act(self, actions: Iterable[messages.Action]) -> None:
        for action in actions:
            if isinstance(action, messages.Fail):
                raise _errors.ClusterError(action.reason)
            if isinstance(action, messages.Decode):
                self._decode = action
                self._job.history.all_delivered(self._job.clock.elapsed())
            elif isinstance(action, messages.Dispatch):
                self._send(action)

    def _specify(self, dispatch: messages.Dispatch) -> ReplicaSpec:
        job, worker = self._job, self._detector.known[dispatch.worker]
        return ReplicaSpec(
            job=job.spec.id,
            round=self._id,
            replica=dispatch.replica,
            worker=worker.id,
            name=worker.name,
            block=dispatch.block,
            panels=dispatch.panels,
            columns=self._share,
            neighbours=max(1, self._neighbours[worker.host]),
            progress=True,
            reserve=self._reserve,
            short=self._short,
        )

    def _send(self, dispatch: messages.Dispatch) -> None:
        job = self._job
        order = self._orders[dispatch.replica] = self._specify(dispatch)
        role = "helper" if dispatch.residue_class is None else f"class {dispatch.residue_class}"
        job.history.dispatched(dispatch, order.name, job.clock.elapsed())
        description = f"{job.spec.operation} job {order.job}, block {order.block}, {role}"
        job.dispatcher.send(
            order, description + (f", distributed {order.method}" if order.method else "")
        )
