"""The default scheme: replicas share their block, idle workers help, and any copy counts."""

from collections import OrderedDict
from collections.abc import Mapping

from codedinv.coding.placement import Plan
from codedinv.collector.backlog import Backlog
from codedinv.collector.base import Collector, ReplicaState
from codedinv.collector.claims import OpenClaims
from codedinv.collector.messages import Decode


class SharedSchemeCollector(Collector):
    """Sends an idle worker to the block furthest behind, or else after an overdue panel."""

    def __init__(self, plan: Plan, names: Mapping[str, str], patience: float) -> None:
        super().__init__(plan, names, patience)
        self._block_of = {p: block for block, panels in enumerate(self._blocks) for p in panels}
        self._backlog = Backlog(self._blocks)
        self._claims = OpenClaims(many_holders=plan.code.classes + 1)
        self._pending: set[int] = set()
        self._prepared: set[str] = set()
        self._idle_prepared: OrderedDict[str, None] = OrderedDict()
        self._idle_unprepared: OrderedDict[str, None] = OrderedDict()
        self._preparing_seconds = 0.0
        self._first_ready: float | None = None
        self._last_progress = 0.0
        self._suppliers: set[int | None] = set()

    def next_deadline(self) -> float | None:
        due = self._claims.next_due()
        return due[0] if due and self._idle_worker() else None

    def _on_dispatched(self, replica: ReplicaState) -> None:
        if replica.order.panels is None:
            self._pending.add(replica.order.replica)
            self._backlog.add_pending(replica.order.block, 1)

    def _on_ready(self, replica: ReplicaState) -> None:
        if replica.order.worker not in self._prepared and replica.began is not None:
            # The estimate grows slowly, so that one straggler cannot make helpers seem useless.
            seconds = self._now - replica.began
            usual = self._preparing_seconds
            self._preparing_seconds = min(seconds, 1.25 * usual) if usual else seconds
        self._prepared.add(replica.order.worker)
        if self._first_ready is None:
            self._first_ready = self._last_progress = self._now

    def _on_claimed(self, replica: ReplicaState, panel: int) -> None:
        self._end_pending(replica)
        self._backlog.claim(replica.order.block, panel)
        if panel not in self._missing or panel in replica.claims:
            return
        if replica.retired:
            self._claims.drop(panel, None, self._now)
        else:
            super()._on_claimed(replica, panel)
            self._claims.hold(panel, replica.order.replica, self._now)

    def _on_delivered(self, replica: ReplicaState | None, panel: int, new: bool) -> None:
        if not new:
            return
        if replica and panel in replica.claims:
            self._claims.measure(self._now - replica.claims.pop(panel))
        self._missing.remove(panel)
        self._backlog.claim(self._block_of[panel], panel)
        self._claims.close(panel)
        self._last_progress = self._now
        own = replica and replica.order.residue_class is not None
        self._suppliers.add(self._index[replica.order.worker] if replica and own else None)

    def _on_retired(self, replica: ReplicaState) -> None:
        self._end_pending(replica)
        for panel in self._missing.intersection([*replica.claims, *(replica.order.panels or ())]):
            self._claims.drop(panel, replica.order.replica, self._now)

    def _on_exhausted(self, replica: ReplicaState) -> None:
        # These were claimed without our hearing of it.
        for panel in self._backlog.exhaust(replica.order.block):
            self._claims.drop(panel, None, self._now)

    def _on_free(self, worker: str) -> None:
        (self._idle_prepared if worker in self._prepared else self._idle_unprepared)[worker] = None

    def _on_unusable(self, worker: str) -> None:
        self._idle_prepared.pop(worker, None)
        self._idle_unprepared.pop(worker, None)

    def _advance(self) -> None:
        if not self._missing:
            return self._decode()
        while (worker := self._idle_worker()) and self._employ(worker):
            self._on_unusable(worker)
        self._require_a_worker()

    def _employ(self, worker: str) -> bool:
        if (block := self._backlog.furthest_behind()) is not None:
            self._dispatch(worker, block, None, None)
            return True
        due = self._claims.next_due()
        if due is None or due[0] > self._now:
            return False
        panel = due[1]
        self._claims.postpone(panel, self._now)
        self._dispatch(worker, self._block_of[panel], None, (panel,))
        return True

    def _idle_worker(self) -> str | None:
        if self._idle_prepared:
            # The one that finished last has shown most lately that it is not frozen.
            return next(reversed(self._idle_prepared))
        if self._idle_unprepared and self._preparing_pays():
            return next(iter(self._idle_unprepared))
        return None

    def _preparing_pays(self) -> bool:
        """Say whether a worker that has yet to prepare the matrix would be ready in time to help.

        It would if the job needs that long at its rate so far, or has been stalled for that long.
        """
        in_hand = len(self._block_of) - len(self._missing)
        if self._first_ready is None or not self._running:
            return True
        remaining = len(self._missing) * (self._now - self._first_ready) / max(1, in_hand)
        return max(remaining, self._now - self._last_progress) >= self._preparing_seconds

    def _end_pending(self, replica: ReplicaState) -> None:
        if replica.order.replica in self._pending:
            self._pending.remove(replica.order.replica)
            self._backlog.add_pending(replica.order.block, -1)

    def _decode(self) -> None:
        code = self._plan.code
        members = [index for index in self._suppliers if index is not None]
        one_each = len(self._suppliers) == len(members) == code.blocks
        residue = code.complete_class(members) if one_each else None
        if residue is None:
            self._finish(Decode(None, {}))
        else:
            self._decode_class(members, residue)
