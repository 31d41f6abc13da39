"""Simulated workers under the real collector, for property tests and for large clusters.

Only the workers, the claiming of panels and the passing of time are modelled.
"""

import heapq
import itertools
import math
import time
from collections import deque

from codedinv.coding.blocks import panel_edges
from codedinv.coding.encoding_matrix import RepetitionCode
from codedinv.coding.placement import make_plan
from codedinv.collector import SCHEMES, messages

TICK = 0.25
PATIENCE = 60.0


class SimulatedCluster:
    """Worker w takes `panel_seconds[w]` for a panel, and stops for good at `stops.get(w)`.

    `post(event)` returns the delays after which the collector hears an event: none to lose it,
    two to repeat it. Given a `Dispatch`, it does the same for the message to the worker.
    """

    def __init__(self, scheme, panel_seconds, stragglers, panels, post, stops=None, silence=10.0):
        self.scheme, self.panel_seconds, self.post = scheme, panel_seconds, post
        self.stops, self.silence = stops or {}, silence
        names = {f"{number:05}": f"worker-{number}" for number in range(len(panel_seconds))}
        edges = panel_edges(RepetitionCode(panels, len(names), stragglers).edges, 1)
        self.plan = make_plan(edges, range(panels), dict.fromkeys(names, "host"), stragglers)
        self.collector = SCHEMES[scheme](self.plan, names, PATIENCE)
        self.unclaimed = [deque(block) for block in self.plan.blocks()]
        self.heard = set()
        self.finished = {worker: set() for worker in names}
        self.claims = self.events = 0
        self.collector_seconds = 0.0
        self.now = 0.0
        self.outcome = None
        self._agenda = []
        self._serial = itertools.count()
        self._alarm = math.inf
        self._free_at = dict.fromkeys(names, 0.0)

    def run(self, horizon=1e5):
        """Return the collector's `Decode` or `Fail`, or None if there is none by `horizon`."""
        self._act(self.collector.start(0.0))
        self._at(TICK, self._tick)
        for number, stop in self.stops.items():
            self._at(stop + self.silence, self._hear, messages.Lost(f"{number:05}"))
        while self.outcome is None and self.now < horizon:
            self.now, _, call, arguments = heapq.heappop(self._agenda)
            call(*arguments)
        return self.outcome

    def _at(self, when, call, *arguments):
        heapq.heappush(self._agenda, (when, next(self._serial), call, arguments))

    def _tick(self):
        self._hear(messages.Tick())
        self._at(self.now + TICK, self._tick)

    def _wake(self):
        self._alarm = math.inf
        self._hear(messages.Tick())

    def _hear(self, event):
        if isinstance(event, messages.Delivered):
            self.heard.add(event.panel)
        started = time.perf_counter()
        actions = self.collector.handle(event, self.now)
        deadline = self.collector.next_deadline()
        self.collector_seconds += time.perf_counter() - started
        self.events += 1
        self._act(actions)
        if deadline is not None and self.now < deadline < self._alarm:
            self._alarm = deadline
            self._at(deadline, self._wake)

    def _act(self, actions):
        for action in actions:
            assert self.outcome is None, "nothing may follow the end"
            if not isinstance(action, messages.Dispatch):
                self.outcome = action
            elif delays := self.post(action):
                self._at(self.now + delays[0], self._step, action, self._replica(action))
            else:
                self._at(self.now + 4 * TICK, self._miss, action)

    def _say(self, event):
        for delay in self.post(event):
            self._at(self.now + delay, self._hear, event)

    def _stopped(self, order):
        return self.now >= self.stops.get(int(order.worker), math.inf)

    def _miss(self, order):
        """A live worker's heartbeats show that it does not have a replica."""
        if not self._stopped(order):
            self._hear(messages.Vanished(order.replica))

    def _step(self, order, replica):
        if not self._stopped(order) and (seconds := next(replica, None)) is not None:
            self._at(self.now + seconds, self._step, order, replica)

    def _replica(self, order):
        number, worker = order.replica, order.worker
        while self.now < self._free_at[worker]:
            yield max(self._free_at[worker] - self.now, 1e-9)
        self._say(messages.Began(number))
        self._say(messages.Ready(number))
        queue = self.unclaimed[order.block] if order.panels is None else deque(order.panels)
        while queue:
            panel = queue.popleft()
            if self.scheme == "shared" and panel in self.heard:
                continue
            self.claims += 1
            self._say(messages.Claimed(number, panel))
            self._free_at[worker] = self.now + self.panel_seconds[int(worker)]
            yield self.panel_seconds[int(worker)]
            self.finished[worker].add(panel)
            self._say(messages.Delivered(number, panel))
        self._say(messages.Ended(number, exhausted=order.panels is None))
        self._at(self.now + 4 * TICK + self.silence, self._miss_if_outstanding, order)

    def _miss_if_outstanding(self, order):
        if not self.collector._replicas[order.replica].retired:
            self._miss(order)
