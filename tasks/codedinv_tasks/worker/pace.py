"""A worker's speed in a distributed factorisation, and the thread that reports it."""

import math
import threading
import time
from collections.abc import Callable

from codedinv_tasks.store.connection import StoreUnavailable
from codedinv_tasks.store.deals import Deals, PaceReport, Pieces
from codedinv_tasks.store.factors import FactorLog
from codedinv_tasks.store.records import Outcome, ReplicaSpec

_MEMORY_SECONDS = 2.0
_LEAST_SECONDS = 0.25
_REPORTS_A_LOOK = 10
"""The log is read this often without news of it, which an outage can lose."""


class Speedometer:
    """Flops in each second of work, with the last few seconds counting most."""

    def __init__(self) -> None:
        self._totals = 0.0, 0.0
        self._current: tuple[float, float] | None = None

    def begin(self, flops: float) -> None:
        self.rest()
        self._current = flops, time.monotonic()

    def rest(self) -> None:
        """End the operation in hand. Time until the next is not the worker's own doing."""
        self._totals, self._current = self._with_current(), None

    def speed(self) -> float | None:
        """An operation that drags on counts before it ends."""
        pairs = (self._totals, self._with_current())
        speeds = [flops / seconds for flops, seconds in pairs if seconds > _LEAST_SECONDS]
        return min(speeds, default=None)

    def _with_current(self) -> tuple[float, float]:
        (flops, seconds), current = self._totals, self._current
        if current is None:
            return flops, seconds
        taken = time.monotonic() - current[1]
        kept = math.exp(-taken / _MEMORY_SECONDS)
        return kept * flops + current[0], kept * seconds + taken


class Stopped(BaseException):
    """Unwinds a task that has been told to stop."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


class PaceReporter(threading.Thread):
    """Keeps the deal and the log fresh. However long an operation takes, the reports go on."""

    def __init__(
        self,
        order: ReplicaSpec,
        deals: Deals,
        log: FactorLog,
        pace: Callable[[], tuple[float | None, Pieces]],
        patience: float,
    ) -> None:
        super().__init__(name="codedinv-pace", daemon=True)
        self._order, self._deals, self._log, self._pace = order, deals, log, pace
        self._patience = patience
        self._trouble: BaseException | None = None
        self._closed = False
        self.news = threading.Event()
        self.deal = Pieces()

    def run(self) -> None:
        count, heard = 0, time.monotonic()
        while not self._closed and self._trouble is None:
            try:
                self._exchange(count := count + 1)
                heard = time.monotonic()
            except StoreUnavailable as error:
                if time.monotonic() - heard > self._patience:
                    self._trouble = error
                time.sleep(self._order.interval)
            except (Exception, Stopped) as error:
                self._trouble = error
        self.news.set()

    def check(self) -> None:
        """Raise whatever has ended the reports."""
        if self._trouble:
            raise self._trouble

    def close(self) -> None:
        """Stop, and let go of the trouble, whose traceback holds the arrays of the task."""
        self._closed, self._trouble = True, None

    def _exchange(self, count: int) -> None:
        order = self._order
        answer = self._deals.report(order.worker, PaceReport(order.replica, count, *self._pace()))
        if not isinstance(answer, Pieces):
            raise Stopped(answer)
        if count % _REPORTS_A_LOOK == 0:
            self._log.refresh()
        self.deal = answer
        self.news.set()
        # Everyone waits for a new step, so it is passed on at once. Other news may be of a deal.
        due = time.monotonic() + order.interval
        while self._log.wait(due - time.monotonic()):
            known = len(self._log.steps)
            self._log.refresh()
            self.news.set()
            if len(self._log.steps) == known or time.monotonic() > due:
                break
