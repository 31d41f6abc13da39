"""Simulated workers of a shared elimination, under the real collector.

Each picks its next operation as a real one does, by `Elimination.advance`. The arithmetic, the
transfers and the passing of time are modelled.
"""

import heapq
import itertools
import math
from dataclasses import dataclass, field
from types import SimpleNamespace

from codedinv.coding.placement import make_plan
from codedinv.collector import messages
from codedinv.collector.distributed_factorisation import DistributedCollector
from codedinv.run.distributed_round import make_workload, report_times
from codedinv_tasks.solvers.distributed_dense.elimination import Elimination
from codedinv_tasks.solvers.distributed_dense.plan import EARLY_COLUMNS

PATIENCE = 60.0


@dataclass
class Machine:
    """`speed` is in flops a second. It is frozen from `stop` until `thaw`."""

    speed: float
    stop: float = math.inf
    thaw: float = math.inf
    panels_held: int = 10**9


@dataclass
class Network:
    """Bytes a second: for one worker, and for the store, which those reading at once share."""

    link: float = math.inf
    store: float = math.inf
    _ends: list = field(default_factory=list)

    def seconds(self, size, now):
        while self._ends and self._ends[0] <= now:
            heapq.heappop(self._ends)
        seconds = size / min(self.link, self.store / (len(self._ends) + 1))
        heapq.heappush(self._ends, now + seconds)
        return seconds


class Worker(Elimination):
    def __init__(self, cluster, name, machine):
        self.cluster, self.name, self.machine = cluster, name, machine
        self._plan, self._held = cluster.plan, {}
        self.memory = cluster.plan.spare_bytes + machine.panels_held * cluster.plan.held_bytes
        self._log = SimpleNamespace(has=cluster.log.__contains__, expect=lambda parts: None)
        self.deal = messages.Deal(name, (), ())
        self.replica, self.idle, self.clock = None, True, 0.0
        self.passing, self.finished, self.measured = (), set(), math.inf
        self.early = None
        """The pass that is begun while steps are still to come."""

    def spend(self, flops=0.0, size=0.0):
        self.cluster.flops += flops
        self.measured = min(self.measured, self.clock + 0.25)
        self.clock += flops / self.machine.speed
        self.clock += self.cluster.network.seconds(size, self.cluster.now) if size else 0.0

    def _entries(self, step):
        start, stop = self._plan.span(step)
        return (self._plan.height - start) * (stop - start)

    def _load(self, step):
        self.spend(size=self._plan.panel_bytes)
        return SimpleNamespace(applied=0)

    def _fetch(self, step):
        self.spend(size=8 * self._entries(step) * (self.cluster.log[step] != self.name))
        return None, None

    def _apply(self, step, lower, pivots):
        self.spend(2 * self._entries(self._held[step].applied) * self._plan.width)
        self._held[step].applied += 1

    def _factorise(self, step):
        del self._held[step]
        self.spend(2 * self._entries(step) * self._plan.width, self._plan.panel_bytes)
        self.cluster.act_at(self, self.clock, self.cluster.publish, step)

    def work(self):
        """Do the next operation, and return whether there was one."""
        cluster, plan = self.cluster, self._plan
        self.passing = ()
        if len(cluster.log) < plan.steps:
            steps = [step for step in self.deal.steps if step not in cluster.log]
            return self.advance(steps) or self._sweep_early()
        early, self.early = self._early_pass(), None
        self.passing = tuple(early.panels - self.finished)
        if self.passing:
            result = 8 * plan.height**2 * len(self.passing) / len(cluster.costs)
            flops = sum(cluster.costs[panel] for panel in self.passing)
            self.spend(flops - early.flops, plan.log_bytes + result - early.size)
        for panel in self.passing:
            cluster.act_at(self, self.clock, cluster.deliver, panel)
        self.finished.update(self.passing)
        return bool(self.passing)

    def _early_pass(self):
        dealt = set(self.deal.panels) - self.finished
        if not (self.early and self.early.panels and self.early.panels <= dealt):
            self.early = SimpleNamespace(panels=dealt, step=0, columns=0, flops=0.0, size=0.0)
        return self.early

    def _sweep_early(self):
        """Apply a step to a panel's width of the unit columns that have joined the sweep."""
        early, plan = self._early_pass(), self._plan
        share = len(early.panels) / len(self.cluster.costs)
        wide = share * plan.height >= EARLY_COLUMNS
        if not (wide and early.step in self.cluster.log and self.machine.panels_held > plan.steps):
            return False
        joined, entries = share * plan.span(early.step)[1], self._entries(early.step)
        columns, size = min(plan.width, joined - early.columns), 8 * entries * (not early.columns)
        self.spend(2 * entries * columns, size)
        early.flops, early.size = early.flops + 2 * entries * columns, early.size + size
        early.columns += plan.width
        if early.columns >= joined:
            early.step, early.columns = early.step + 1, 0
        return True


class SimulatedFactorisation:
    """An inverse by LU. `post(event)` gives the delays after which the collector hears an event.

    The orchestrator reads the log again at every look, so a step's lost event is only late.
    """

    def __init__(self, plan, panels, machines, post, network=None, stragglers=1, silence=10.0):
        self.plan, self.post, self.network = plan, post, network or Network()
        order, self.silence = plan.height, silence
        self.costs = [4 / 3 * order**3 / panels] * panels
        self.log, self.delivered, self.named = {}, set(), set()
        self.now = self.flops = 0.0
        self.outcome = self.factorised = None
        names = [f"{number:05}" for number in range(len(machines))]
        self.workers = {n: Worker(self, n, m) for n, m in zip(names, machines, strict=True)}
        self.interval, quiet = report_times(len(names))
        placed = make_plan(range(panels + 1), range(panels), dict.fromkeys(names, "h"), stragglers)
        workload = make_workload(plan, self.costs, (), quiet)
        self.collector = DistributedCollector(placed, dict.fromkeys(names, ""), PATIENCE, workload)
        self._agenda, self._serial, self._told = [], itertools.count(), set()

    def run(self, horizon=1e5):
        """Return the collector's `Decode` or `Fail`, or None if there is none by `horizon`."""
        self._act(self.collector.start(0.0))
        self._at(self.interval, self._look)
        for name, worker in self.workers.items():
            stop, thaw = worker.machine.stop, worker.machine.thaw
            if stop + self.silence < thaw:
                self._at(stop + self.silence, self._hear, messages.Lost(name))
                self._at(thaw, self._hear, messages.Joined(name, ""))
        while self.outcome is None and self.now < horizon:
            self.now, _, call, arguments = heapq.heappop(self._agenda)
            call(*arguments)
        return self.outcome

    def act_at(self, worker, when, call, *arguments):
        """Have a worker do something, later by as long as it is frozen on the way."""
        machine = worker.machine
        if when >= machine.stop and self.now < machine.thaw:
            when += machine.thaw - max(machine.stop, self.now)
        self._at(when, call, worker, *arguments)

    def publish(self, worker, step):
        if step not in self.log:
            assert step == len(self.log), "a step came before its predecessor"
            self.log[step], self.factorised = worker.name, self.now
            self._say(messages.Published(step))
            for other in self.workers.values():
                if other.deal.steps or other.deal.panels:
                    self._wake(other)

    def deliver(self, worker, panel):
        event = messages.Delivered(worker.replica, panel, kept=panel not in self.delivered)
        self.delivered.add(panel)
        # A gap in the stream of events starts a new round, so these are never lost.
        for delay in self.post(event) or [1.0]:
            self._at(self.now + delay, self._hear, event)

    def _at(self, when, call, *arguments):
        heapq.heappush(self._agenda, (when, next(self._serial), call, arguments))

    def _say(self, event):
        for delay in self.post(event):
            self._at(self.now + delay, self._hear, event)

    def _hear(self, event):
        if isinstance(event, messages.Published):
            self._told.add(event.step)
        self._act(self.collector.handle(event, self.now))

    def _look(self):
        for step in sorted(self.log.keys() - self._told):
            self._hear(messages.Published(step))
        paces = {
            name: messages.Pace(
                worker.machine.speed if self.now > worker.measured else None,
                tuple(worker.started),
                worker.passing,
            )
            for name, worker in self.workers.items()
            if not worker.machine.stop <= self.now < worker.machine.thaw
        }
        self._say(messages.Paced(paces))
        self._at(self.now + self.interval, self._look)

    def _act(self, actions):
        for action in actions:
            assert self.outcome is None, "nothing may follow the end"
            match action:
                case messages.Deal(name):
                    self.workers[name].deal = action
                    self._wake(self.workers[name])
                case messages.Dispatch(replica, name):
                    self.workers[name].replica = replica
                case messages.Straggled(name):
                    self.named.add(int(name))
                case _:
                    self.outcome = action

    def _wake(self, worker):
        if worker.idle:
            worker.idle = False
            self.act_at(worker, self.now + 0.001, self._step)

    def _step(self, worker):
        worker.clock = self.now
        worker.idle = not worker.work()
        if not worker.idle:
            self.act_at(worker, worker.clock, self._step)
