"""Which workers keep up with a distributed factorisation, where everyone waits for the slowest.

A worker is compared with the median worker. Its processor and its link are judged apart: when the
store is overloaded, everyone reads slowly, and nobody is a straggler for that.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from statistics import median_high, median_low

from codedinv_tasks._pace import Pace

_SLOW = 5.0
"""A worker that computes this many times more slowly than the median is a straggler."""
_SLOW_LINK = 3.0
"""So is one that reads this many times more slowly, if it spends most of its time on that."""
_ALIKE = 1.15
"""Speeds within this factor of the median count as equal to it, since noise explains as much."""
_SETTLING_SECONDS = 2.0
"""Early speeds are noisier, so min(1, _SETTLING_SECONDS / the round's age) is added to `_ALIKE`."""
_MISSED_REPORTS = 3.0
"""On a congested network all reports come late. A straggler misses so many at their usual gap."""
_PATIENCE = 0.05
"""The longer a round has run, the more work copying a straggler's panels repeats. So this share
of the round's age is added to the silence that makes a straggler."""


class PaceMonitor:
    """A worker straggles while it is silent or slow, and until it has reported steadily again."""

    def __init__(self, workers: Iterable[str], silence: float) -> None:
        self._least_silence = self.silence = silence
        """A worker that has not reported for this many seconds is a straggler."""
        self._heard = dict.fromkeys(workers, 0.0)
        self._gaps: dict[str, float] = {}
        self._steady_since: dict[str, float] = {}
        self.paces: dict[str, Pace] = {}
        self._usual_speed = self._usual_bandwidth = self._start = 0.0
        self._alike = _ALIKE
        self.stragglers: dict[str, float] = {}
        """For each straggler, the time at which it became one."""

    def start(self, now: float) -> None:
        self._heard, self._start = dict.fromkeys(self._heard, now), now

    def restart(self, worker: str, now: float) -> None:
        """Trust a worker's new task only once it reports."""
        self.forget(worker)
        self._heard[worker] = self.stragglers[worker] = now

    def forget(self, worker: str) -> None:
        for table in (self._heard, self._gaps, self._steady_since, self.paces, self.stragglers):
            table.pop(worker, None)

    def weight(self, worker: str) -> float:
        """Return the speed of a worker's arithmetic over the median."""
        speed = self.paces[worker].speed if worker in self.paces else None
        ratio = speed / self._usual_speed if speed else 1.0
        return 1.0 if 1 / self._alike < ratio < self._alike else ratio

    def is_slow(self, worker: str) -> bool:
        """Say whether a worker's own processor or link is far slower than the others'."""
        pace = self.paces.get(worker, Pace(None))
        mostly_reads = 2 * (pace.overall_speed or math.inf) < (pace.speed or 0.0)
        reads_slowly = _SLOW_LINK * (pace.bandwidth or math.inf) < self._usual_bandwidth
        return self.weight(worker) < 1 / _SLOW or (mostly_reads and reads_slowly)

    def total_speed(self, workers: Iterable[str]) -> float:
        """Return the flops a second of some workers together, their waits for reading included."""
        paces = (self.paces[worker] for worker in workers if worker in self.paces)
        return sum(pace.overall_speed or pace.speed or 0.0 for pace in paces)

    def paying_workers(self, workers: Collection[str], flops_a_byte: float) -> float | None:
        """Return how many workers the store can feed, judging by these, or None if it is too soon.

        Each worker reads all the factors, D bytes, and does its share of F = `flops_a_byte` × D
        flops at speed v. If the store's bandwidth B is the limit, N workers read for N D / B
        seconds and compute for F / (N v). The job is quickest where those are equal.
        """
        paces = [self.paces.get(worker, Pace(None)) for worker in workers]
        rates = [pace.bandwidth for pace in paces if pace.bandwidth and pace.speed]
        if not rates or 4 * len(rates) < 3 * len(workers):
            return None
        return math.sqrt(flops_a_byte * len(workers) * median_high(rates) / self._usual_speed)

    def observe(self, paces: Mapping[str, Pace], now: float) -> dict[str, float]:
        """Take in new reports. Return the workers that have recovered, and after how long."""
        for worker in paces.keys() & self._heard.keys():
            self._gaps[worker], self._heard[worker] = now - self._heard[worker], now
            self._steady_since.setdefault(worker, now)
            self.paces[worker] = paces[worker]
        self._measure(now - self._start)
        recovered = {}
        for worker, heard in self._heard.items():
            silent = now - heard > self.silence
            if silent:
                self._steady_since.pop(worker, None)
            steady = heard - self._steady_since.get(worker, now) >= self._least_silence / 2
            if silent or self.is_slow(worker):
                self.stragglers.setdefault(worker, now)
            elif worker in self.stragglers and steady:
                recovered[worker] = now - self.stragglers.pop(worker)
        return recovered

    def _measure(self, age: float) -> None:
        paces = self.paces.values()
        self._usual_speed = median_high([p.speed for p in paces if p.speed] or [0.0])
        self._usual_bandwidth = median_high([p.bandwidth for p in paces if p.bandwidth] or [0.0])
        self._alike = _ALIKE + _SETTLING_SECONDS / max(age, _SETTLING_SECONDS)
        congested = _MISSED_REPORTS * median_low(self._gaps.values() or [0.0])
        self.silence = max(self._least_silence, congested) + _PATIENCE * age
