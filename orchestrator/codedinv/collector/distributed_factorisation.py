"""Who does which step of a distributed factorisation, and then which panel of the result.

Steps and result panels are both called *pieces*. Each worker has one long task, and is *dealt* its
pieces through Redis. A worker is *active* unless it is a straggler, or rests because the store
could not feed one more reader. Every piece that is due is kept with an active worker. So a
straggler's pieces are copied to the others as soon as it falls behind, and not only when everyone
is waiting for one of them. It keeps them too, and whichever copy is published first counts.
"""

import heapq
import math
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from codedinv.coding.placement import Plan
from codedinv.collector.base import Collector, ReplicaState
from codedinv.collector.holdings import Holdings
from codedinv.collector.messages import (
    Action,
    Deal,
    Decode,
    Event,
    Paced,
    Published,
    Straggled,
    Uploaded,
)
from codedinv.collector.pace import PaceMonitor
from codedinv_tasks._pace import Pace, Pieces

_BRIEF_SILENCES = 5
"""A straggler that is back within this multiple of `Workload.silence` has got further with its
pieces than the workers that they were copied to. It keeps them, and the copies are dropped."""
_UNEVEN = 1.2
"""Result panels are dealt anew if a worker has this multiple of its fair share of them."""
_SURPLUS = 1.3
"""Some workers are rested if there are this many times as many as pay."""
_REGROWTH = 2.0
"""They are called back if this many times the active ones would pay: the congestion has passed."""


@dataclass(frozen=True)
class Workload:
    """The pieces of a job, each with its cost in flops."""

    stages: Sequence[range]
    """Runs of steps, each dealt when the one before is nearly done. The result panels come last."""
    step_costs: Sequence[float]
    panel_costs: Sequence[float]
    published: Collection[int]
    silence: float
    """A worker that has not reported for this many seconds, or more if need be, is a straggler."""
    overlap: int = 1
    """The result panels are dealt when so many steps are left. A worker that is waiting for one of
    those steps can then begin its forward sweep."""
    bytes_a_worker: int = 0
    """What every active worker must read, however small its share of the work."""
    is_uploading: bool = False
    """Whether nothing may be begun until `Uploaded` says that its input is in the store."""


class DistributedCollector(Collector):
    """Deals a distributed job. With K steps, piece k < K is step k, and piece K + p is panel p."""

    def __init__(
        self, plan: Plan, names: Mapping[str, str], patience: float, workload: Workload
    ) -> None:
        super().__init__(plan, names, patience)
        self._steps = steps = len(workload.step_costs)
        self._published = set(workload.published)
        self._all_steps = range(steps)
        self._all_panels = range(steps, steps + len(workload.panel_costs))
        """The load of steps and the load of result panels are balanced separately."""
        self._stages = deque([*workload.stages, self._all_panels])
        self._overlap = workload.overlap
        self._bytes_a_worker = workload.bytes_a_worker
        self._open: set[int] = set()
        """The pieces that are due, and not yet done."""
        self._uploaded = 0 if workload.is_uploading else self._all_panels.stop
        """Workers are told only of the pieces below this, whose input is in the store."""
        self._most_active: int | None = None
        """Set once the store is known to be the limit."""
        self._resting: set[str] = set()
        self._solved: dict[int, float] = {}
        self._holdings = Holdings([*workload.step_costs, *workload.panel_costs])
        self.monitor = PaceMonitor(plan.workers, workload.silence)
        self._brief_absence = _BRIEF_SILENCES * workload.silence
        self._unstarted: dict[str, set[int]] = {}
        self._untouched: dict[str, set[int]] = {}
        self._reported_stragglers: set[str] = set()
        self._needs_dealing = False

    @property
    def solved(self) -> dict[int, float]:
        """For each result panel that is under way, the share of its work that is done."""
        return {panel: share for panel, share in self._solved.items() if panel in self._missing}

    @property
    def seconds_left(self) -> float | None:
        """The time that the remaining work takes at the active workers' present speeds."""
        costs, speed = self._holdings.costs, self.monitor.total_speed(self._active())
        left = sum(costs[piece] for piece in range(len(costs)) if self._is_wanted(piece))
        left -= sum(share * costs[self._steps + panel] for panel, share in self.solved.items())
        return left / speed if speed else None

    def start(self, now: float) -> list[Action]:
        """Deal the first steps to the encoding's groups in turn, and within each to its members."""
        self.monitor.start(now)
        dispatches = super().start(now)
        code, workers = self._plan.code, self._plan.workers
        turns = sorted(range(len(workers)), key=lambda w: (code.class_of(w), code.block_of(w)))
        self._release()
        for turn, step in enumerate(sorted(p for p in self._open if p < self._steps)):
            self._holdings.give(workers[turns[turn % len(turns)]], step)
        self._advance()
        return self._drain() + dispatches

    def _apply(self, event: Event) -> None:
        match event:
            case Published(step):
                self._published.add(step)
                self._early_deaths = 0
                self._close(step)
            case Paced(paces):
                self._on_paced(paces)
            case Uploaded(steps):
                before = self._uploaded
                self._uploaded = self._all_panels.stop if steps is None else max(before, steps)
                self._holdings.touch(range(before, self._uploaded))
            case _:
                super()._apply(event)

    def _on_delivered(self, replica: ReplicaState | None, panel: int, new: bool) -> None:
        if new:
            self._missing.remove(panel)
            self._close(self._steps + panel)

    def _on_free(self, worker: str) -> None:
        self.monitor.restart(worker, self._now)
        self._needs_dealing = True
        if worker in self._index:
            self._dispatch_own(worker)
        else:
            self._dispatch(worker, 0, None, None)

    def _on_retired(self, replica: ReplicaState) -> None:
        worker = replica.order.worker
        self.monitor.forget(worker)
        self._resting.discard(worker)
        self._take_all(worker)

    def _take_all(self, worker: str, kind: range | None = None) -> None:
        for piece in list(self._holdings.pieces(worker, kind)):
            self._holdings.take(worker, piece)
        self._needs_dealing = True

    def _on_paced(self, paces: Mapping[str, Pace]) -> None:
        holdings, before = self._holdings, set(self.monitor.stragglers)
        recovered = self.monitor.observe(paces, self._now)
        self._needs_dealing |= before != self.monitor.stragglers.keys()
        for worker, absence in sorted(recovered.items()):
            for piece in list(holdings.pieces(worker)):
                if others := {w for w in holdings.holders(piece) - {worker} if self._is_active(w)}:
                    for loser in others if absence < self._brief_absence else {worker}:
                        holdings.take(loser, piece)
        for worker, pace in paces.items():
            self._solved.update(zip(pace.started.panels, pace.solved, strict=False))
            # A report may be older than the deal, so a piece is untouched only if two in a row
            # say that it was not begun.
            started = {*pace.started.steps, *(self._steps + panel for panel in pace.started.panels)}
            unstarted = set(holdings.pieces(worker) - started)
            self._untouched[worker] = unstarted & self._unstarted.get(worker, set())
            self._unstarted[worker] = unstarted
        self._judge_store()
        if len(self._published) < self._steps:
            self._even_out_panels(anyway=bool(recovered))
        for kind in (self._all_steps, self._all_panels):
            self._employ_idle(kind)

    def _judge_store(self) -> None:
        """Limit the number of active workers to those that pay, if the store cannot feed them all.

        That is decided in the first half of the steps. Later, moving work costs more than it saves.
        """
        if not (self._bytes_a_worker and len(self._published) < self._steps / 2):
            return
        active, flops_a_byte = self._active(), sum(self._holdings.costs) / self._bytes_a_worker
        if paying := self.monitor.paying_workers(active, flops_a_byte):
            most = self._most_active
            if paying > _REGROWTH * most if most else _SURPLUS * paying < len(active):
                # Workers seldom all read at the same moment, so their rates overstate the store's.
                self._most_active, self._needs_dealing = max(2, round(0.85 * paying)), True

    def _spare_store(self, most: int) -> None:
        """Have `most` workers active, and let no others read: they would slow those down."""
        able = [worker for worker in self._running if worker not in self.monitor.stragglers]
        # Those whose steps come soonest stay active, and those without any piece are chosen last.
        able.sort(key=lambda worker: min(self._holdings.pieces(worker), default=math.inf))
        self._resting = set(able[most:])
        for worker in (
            *self._resting,
            *filter(self.monitor.is_slow, self._running if able else ()),
        ):
            self._take_all(worker)

    def _even_out_panels(self, *, anyway: bool) -> None:
        """Deal result panels anew if, at the present speeds, a worker has far more than its share.

        A worker keeps the pass that it has begun, unless that alone is too much. Its panels were
        swept only while the worker waited for steps, so little is lost even then.
        """
        holdings, panels, weight = self._holdings, self._all_panels, self.monitor.weight
        active, one = self._active(), max(holdings.costs[self._steps :])
        fair = sum(holdings.load(w, panels) for w in active) / (sum(map(weight, active)) or 1)

        def has_too_many(worker: str) -> bool:
            return holdings.load(worker, panels) - one > _UNEVEN * fair * weight(worker)

        if anyway or any(map(has_too_many, active)):
            for worker in self._running:
                for piece in holdings.pieces(worker, panels) & self._unstarted.get(worker, set()):
                    holdings.take(worker, piece)
                if has_too_many(worker):
                    self._take_all(worker, panels)
            self._needs_dealing = True

    def _close(self, piece: int) -> None:
        self._open.discard(piece)
        holders = list(self._holdings.holders(piece))
        for worker in holders:
            self._holdings.take(worker, piece)
            if (
                len(holders) > 1
                and not self._is_active(worker)
                and worker not in self._reported_stragglers
            ):
                self._reported_stragglers.add(worker)
                self._actions.append(Straggled(worker))

    def _advance(self) -> None:
        if not self._missing:
            return self._finish(Decode(None, {}))
        self._release()
        if self._needs_dealing:
            self._cover()
        for worker in self._holdings.changed():
            pieces = sorted(self._holdings.pieces(worker, range(self._uploaded)))
            steps = tuple(piece for piece in pieces if piece < self._steps)
            panels = tuple(piece - self._steps for piece in pieces[len(steps) :])
            self._actions.append(Deal(worker, Pieces(steps, panels)))
        self._require_a_worker()

    def _release(self) -> None:
        """Make the next stage due just before this one ends, so that nobody waits to be dealt."""
        while self._stages and len(self._open) <= (1 if len(self._stages) > 1 else self._overlap):
            self._open.update(filter(self._is_wanted, self._stages.popleft()))
            self._needs_dealing = True

    def _cover(self) -> None:
        """Deal the pieces that are due, and that no active worker holds."""
        if self._most_active:
            self._spare_store(self._most_active)
        self._needs_dealing, holdings = False, self._holdings
        active = self._active()
        # With no active worker to copy to, only what nobody holds is dealt.
        safe = self._is_active if active else self._running.__contains__
        uncovered = [piece for piece in self._open if not any(map(safe, holdings.holders(piece)))]
        if workers := active or list(self._running):
            self._deal_in_turn(sorted(piece for piece in uncovered if piece < self._steps), workers)
            self._deal_in_runs(
                sorted(piece for piece in uncovered if piece >= self._steps), workers
            )

    def _deal_in_turn(self, pieces: Sequence[int], workers: Sequence[str]) -> None:
        """Give each step to whoever has least to do.

        Consecutive steps then go to different workers, who all stay busy until the last step.
        """
        queue = sorted((self._seconds(worker, self._all_steps), worker) for worker in workers)
        for piece in pieces:
            seconds, worker = queue[0]
            self._holdings.give(worker, piece)
            seconds += self._holdings.costs[piece] / self.monitor.weight(worker)
            heapq.heapreplace(queue, (seconds, worker))

    def _deal_in_runs(self, pieces: Sequence[int], workers: Sequence[str]) -> None:
        """Give each worker a run of consecutive result panels, so that all finish together."""
        costs, weight = self._holdings.costs, self.monitor.weight
        loads = {worker: self._holdings.load(worker, self._all_panels) for worker in workers}
        seconds = {worker: load / weight(worker) for worker, load in loads.items()}
        takers = sorted(workers, key=seconds.__getitem__)
        work, speed = sum(costs[piece] for piece in pieces), 0.0
        for count, worker in enumerate(takers):
            if speed and seconds[worker] >= work / speed:
                del takers[count:]  # It would not be free before the others are done.
                break
            work, speed = work + loads[worker], speed + weight(worker)
        rest, credit = deque(pieces), 0.0
        for worker in takers:
            credit += (work / speed - seconds[worker]) * weight(worker)
            while rest and (credit >= costs[rest[0]] / 2 or worker == takers[-1]):
                credit -= costs[rest[0]]
                self._holdings.give(worker, rest.popleft())

    def _employ_idle(self, kind: range) -> None:
        """Move pieces from the busiest workers to those with none, where little work is lost."""
        holdings, active = self._holdings, self._active()
        idle = [worker for worker in active if not holdings.pieces(worker, kind)]
        busy = [worker for worker in active if idle and len(holdings.pieces(worker, kind)) > 1]
        busy.sort(key=lambda worker: self._seconds(worker, kind), reverse=True)
        for taker, giver in zip(idle, busy, strict=False):
            pieces = sorted(holdings.pieces(giver, kind))
            untouched = self._untouched.get(giver, set())
            # With k steps published, a panel beyond the 2k-th has had under half of its updates.
            far = range(2 * len(self._published) + len(active), self._steps)
            movable = [piece for piece in pieces[1:] if piece in untouched or piece in far]
            for piece in movable[::2] + movable[1::2]:
                after = holdings.load(taker, kind) + holdings.costs[piece]
                if after / self.monitor.weight(taker) < self._seconds(giver, kind):
                    holdings.take(giver, piece)
                    holdings.give(taker, piece)

    def _seconds(self, worker: str, kind: range) -> float:
        return self._holdings.load(worker, kind) / self.monitor.weight(worker)

    def _is_active(self, worker: str) -> bool:
        is_left_out = worker in self.monitor.stragglers or worker in self._resting
        return worker in self._running and not is_left_out

    def _active(self) -> list[str]:
        return list(filter(self._is_active, self._running))

    def _is_wanted(self, piece: int) -> bool:
        if piece < self._steps:
            return piece not in self._published
        return piece - self._steps in self._missing
