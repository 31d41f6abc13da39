"""Transfers in simulated time, over links that those using them at once share equally."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Network:
    """What a simulated cluster's data path is like. Speeds are in bytes a second, each way."""

    link: float = math.inf
    """For each worker, and for the client."""
    store: float = math.inf
    caches: bool = False
    latency: float = 0.0
    """The seconds that any transfer takes beyond those of its bytes."""
    flops_a_byte: float = 0.0
    """The arithmetic that a worker's processor could do instead of handling one byte."""


class Links:
    """Each transfer leaves one place and enters another, at the lesser of its two fair shares."""

    def __init__(self, speeds, at, clock):
        """`speeds` has an entry for each place. `at(time, call, *arguments)` plans a call."""
        self._speeds, self._at, self._clock = speeds, at, clock
        self._index = {place: 2 * number for number, place in enumerate(speeds)}
        self._capacities = np.repeat(np.array(list(speeds.values()), float), 2)
        self._ends = np.empty((0, 2), int)
        self._left, self._rates, self._calls = np.empty(0), np.empty(0), []
        self._since, self._version = 0.0, 0
        self.sent = dict.fromkeys(speeds, 0)

    def transfer(self, size, source, target, then):
        self.sent[source] += size
        if min(self._speeds[source], self._speeds[target]) == math.inf:
            return then()
        self._catch_up()
        self._ends = np.vstack([self._ends, (self._index[source], self._index[target] + 1)])
        self._left = np.append(self._left, size)
        self._calls.append(then)
        return self._share_out()

    def _catch_up(self):
        self._left = self._left - self._rates * (self._clock() - self._since)
        self._since = self._clock()

    def _share_out(self):
        users = np.bincount(self._ends.ravel(), minlength=len(self._capacities))
        self._rates = (self._capacities[self._ends] / users[self._ends]).min(axis=1)
        self._version += 1
        if self._calls:
            soonest = max(0.0, (self._left / self._rates).min())
            self._at(self._since + soonest, self._finish, self._version)

    def _finish(self, version):
        if version != self._version:
            return
        self._catch_up()
        going = self._left > 1.0
        ended = [call for call, goes_on in zip(self._calls, going, strict=True) if not goes_on]
        self._calls = [call for call, goes_on in zip(self._calls, going, strict=True) if goes_on]
        self._ends, self._left = self._ends[going], self._left[going]
        self._share_out()
        for call in ended:
            call()
