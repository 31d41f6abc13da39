"""A worker's speeds in a distributed factorisation, and the threads that keep it in touch."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from codedinv_tasks._pace import Pace, Pieces
from codedinv_tasks.store.connection import StoreUnavailable
from codedinv_tasks.store.deals import Deals
from codedinv_tasks.store.factors import FactorLog
from codedinv_tasks.store.records import ReplicaSpec
from codedinv_tasks.store.usage import Activity, UsageCounter
from codedinv_tasks.worker.replica import Stopped

_MEMORY_SECONDS = 2.0
_LEAST_SECONDS = 0.25
_REREAD_SECONDS = 1.0
"""The log is read this often even if no step was announced, since an outage can lose that."""


class Speedometer:
    """Measures flops or bytes a second while busy. The last few seconds count most."""

    def __init__(self) -> None:
        self._totals = 0.0, 0.0
        self._current: tuple[float, float] | None = None

    def begin(self, amount: float) -> None:
        """End the current operation, and begin one of this size."""
        self.rest()
        self._current = amount, time.monotonic()

    def rest(self) -> None:
        """End the current operation. The time until the next begins is not counted."""
        self._totals, self._current = self._with_current(), None

    def speed(self) -> float | None:
        """Return the speed once it is known. An overdue operation lowers it before it ends."""
        pairs = (self._totals, self._with_current())
        speeds = [amount / seconds for amount, seconds in pairs if seconds > _LEAST_SECONDS]
        return min(speeds, default=None)

    def _with_current(self) -> tuple[float, float]:
        (amount, seconds), current = self._totals, self._current
        if current is None:
            return amount, seconds
        taken = time.monotonic() - current[1]
        kept = math.exp(-taken / _MEMORY_SECONDS)
        return kept * amount + current[0], kept * seconds + taken


class Gauges:
    """Measures a worker's processor and its link apart, so that neither is blamed for the other."""

    def __init__(self, usage: UsageCounter) -> None:
        self._usage = usage
        self.arithmetic = Speedometer()
        """Flops a second while computing."""
        self.overall = Speedometer()
        """Flops a second while computing, or standing still for a transfer."""
        self.link = Speedometer()
        """Bytes a second while a step is being read."""

    @property
    def flops_a_byte(self) -> float:
        """The arithmetic that takes as long as reading one byte, or 0 while that is unknown."""
        return (self.arithmetic.speed() or 0.0) / (self.link.speed() or math.inf)

    def compute(self, flops: float) -> None:
        self.arithmetic.begin(flops)
        self.overall.begin(flops)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Mark a block in which the solving thread stands still for a transfer, in or out."""
        self.arithmetic.rest()
        with self._usage.blocked("reading"):
            yield
        self.arithmetic.begin(0)

    @contextmanager
    def idle(self, reason: Activity) -> Iterator[None]:
        """Mark a block in which it has nothing to compute, which says nothing of its speed."""
        self.arithmetic.rest()
        self.overall.rest()
        with self._usage.blocked(reason):
            yield


class PaceReporter:
    """Keeps a worker in touch with its job, however long an operation takes.

    One thread sends its pace and gets its deal in return. Another watches the log for new steps,
    which everyone waits for, so that these are never held up behind a report.
    """

    def __init__(
        self,
        order: ReplicaSpec,
        deals: Deals,
        log: FactorLog,
        pace: Callable[[], Pace],
        on_steps: Callable[[], None],
        patience: float,
    ) -> None:
        self._order, self._deals, self._log = order, deals, log
        self._pace, self._on_steps, self._patience = pace, on_steps, patience
        self._trouble: BaseException | None = None
        self._closed = False
        self._deal_announced = threading.Event()
        self.news = threading.Event()
        """Set whenever there may be something new to do."""
        self.deal = Pieces()

    def start(self) -> None:
        for call in (self._report, self._watch_log):
            threading.Thread(None, self._repeat, "codedinv-pace", (call,), daemon=True).start()

    def check(self) -> None:
        """Raise whatever has ended the work of another thread."""
        if self._trouble:
            raise self._trouble

    def wake(self, trouble: BaseException | None = None) -> None:
        """Wake the solving thread, and have its next `check` raise `trouble`."""
        if trouble and not (self._closed or self._trouble):
            self._trouble = trouble
        self.news.set()

    def close(self) -> None:
        """Stop, and let go of the trouble, whose traceback holds the arrays of the task."""
        self._closed, self._trouble = True, None

    def _repeat(self, call: Callable[[], None]) -> None:
        heard = time.monotonic()
        while not self._closed and self._trouble is None:
            try:
                call()
                heard = time.monotonic()
            except StoreUnavailable as error:
                if time.monotonic() - heard > self._patience:
                    self.wake(error)
                time.sleep(self._order.interval)
            except (Exception, Stopped) as error:
                self.wake(error)

    def _report(self) -> None:
        due = time.monotonic() + self._order.interval
        answer = self._deals.report(self._order.worker, self._pace())
        if not isinstance(answer, Pieces):
            raise Stopped(answer)
        self.deal = answer
        self.wake()
        self._deal_announced.wait(due - time.monotonic())
        self._deal_announced.clear()

    def _watch_log(self) -> None:
        is_announced, known = self._log.wait(_REREAD_SECONDS), len(self._log.steps)
        if self._closed:
            return
        self._log.refresh()
        self._on_steps()
        self.wake()
        # The orchestrator announces a new deal in the same way as a worker does a step.
        if is_announced and len(self._log.steps) == known:
            self._deal_announced.set()
