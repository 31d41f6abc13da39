"""What every collector keeps track of: workers, their replicas, and repeated crashes."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from codedinv.coding.placement import Plan
from codedinv.collector.messages import (
    Action,
    Began,
    Claimed,
    Decode,
    Delivered,
    Dispatch,
    Ended,
    Event,
    Fail,
    Joined,
    Lost,
    Ready,
    Refused,
    Vanished,
)

_DEATHS = 3
"""A worker whose solving process dies this many times in a row is excluded from the job.

The job fails once one panel has been held by this many dying processes, and `stragglers` more.
"""
_LOST_MESSAGES = 10


@dataclass(slots=True)
class ReplicaState:
    order: Dispatch
    began: float | None = None
    ready: bool = False
    claims: dict[int, float] = field(default_factory=dict)
    """The panels that it has claimed and not delivered, with the time of each claim."""
    retired: bool = False


class Collector(ABC):
    """One round of a job. Each worker has at most one replica of it at a time."""

    def __init__(self, plan: Plan, names: Mapping[str, str], patience: float) -> None:
        self._plan = plan
        self._patience = patience
        self._names = dict(names)
        self._index = {worker: index for index, worker in enumerate(plan.workers)}
        self._blocks = plan.blocks()
        self._missing = {panel for panels in self._blocks for panel in panels}
        self._live = set(plan.workers)
        self._excluded: dict[str, str] = {}
        self._usable = set(plan.workers)
        self._replicas: list[ReplicaState] = []
        self._running: dict[str, ReplicaState] = {}
        self._worker_deaths: Counter[str] = Counter()
        self._lost_messages: Counter[str] = Counter()
        self._panel_deaths: Counter[int] = Counter()
        self._first_death: dict[int, float] = {}
        self._early_deaths = 0
        self._lacking_since: float | None = None
        self._now = 0.0
        self._actions: list[Action] = []
        self._over = False

    def start(self, now: float) -> list[Action]:
        """Give every worker the replica that the encoding matrix has for it."""
        self._now = now
        for worker in self._plan.workers:
            self._dispatch_own(worker)
        return self._drain()

    def handle(self, event: Event, now: float) -> list[Action]:
        """Take in one event. Nothing follows a `Decode` or a `Fail`."""
        if not self._over:
            self._now = now
            self._apply(event)
        if not self._over:
            self._advance()
        return self._drain()

    def next_deadline(self) -> float | None:
        """Return when the next timer expires, so that the caller can send a `Tick` then."""
        return None

    def outstanding(self) -> list[Dispatch]:
        return [replica.order for replica in self._running.values()]

    def order(self, replica: int) -> Dispatch:
        return self._replicas[replica].order

    def _apply(self, event: Event) -> None:
        match event:
            case Claimed(number, panel):
                self._on_claimed(self._replicas[number], panel)
            case Delivered(number, panel, kept):
                replica = None if number is None else self._replicas[number]
                if replica:
                    self._worker_deaths.pop(replica.order.worker, None)
                self._early_deaths = 0
                self._on_delivered(replica, panel, kept and panel in self._missing)
            case Began(number):
                self._replicas[number].began = self._now
                self._lost_messages.pop(self.order(number).worker, None)
            case Ready(number):
                self._replicas[number].ready = True
                self._on_ready(self._replicas[number])
            case Ended(number, exhausted):
                if exhausted:
                    self._on_exhausted(self._replicas[number])
                self._retire(self._replicas[number])
            case Refused(number, reason):
                self._exclude(self.order(number).worker, reason)
                self._retire(self._replicas[number])
            case Vanished(number):
                self._on_crashed(self._replicas[number])
            case Lost(worker, died):
                self._live.discard(worker)
                self._usable.discard(worker)
                self._on_unusable(worker)
                if worker in self._running:
                    (self._on_crashed if died else self._retire)(self._running[worker])
            case Joined(worker, name):
                self._names[worker] = name
                self._live.add(worker)
                if worker not in self._excluded and worker not in self._usable:
                    self._usable.add(worker)
                    self._on_free(worker)

    def _on_crashed(self, replica: ReplicaState) -> None:
        """Retire a replica that did not end by itself, and bound how often that is tried again."""
        if replica.retired:
            return
        worker, stragglers = replica.order.worker, self._plan.code.classes - 1
        if replica.began is None:
            self._lost_messages[worker] += 1
            if self._lost_messages[worker] >= _LOST_MESSAGES:
                self._exclude(worker, "its tasks do not reach it")
        else:
            self._worker_deaths[worker] += 1
            if self._worker_deaths[worker] >= _DEATHS:
                self._exclude(worker, f"its solving process died {_DEATHS} times in a row")
            self._early_deaths += not replica.ready
        remedy = "Look in the workers' logs for a crash or a lack of memory, or try another solver."
        if self._early_deaths >= len(self._plan.workers) + stragglers + _DEATHS:
            self._finish(Fail(f"{self._early_deaths} workers died preparing the matrix. {remedy}"))
        for panel in self._missing.intersection(replica.claims):
            self._panel_deaths[panel] += 1
            deaths = self._panel_deaths[panel]
            # One accident can kill all the workers that hold a panel. So the panel is blamed only
            # if this worker claimed it after the first of them had died.
            afterwards = replica.claims[panel] >= self._first_death.setdefault(panel, self._now)
            if afterwards and deaths >= stragglers + _DEATHS:
                self._finish(Fail(f"Panel {panel} killed all {deaths} who took it. {remedy}"))
        self._retire(replica)

    def _exclude(self, worker: str, reason: str) -> None:
        self._excluded[worker] = reason
        self._usable.discard(worker)
        self._on_unusable(worker)

    def _retire(self, replica: ReplicaState) -> None:
        if replica.retired:
            return
        replica.retired = True
        worker = replica.order.worker
        del self._running[worker]
        self._on_retired(replica)
        if worker in self._usable:
            self._on_free(worker)

    def _dispatch_own(self, worker: str) -> None:
        code, index = self._plan.code, self._index[worker]
        self._dispatch(worker, code.block_of(index), code.class_of(index), self._own_panels(index))

    def _dispatch(
        self, worker: str, block: int, residue: int | None, panels: tuple[int, ...] | None
    ) -> None:
        replica = ReplicaState(Dispatch(len(self._replicas), worker, block, residue, panels))
        self._replicas.append(replica)
        self._running[worker] = replica
        self._on_dispatched(replica)
        if not self._over:
            self._actions.append(replica.order)

    def _decode_class(self, reported: Iterable[int], residue: int) -> None:
        plan = self._plan
        pairs = zip(plan.panel_of.tolist(), plan.code.decoded_from(reported).tolist(), strict=True)
        self._finish(Decode(residue, {panel: plan.workers[index] for panel, index in pairs}))

    def _finish(self, action: Decode | Fail) -> None:
        if not self._over:
            self._over = True
            self._actions = [action]

    def _drain(self) -> list[Action]:
        actions, self._actions = self._actions, []
        return actions

    def _seconds_without_workers(self, lacking: bool) -> float:
        """Note whether the job is `lacking` the workers that it needs, and return for how long."""
        if not lacking:
            self._lacking_since = None
            return 0.0
        if self._lacking_since is None:
            self._lacking_since = self._now
        return self._now - self._lacking_since

    def _require_a_worker(self) -> None:
        """Fail if no live worker can do the job, or if none has been alive for too long."""
        waited = self._seconds_without_workers(not self._usable)
        if self._live and not self._usable:
            reason = f"No worker can do this job ({self._casualties(self._live)})."
            self._finish(Fail(f"{reason} Mend that, or add a worker that can."))
        elif waited > self._patience:
            self._finish(
                Fail(
                    f"Every worker is gone ({self._casualties(self._names)}), and no new one came "
                    f"in {self._patience:g} s. Start one with `codedinv worker`."
                )
            )

    def _casualties(self, workers: Iterable[str]) -> str:
        """List why workers are unusable. Those with the same reason are named together."""
        names: dict[str, list[str]] = {}
        for worker in sorted(workers, key=self._names.__getitem__):
            reason = self._excluded.get(worker, "lost").rstrip(".")
            names.setdefault(reason, []).append(self._names[worker])
        return "; ".join(f"{', '.join(alike)}: {reason}" for reason, alike in names.items())

    def _own_panels(self, index: int) -> tuple[int, ...] | None:
        """Name the panels of a worker's own replica, or None if it shares its block with others."""
        return None

    @abstractmethod
    def _on_delivered(self, replica: ReplicaState | None, panel: int, new: bool) -> None: ...

    @abstractmethod
    def _on_free(self, worker: str) -> None:
        """Note that a usable worker has no replica."""

    @abstractmethod
    def _advance(self) -> None:
        """Decide what to do after an event."""

    def _on_claimed(self, replica: ReplicaState, panel: int) -> None:
        replica.claims.setdefault(panel, self._now)

    def _on_dispatched(self, replica: ReplicaState) -> None:
        return None

    def _on_ready(self, replica: ReplicaState) -> None:
        return None

    def _on_exhausted(self, replica: ReplicaState) -> None:
        return None

    def _on_retired(self, replica: ReplicaState) -> None:
        return None

    def _on_unusable(self, worker: str) -> None:
        return None
