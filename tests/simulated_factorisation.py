"""Simulated workers that invert a matrix by a distributed LU, under the real collector.

The real code chooses each worker's next operation (`Elimination.advance`), the arrays that it reads
ahead and keeps (`HeldArrays`), and the width of its passes (`PassSizes`). The arithmetic, the
transfers and the passing of time are modelled. Caches are taken never to fail.
"""

import heapq
import itertools
import math
from collections import deque
from dataclasses import dataclass, replace
from functools import partial
from types import SimpleNamespace

import numpy as np

from codedinv.coding.placement import make_plan
from codedinv.collector import messages
from codedinv.collector.distributed_factorisation import DistributedCollector
from codedinv.run.distributed_round import make_workload, report_times, steps_at_hand
from codedinv_tasks._pace import Pace, Pieces
from codedinv_tasks._work import Work
from codedinv_tasks.solvers.distributed_dense.elimination import Elimination, StepPart
from codedinv_tasks.solvers.distributed_dense.log import PANEL
from codedinv_tasks.solvers.distributed_dense.plan import EARLY_COLUMNS
from codedinv_tasks.solvers.interface import Settings
from codedinv_tasks.store.records import JobSpec, MatrixHeader
from codedinv_tasks.worker.held_arrays import HeldArrays
from codedinv_tasks.worker.passes import PassSizes
from codedinv_tasks.worker.stored_log import TRANSFER_PANELS
from simulated_network import Links, Network

PATIENCE = 60.0
LOWER, UPPER = StepPart.LOWER, StepPart.UPPER
KEEPS_STEPS = True
"""As workers do, unless their store is on their own machine."""


@dataclass
class Machine:
    """`speed` is in flops a second. It is frozen from `stop` until `thaw`."""

    speed: float
    stop: float = math.inf
    thaw: float = math.inf
    panels_held: int = 10**9


class Transfer:
    """Stands in for a `Future`."""

    def __init__(self, is_done=False):
        self.is_done, self._waiting = is_done, []

    def finish(self):
        self.is_done = True
        for call in self._waiting:
            call()

    def done(self):
        return self.is_done

    def then(self, call):
        call() if self.is_done else self._waiting.append(call)


class Worker(Elimination):
    """Its operations are a queue of calls. Each gives the flops to do, or a `Transfer` to await."""

    def __init__(self, cluster, name, machine):
        self.cluster, self.name, self.machine = cluster, name, machine
        plan = self._plan = cluster.plan
        self._held, self.operations, self._size = {}, deque(), cluster.array_bytes.__getitem__
        self.memory = plan.spare_bytes + machine.panels_held * plan.held_bytes
        self._log = SimpleNamespace(has=cluster.log.__contains__, expect=self._expect)
        self.arrays = HeldArrays(
            self._begin_read, self._size, 3 * TRANSFER_PANELS * plan.panel_bytes // 5
        )
        self.deal = Pieces()
        self.replica, self.idle, self.offered, self.finished = None, True, set(), set()
        self._stocked = 0
        self.current = None
        """The pass in hand."""
        self._last_read = self._last_sent = Transfer(is_done=True)
        self.computing = self.reading = 0.0
        self._read_bytes = self._read_seconds = 0.0

    @property
    def pace(self):
        speed = self.machine.speed if self.computing > 0.25 else None
        overall = speed and speed * self.computing / (self.computing + self.reading)
        panels = dict.fromkeys(self.finished.intersection(self.deal.panels), 1.0)
        if self.current:
            panels |= dict.fromkeys(
                self.current.panels, self.current.position / self._plan.steps / 2
            )
        solved = tuple(panels.values())
        return Pace(
            speed, Pieces(tuple(self.started), tuple(panels)), solved, overall, self._bandwidth
        )

    @property
    def _bandwidth(self):
        return self._read_bytes / self._read_seconds if self._read_seconds > 0.25 else None

    @property
    def _flops_a_byte(self):
        return self.machine.speed / (self._bandwidth or math.inf)

    def plan_work(self):
        """Queue the next few operations, and return whether there were any."""
        log, plan = self.cluster.log, self._plan
        steps = [step for step in self.deal.steps if step not in log and step not in self.offered]
        spare = self.memory - plan.spare_bytes - len(steps) * plan.held_bytes
        self.arrays.set_room(spare // 2 if KEEPS_STEPS else 0)
        is_next = any(step - 2 in log for step in steps)
        if self.deal.panels and not is_next and self.arrays.room >= plan.log_bytes:
            self._stock_up()
        return self.advance(steps) or self._sweep() or bool(self.operations)

    def _stock_up(self):
        """While the log grows, read all that is in it."""
        while self._stocked < len(self.cluster.log) < self._plan.steps:
            for part in (LOWER, UPPER):
                self.arrays.get((self._stocked, part))
            self._stocked += 1

    def _expect(self, parts):
        large = (part for part in parts if part[1] in (PANEL, LOWER, UPPER))
        return self.arrays.read_ahead(
            itertools.takewhile(lambda part: part[1] == PANEL or self._log.has(part[0]), large)
        )

    def _begin_read(self, part):
        """Panels of A come at once, and the arrays of steps one after another."""
        cluster, size, read = self.cluster, self._size(part), Transfer()
        self.operations.appendleft(partial(self._handle, size))
        if part[1] == PANEL:
            read = cluster.transfer(size, "store", self.name)
            read.then(partial(cluster.wake, self))
            return read

        def end(began):
            self._read_bytes = 0.7 * self._read_bytes + size
            self._read_seconds = 0.7 * self._read_seconds + cluster.now - began
            read.finish()

        def begin():
            source = "caches" if cluster.network.caches else "store"
            cluster.transfer(size, source, self.name).then(partial(end, cluster.now))

        before, self._last_read = self._last_read, read
        before.then(begin)
        return read

    def _handle(self, size):
        return size * self.cluster.network.flops_a_byte

    def _compute(self, flops):
        self.cluster.flops += flops
        self.operations.append(lambda: flops)

    def _load(self, step):
        part = step, PANEL
        self.operations.append(lambda: self.arrays.take(part) or self._begin_read(part))
        return SimpleNamespace(applied=0)

    def _fetch(self, step):
        self.operations.append(partial(self.arrays.get, (step, LOWER)))
        return None, None

    def _apply(self, step, lower, pivots):
        self._compute(self._size((self._held[step].applied, LOWER)) / 4 * self._plan.width)
        self._held[step].applied += 1

    def _factorise(self, step):
        del self._held[step]
        self.offered.add(step)
        self._compute(self._size((step, LOWER)) / 4 * self._plan.width)
        self.operations.append(partial(self._write, step))

    def _write(self, step):
        cluster, size = self.cluster, self._size((step, LOWER)) + self._size((step, UPPER))
        caches = cluster.network.caches

        def listed(_):
            cluster.publish(self, step)
            self.offered.discard(step)
            for part in (LOWER, UPPER):
                self.arrays.put((step, part), Transfer(is_done=True))
            if caches:
                cluster.transfer(size, self.name, "store")

        written = cluster.transfer(size, self.name, "caches" if caches else "store")
        written.then(lambda: cluster.act_at(self, cluster.now, listed))
        return self._handle(size * (1 + caches))

    def _sweep(self):
        """Queue a little of a pass. Its forward sweep may follow the log as that grows."""
        cluster, steps = self.cluster, self._plan.steps
        is_whole, dealt = len(cluster.log) == steps, set(self.deal.panels) - self.finished
        if self.current and (
            dealt.isdisjoint(self.current.panels)
            if is_whole
            else not dealt >= {*self.current.panels}
        ):
            self.current = None
        current = self.current = self.current or self._begin_pass(sorted(dealt), is_whole)
        if not current or not (is_whole or current.position in cluster.log):
            return False
        part, share = cluster.sweep[current.position]
        self._expect(part for part, _ in itertools.islice(cluster.sweep, current.position, None))
        self.operations.append(partial(self.arrays.get, part))
        # While others may be waiting for this worker's steps, its products are kept short.
        pieces = math.ceil(len(current.panels) * cluster.sizes.panel_columns / self._plan.width)
        left = 1 - current.piece
        piece = left if is_whole else min(left, 1 / pieces)
        self._compute(current.flops * share * piece)
        current.piece += piece
        if current.piece > 1 - 1e-9:
            current.position, current.piece = current.position + 1, 0.0
        if current.position == len(cluster.sweep):
            self.current = None
            self.finished.update(current.panels)
            self.operations += [lambda: self._last_sent, partial(self._send, current.panels)]
        return True

    def _begin_pass(self, dealt, is_whole):
        sizes, arrays, plan = self.cluster.sizes, self.arrays, self._plan
        room = self.memory - plan.spare_bytes
        at_hand = arrays.nbytes if is_whole else arrays.room
        panels = sizes.choose(dealt, room, at_hand, arrays.room, self._flops_a_byte)
        early = len(panels) * sizes.panel_columns >= EARLY_COLUMNS or arrays.room > 0
        if not panels or not (is_whole or (early and self.machine.panels_held > plan.steps)):
            return None
        flops = sum(sizes.costs[panel] for panel in panels)
        return SimpleNamespace(panels=panels, flops=flops, position=0, piece=0.0)

    def _send(self, panels):
        cluster, self._last_sent = self.cluster, Transfer()
        size, sent = cluster.result_bytes, self._last_sent

        def send_from(index):
            if index:
                cluster.act_at(self, cluster.now, cluster.deliver, panels[index - 1])
            if index == len(panels):
                return sent.finish()
            return cluster.transfer(size, self.name, "store").then(partial(send_from, index + 1))

        send_from(0)
        return self._handle(size * len(panels))


class SimulatedFactorisation:
    """An inverse by LU. `post(event)` gives the delays after which the collector hears an event.

    The orchestrator reads the log again at every look, so a step's lost event is only late.
    """

    def __init__(self, plan, panels, machines, post, network=None, stragglers=1, silence=10.0):
        self.plan, self.post, self.network = plan, post, network or Network()
        self.silence, self.result_bytes = silence, 8 * plan.height**2 / panels
        self.sizes = _pass_sizes(plan, panels, len(machines))
        self.sweep, self.array_bytes = _sweep(plan), _array_bytes(plan)
        self.log, self.delivered, self.named = {}, set(), set()
        self.now = self.flops = 0.0
        self.outcome = self.factorised = None
        names = [f"{number:05}" for number in range(len(machines))]
        self.workers = {n: Worker(self, n, m) for n, m in zip(names, machines, strict=True)}
        link = self.network.link
        speeds = {"store": self.network.store, "caches": len(names) * link, "client": link}
        self.links = Links(speeds | dict.fromkeys(names, link), self._at, lambda: self.now)
        self.interval, quiet = report_times(len(names), plan)
        placed = make_plan(range(panels + 1), range(panels), dict.fromkeys(names, "h"), stragglers)
        workload = make_workload(plan, self.sizes.costs, (), quiet)
        workload = replace(workload, is_uploading=min(link, self.network.store) < math.inf)
        self.collector = DistributedCollector(placed, dict.fromkeys(names, ""), PATIENCE, workload)
        self._agenda, self._serial, self._told = [], itertools.count(), set()
        self._uploaded, self._downloads = 0, 0

    def run(self, horizon=1e5):
        """Return the collector's `Decode` or `Fail`, or None if there is none by `horizon`."""
        self._act(self.collector.start(0.0))
        self._at(self.interval, self._look)
        self._upload(0)
        for name, worker in self.workers.items():
            stop, thaw = worker.machine.stop, worker.machine.thaw
            if stop + self.silence < thaw:
                self._at(stop + self.silence, self._hear, messages.Lost(name))
                self._at(thaw, self._hear, messages.Joined(name, ""))
        while (self.outcome is None or self._downloads) and self.now < horizon:
            self.now, _, call, arguments = heapq.heappop(self._agenda)
            call(*arguments)
        return self.outcome

    def act_at(self, worker, when, call, *arguments):
        """Have a worker do something, later by as long as it is frozen on the way."""
        machine = worker.machine
        if when >= machine.stop and self.now < machine.thaw:
            when += machine.thaw - max(machine.stop, self.now)
        self._at(when, call, worker, *arguments)

    def transfer(self, size, source, target):
        moving = Transfer()
        latency = 0.0 if "client" in (source, target) else self.network.latency
        self._at(self.now + latency, self.links.transfer, size, source, target, moving.finish)
        return moving

    def publish(self, worker, step):
        if step not in self.log:
            assert step == len(self.log), "a step came before its predecessor"
            self.log[step], self.factorised = worker.name, self.now
            self._say(messages.Published(step))
        for other in self.workers.values():
            if other.deal.steps or other.deal.panels:
                self.wake(other)

    def deliver(self, worker, panel):
        event = messages.Delivered(worker.replica, panel, kept=panel not in self.delivered)
        self.delivered.add(panel)
        if event.kept:
            self._downloads += 1
            self.transfer(self.result_bytes, "store", "client").then(self._downloaded)
        # A gap in the stream of events starts a new round, so these are never lost.
        for delay in self.post(event) or [1.0]:
            self._at(self.now + delay, self._hear, event)

    def _downloaded(self):
        self._downloads -= 1

    def _upload(self, panel):
        self._uploaded = self.plan.edges[panel] if panel < self.plan.panels else None
        if self._uploaded is not None:
            self.transfer(self.plan.panel_bytes, "client", "store").then(
                partial(self._upload, panel + 1)
            )

    def _at(self, when, call, *arguments):
        heapq.heappush(self._agenda, (when, next(self._serial), call, arguments))

    def _say(self, event):
        for delay in self.post(event):
            self._at(self.now + delay, self._hear, event)

    def _hear(self, event):
        if isinstance(event, messages.Published):
            self._told.add(event.step)
        if self.outcome is None:
            self._act(self.collector.handle(event, self.now))

    def _look(self):
        self._hear(messages.Uploaded(steps_at_hand(self.plan, self._uploaded, len(self.workers))))
        for step in sorted(self.log.keys() - self._told):
            self._hear(messages.Published(step))
        paces = {
            name: worker.pace
            for name, worker in self.workers.items()
            if not worker.machine.stop <= self.now < worker.machine.thaw
        }
        self._say(messages.Paced(paces))
        self._at(self.now + self.interval, self._look)

    def _act(self, actions):
        for action in actions:
            assert self.outcome is None, "nothing may follow the end"
            match action:
                case messages.Deal(name, pieces):
                    self.workers[name].deal = pieces
                    self.wake(self.workers[name])
                case messages.Dispatch(replica, name):
                    self.workers[name].replica = replica
                case messages.Straggled(name):
                    self.named.add(int(name))
                case _:
                    self.outcome = action

    def wake(self, worker):
        if worker.idle:
            worker.idle = False
            self.act_at(worker, self.now + 0.001, self._step)

    def _step(self, worker):
        """Carry out a worker's operations up to the first that takes time."""
        while worker.operations or worker.plan_work():
            result = worker.operations.popleft()()
            if isinstance(result, Transfer):
                if not result.is_done:
                    return result.then(partial(self._resume, worker, self.now))
            elif result:
                worker.computing += (seconds := result / worker.machine.speed)
                return self.act_at(worker, self.now + seconds, self._step)
        worker.idle = True
        return None

    def _resume(self, worker, since):
        worker.reading += self.now - since
        self.act_at(worker, self.now, self._step)


def _pass_sizes(plan, panels, workers):
    order = plan.height
    edges = tuple(np.linspace(0, order, panels + 1).round().astype(int).tolist())
    work, header = (
        Work(Settings(), order, order, False),
        MatrixHeader("", (order, order), "F", (), (), 0),
    )
    spec = JobSpec("", "inv", work, header, None, edges, "shared", 1, False, False, None)
    sizes = PassSizes(spec, plan, order // workers)
    sizes.costs = [4 / 3 * order**3 / panels] * panels
    return sizes


def _array_bytes(plan):
    sizes = {}
    for step in range(plan.steps):
        start, stop = plan.span(step)
        for part, rows in {PANEL: plan.height, LOWER: plan.height - start, UPPER: stop}.items():
            sizes[step, part] = 8 * (stop - start) * rows
    return sizes


def _sweep(plan):
    """List the arrays that a pass reads, each with the share of the pass's flops that it is for.

    A column of the identity joins the forward sweep only at the step that has its 1.
    """
    spans = [plan.span(step) for step in range(plan.steps)]
    forward = np.array(
        [(stop - start) * (plan.height - start) * stop for start, stop in spans], float
    )
    backward = np.array([(stop - start) * stop for start, stop in spans], float)
    return [
        *(((step, LOWER), share) for step, share in enumerate(forward / forward.sum() / 4)),
        *reversed(
            [((step, UPPER), share) for step, share in enumerate(0.75 * backward / backward.sum())]
        ),
    ]
