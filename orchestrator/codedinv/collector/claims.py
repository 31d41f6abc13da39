"""Panels that are claimed and not delivered, and when each is worth solving a second time."""

from collections import OrderedDict, defaultdict

_LEAST_SECONDS = 0.05
_LATE = 1.3
"""A claim is overdue at this multiple of the usual time for a panel."""
_BACKOFF = 4.0
_CROWDED_SECONDS = 15.0
"""The least wait once many replicas hold a panel, since that panel may be crashing its workers."""


class OpenClaims:
    """Says when each claimed panel is due for another copy.

    A replica *holds* a panel from its claim until it delivers or ends. A panel that nobody holds is
    due at once, and each further holder makes the wait `_BACKOFF` times longer.
    Panels queue by their number of holders, so the next one due is at the head of a queue.
    """

    def __init__(self, many_holders: int) -> None:
        self._many = many_holders
        self._holders: dict[int, set[int]] = {}
        self._queues: defaultdict[int, OrderedDict[int, float]] = defaultdict(OrderedDict)
        self.usual_seconds: float | None = None

    def measure(self, seconds: float) -> None:
        """Move the estimate of a panel's usual time towards `seconds`, by a quarter at most.

        It then follows the median, which a few slow workers do not change.
        """
        usual = self.usual_seconds
        self.usual_seconds = min(max(seconds, usual / 1.25), usual * 1.25) if usual else seconds

    def hold(self, panel: int, replica: int, now: float) -> None:
        self._unqueue(panel).add(replica)
        self._queue(panel, now)

    def drop(self, panel: int, replica: int | None, now: float) -> None:
        """Note that a replica no longer holds a panel.

        `replica` is None if the panel is known to be claimed, but not by whom.
        """
        self._unqueue(panel).discard(-1 if replica is None else replica)
        self._queue(panel, now)

    def close(self, panel: int) -> None:
        self._unqueue(panel)
        del self._holders[panel]

    def postpone(self, panel: int, now: float) -> None:
        """Give a replica that was just sent for `panel` the time to claim it."""
        holders = self._unqueue(panel)
        self._queues[max(1, len(holders))][panel] = now

    def next_due(self) -> tuple[float, int] | None:
        """Return the time at which the first panel is due, and that panel."""
        wait = max(_LEAST_SECONDS, _LATE * (self.usual_seconds or 0.0))
        due = []
        for holders, queue in self._queues.items():
            if queue:
                panel, since = next(iter(queue.items()))
                longer = wait * _BACKOFF ** (holders - 1) if holders else 0.0
                least = _CROWDED_SECONDS if holders >= self._many else 0.0
                due.append((since + max(longer, least), panel))
        return min(due, default=None)

    def _unqueue(self, panel: int) -> set[int]:
        for queue in self._queues.values():
            queue.pop(panel, None)
        return self._holders.setdefault(panel, set())

    def _queue(self, panel: int, now: float) -> None:
        self._queues[len(self._holders[panel])][panel] = now
