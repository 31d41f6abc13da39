"""Which workers keep up with a distributed factorisation, where everyone waits for the slowest."""

from collections.abc import Iterable, Mapping
from statistics import median_high

_SLOW = 5.0
"""A worker this many times slower than the median is a straggler."""
_ALIKE = 1.15
"""Speeds within this factor of the median differ by noise as often as not."""
_SETTLING_SECONDS = 2.0
"""Early speeds are noisier: the factor is greater by this over the round's age, by 1 at most."""


class PaceMonitor:
    """A worker straggles while it is silent or slow, and until it has reported steadily again."""

    def __init__(self, workers: Iterable[str], silence: float) -> None:
        self._silence = silence
        self._heard = dict.fromkeys(workers, 0.0)
        self._steady_since: dict[str, float] = {}
        self._speeds: dict[str, float] = {}
        self._usual = self._start = 0.0
        self._alike = _ALIKE
        self.stragglers: dict[str, float] = {}
        """Each with the time at which it was found to be one."""

    def start(self, now: float) -> None:
        self._heard, self._start = dict.fromkeys(self._heard, now), now

    def restart(self, worker: str, now: float) -> None:
        """Trust a worker's new task only once it reports."""
        self.forget(worker)
        self._heard[worker] = self.stragglers[worker] = now

    def forget(self, worker: str) -> None:
        for table in (self._heard, self._steady_since, self._speeds, self.stragglers):
            table.pop(worker, None)

    def weight(self, worker: str) -> float:
        """Return a worker's speed over the usual one."""
        ratio = self._speeds[worker] / self._usual if worker in self._speeds else 1.0
        return 1.0 if 1 / self._alike < ratio < self._alike else ratio

    def observe(self, speeds: Mapping[str, float | None], now: float) -> dict[str, float]:
        """Take in new reports. Return the workers that have recovered, and after how long."""
        for worker in speeds.keys() & self._heard.keys():
            self._heard[worker] = now
            self._steady_since.setdefault(worker, now)
            if speed := speeds[worker]:
                self._speeds[worker] = speed
        self._usual = median_high(self._speeds.values() or [0.0])
        self._alike = _ALIKE + _SETTLING_SECONDS / max(now - self._start, _SETTLING_SECONDS)
        recovered = {}
        for worker, heard in self._heard.items():
            silent = now - heard > self._silence
            if silent:
                self._steady_since.pop(worker, None)
            steady = heard - self._steady_since.get(worker, now) >= self._silence / 2
            if silent or self.weight(worker) < 1 / _SLOW:
                self.stragglers.setdefault(worker, now)
            elif worker in self.stragglers and steady:
                recovered[worker] = now - self.stragglers.pop(worker)
        return recovered
