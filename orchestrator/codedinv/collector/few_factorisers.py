"""The shared scheme where factorising takes most of the time, so only s + 1 workers factorise."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from codedinv.coding.placement import Plan
from codedinv.collector.base import ReplicaState
from codedinv.collector.messages import Action, Event, Ready
from codedinv.collector.shared_scheme import SharedSchemeCollector

_START_SECONDS = 3.0
"""A worker that has not begun by now is frozen or busy, and another takes its place."""
_WORTHWHILE = 2.0
"""Others join in if the rest of the job takes this many times as long as their preparing."""
_LEAST_SECONDS = 0.25


def _threshold(joining_seconds: float) -> float:
    return max(_LEAST_SECONDS, _WORTHWHILE * joining_seconds)


class FewFactorisersCollector(SharedSchemeCollector):
    """Holds the other workers in reserve, to replace the lost or to join in where that pays.

    Workers on machines that have none on the job are called first, and then in the order `ranked`.
    """

    def __init__(
        self,
        plan: Plan,
        names: Mapping[str, str],
        patience: float,
        ranked: Sequence[str],
        host_of: Callable[[str], str],
    ) -> None:
        super().__init__(plan, names, patience)
        self._ranked, self._host_of = ranked, host_of
        self._warm: set[str] = set()
        self._panel_seconds: list[float] = []
        self._sent: dict[str, float] = {}
        self._joining_seconds: float | None = None

    def start(self, now: float) -> list[Action]:
        self._now = now
        for worker in self._ranked:
            self._on_free(worker)
        for _ in range(self._plan.code.classes):
            worker = self._next_in_reserve()
            self._on_unusable(worker)
            self._dispatch_own(worker)
        return self._drain()

    def next_deadline(self) -> float | None:
        due = [super().next_deadline()]
        if self._idle_unprepared and self._joining_seconds is not None:
            stalled = self._last_progress + _threshold(self._joining_seconds)
            due.append(stalled if stalled > self._now else None)
        return min(filter(None, due), default=None)

    def _apply(self, event: Event) -> None:
        if isinstance(event, Ready):
            replica = self._replicas[event.replica]
            if not self._prepared & self._usable:
                self._last_progress, self._joining_seconds = self._now, None
            # Workers of the first codedinv release do not report `joining_seconds`.
            seconds = event.joining_seconds or self._now - (replica.began or self._now)
            self._joining_seconds = min(seconds, self._joining_seconds or seconds)
        super()._apply(event)

    def _on_dispatched(self, replica: ReplicaState) -> None:
        super()._on_dispatched(replica)
        self._sent[replica.order.worker] = self._now

    def _on_delivered(self, replica: ReplicaState | None, panel: int, new: bool) -> None:
        if replica and panel in replica.claims:
            # A worker's first panel bears costs that come once, such as loading compiled code.
            if replica.order.worker in self._warm:
                self._panel_seconds = [*self._panel_seconds[-4:], self._now - replica.claims[panel]]
            self._warm.add(replica.order.worker)
        super()._on_delivered(replica, panel, new)

    def _on_crashed(self, replica: ReplicaState) -> None:
        if not replica.retired and replica.began is not None:
            self._prepared.discard(replica.order.worker)  # Its factors went with its process.
        super()._on_crashed(replica)

    def _idle_worker(self) -> str | None:
        if self._idle_prepared:
            return super()._idle_worker()
        return self._next_in_reserve() if self._idle_unprepared and self._preparing_pays() else None

    def _preparing_pays(self) -> bool:
        holders = len(self._prepared & self._usable)
        if not holders or self._joining_seconds is None:
            return sum(map(self._is_at_work, self._running)) < self._plan.code.classes
        remaining = len(self._missing) * min(self._panel_seconds, default=0.0) / holders
        stalled = self._now - self._last_progress
        return max(remaining, stalled) >= _threshold(self._joining_seconds)

    def _is_at_work(self, worker: str) -> bool:
        begun = self._running[worker].began is not None
        return begun or self._now - self._sent[worker] < _START_SECONDS

    def _next_in_reserve(self) -> str:
        """Choose the first of those whose machine has the fewest workers on the job."""
        load = Counter(map(self._host_of, self._running))
        return min(self._idle_unprepared, key=lambda worker: load[self._host_of(worker)])
