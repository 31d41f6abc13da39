"""Who does which step of a distributed factorisation, and then which panel of the result.

Each worker has one long task, and is dealt its pieces. Every open piece is kept with a worker that
keeps pace: a straggler's are copied to the others as soon as it falls behind, before their turn as
pivot comes. It keeps them too, and whichever copy is published first counts.
"""

import heapq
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
    Pace,
    Paced,
    Published,
    Straggled,
)
from codedinv.collector.pace import PaceMonitor

_BRIEF_SILENCES = 5
"""A straggler that is back within this many silences is further on than its stand-ins."""
_UNEVEN = 1.2
"""A share this much too large costs more than the work that is lost by dealing again."""


@dataclass(frozen=True)
class Workload:
    """The pieces of a job, each with its cost in flops."""

    stages: Sequence[range]
    """The steps that are dealt together. The result's panels come after the last."""
    step_costs: Sequence[float]
    panel_costs: Sequence[float]
    published: Collection[int]
    silence: float
    """A worker that has not reported for this many seconds is a straggler."""
    overlap: int = 1
    """The panels are dealt when so many steps are left, and fill the waits for those."""


class DistributedCollector(Collector):
    """Pieces are numbered through the steps and on through the panels."""

    def __init__(
        self, plan: Plan, names: Mapping[str, str], patience: float, workload: Workload
    ) -> None:
        super().__init__(plan, names, patience)
        self._steps = steps = len(workload.step_costs)
        self._published = set(workload.published)
        self._all_steps = range(steps)
        self._all_panels = range(steps, steps + len(workload.panel_costs))
        """Steps and panels are each evened out among themselves."""
        self._stages = deque([*workload.stages, self._all_panels])
        self._overlap = workload.overlap
        self._open: set[int] = set()
        self._holdings = Holdings([*workload.step_costs, *workload.panel_costs])
        self._monitor = PaceMonitor(plan.workers, workload.silence)
        self._brief = _BRIEF_SILENCES * workload.silence
        self._unstarted: dict[str, set[int]] = {}
        self._spare: dict[str, set[int]] = {}
        self._named: set[str] = set()
        self._unsettled = False

    def start(self, now: float) -> list[Action]:
        """Deal the first pieces to the code's groups in turn, and within each to its members."""
        self._monitor.start(now)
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
            case _:
                super()._apply(event)

    def _own_panels(self, index: int) -> None:
        return None

    def _on_delivered(self, replica: ReplicaState | None, panel: int, new: bool) -> None:
        if new:
            self._missing.remove(panel)
            self._close(self._steps + panel)

    def _on_free(self, worker: str) -> None:
        self._monitor.restart(worker, self._now)
        self._unsettled = True
        if worker in self._index:
            self._dispatch_own(worker)
        else:
            self._dispatch(worker, 0, None, None)

    def _on_retired(self, replica: ReplicaState) -> None:
        worker = replica.order.worker
        self._monitor.forget(worker)
        for piece in list(self._holdings.pieces(worker)):
            self._holdings.take(worker, piece)
        self._unsettled = True

    def _on_paced(self, paces: Mapping[str, Pace]) -> None:
        holdings, before = self._holdings, set(self._monitor.stragglers)
        recovered = self._monitor.observe({w: pace.speed for w, pace in paces.items()}, self._now)
        self._unsettled |= before != self._monitor.stragglers.keys()
        for worker, absence in sorted(recovered.items()):
            for piece in list(holdings.pieces(worker)):
                if others := {w for w in holdings.holders(piece) - {worker} if self._is_fit(w)}:
                    for loser in others if absence < self._brief else {worker}:
                        holdings.take(loser, piece)
        for worker, pace in paces.items():
            # One report may be older than the deal, so it takes two to show a piece untouched.
            started = {*pace.steps, *(self._steps + panel for panel in pace.panels)}
            unstarted = set(holdings.pieces(worker) - started)
            self._spare[worker] = unstarted & self._unstarted.get(worker, set())
            self._unstarted[worker] = unstarted
        if len(self._published) < self._steps and (recovered or self._are_panels_uneven()):
            self._recall_panels()
        for kind in (self._all_steps, self._all_panels):
            self._employ_idle(kind)

    def _are_panels_uneven(self) -> bool:
        """Say whether, at today's speeds, a worker has far more panels than its share."""
        holdings, panels, weight = self._holdings, self._all_panels, self._monitor.weight
        if not (fit := list(filter(self._is_fit, self._running))):
            return False
        even = sum(holdings.load(worker, panels) for worker in fit) / sum(map(weight, fit))
        one = max(holdings.costs[self._steps :])
        return any(holdings.load(w, panels) - one > _UNEVEN * even * weight(w) for w in fit)

    def _recall_panels(self) -> None:
        """Take back the panels, to deal them anew. They have had only time that was spare."""
        for worker in self._running:
            for piece in self._holdings.pieces(worker, self._all_panels):
                self._holdings.take(worker, piece)
        self._unsettled = True

    def _close(self, piece: int) -> None:
        self._open.discard(piece)
        holders = list(self._holdings.holders(piece))
        for worker in holders:
            self._holdings.take(worker, piece)
            if len(holders) > 1 and not self._is_fit(worker) and worker not in self._named:
                self._named.add(worker)
                self._actions.append(Straggled(worker))

    def _advance(self) -> None:
        if not self._missing:
            return self._finish(Decode(None, {}))
        self._release()
        if self._unsettled:
            self._cover()
        for worker in self._holdings.changed():
            pieces = sorted(self._holdings.pieces(worker))
            steps = tuple(piece for piece in pieces if piece < self._steps)
            panels = tuple(piece - self._steps for piece in pieces[len(steps) :])
            self._actions.append(Deal(worker, steps, panels))
        self._require_a_worker()

    def _release(self) -> None:
        """Open the next stage one piece early, so that nobody has to wait for the deal."""
        while self._stages and len(self._open) <= (1 if len(self._stages) > 1 else self._overlap):
            self._open.update(filter(self._is_wanted, self._stages.popleft()))
            self._unsettled = True

    def _cover(self) -> None:
        """Deal the pieces that no fit worker holds."""
        self._unsettled, holdings = False, self._holdings
        fit = list(filter(self._is_fit, self._running))
        # With no fit worker to copy to, only what nobody holds is dealt.
        safe = self._is_fit if fit else self._running.__contains__
        bare = [piece for piece in self._open if not any(map(safe, holdings.holders(piece)))]
        if workers := fit or list(self._running):
            self._deal_in_turn(sorted(piece for piece in bare if piece < self._steps), workers)
            self._deal_in_runs(sorted(piece for piece in bare if piece >= self._steps), workers)

    def _deal_in_turn(self, pieces: Sequence[int], workers: Sequence[str]) -> None:
        """Give each piece to whoever would be done soonest, so that neighbours are apart."""
        queue = sorted((self._seconds(worker, self._all_steps), worker) for worker in workers)
        for piece in pieces:
            seconds, worker = queue[0]
            self._holdings.give(worker, piece)
            seconds += self._holdings.costs[piece] / self._monitor.weight(worker)
            heapq.heapreplace(queue, (seconds, worker))

    def _deal_in_runs(self, pieces: Sequence[int], workers: Sequence[str]) -> None:
        """Even the workers out with runs of neighbours, which are solved best together."""
        costs, weight = self._holdings.costs, self._monitor.weight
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
        holdings, fit = self._holdings, list(filter(self._is_fit, self._running))
        idle = [worker for worker in fit if not holdings.pieces(worker, kind)]
        busy = [worker for worker in fit if idle and len(holdings.pieces(worker, kind)) > 1]
        busy.sort(key=lambda worker: self._seconds(worker, kind), reverse=True)
        for taker, giver in zip(idle, busy, strict=False):
            pieces = sorted(holdings.pieces(giver, kind))
            spare = self._spare.get(giver, set())
            # More than half of the updates of a step this far off are still to come.
            far = range(2 * len(self._published) + len(fit), self._steps)
            movable = [piece for piece in pieces[1:] if piece in spare or piece in far]
            for piece in movable[::2] + movable[1::2]:
                after = holdings.load(taker, kind) + holdings.costs[piece]
                if after / self._monitor.weight(taker) < self._seconds(giver, kind):
                    holdings.take(giver, piece)
                    holdings.give(taker, piece)

    def _seconds(self, worker: str, kind: range) -> float:
        return self._holdings.load(worker, kind) / self._monitor.weight(worker)

    def _is_fit(self, worker: str) -> bool:
        return worker in self._running and worker not in self._monitor.stragglers

    def _is_wanted(self, piece: int) -> bool:
        if piece < self._steps:
            return piece not in self._published
        return piece - self._steps in self._missing
