"""Moving delivered panels into the result, and keeping the data store from filling up."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future
from itertools import islice

from codedinv.result.sinks import Sink
from codedinv.run.history import History
from codedinv_tasks._errors import ClusterError
from codedinv_tasks._machine import size_text
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store import matrices
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.data.interface import Memory
from codedinv_tasks.store.jobs import JobRecord, PanelLost
from codedinv_tasks.store.records import JobSpec, Receipt

_AHEAD_BYTES = 32 * 2**20
_AHEAD_PANELS = 6
"""So many panels are downloaded beside the next one, if they fit in `_AHEAD_BYTES`. One at a time,
a congested link would stand idle for a round trip after each."""


class PanelFetcher:
    """Panels stay in the store for a resume while there is room, unless the sink is durable."""

    def __init__(
        self, store: Store, record: JobRecord, spec: JobSpec, sink: Sink, history: History
    ) -> None:
        self._store = store
        self._record = record
        self._spec = spec
        self._sink = sink
        self._history = history
        self._panel_bytes = spec.panel_bytes
        self._recovered = sink.recover()
        self._downloads: dict[str, Future[list[tuple[int, Array]]]] = {}
        """By the ID of the attempt that delivered the panel."""
        self._unwatched_bytes = 0
        self._full_since: float | None = None
        self.missing = set(spec.panels) - self._recovered
        self.columns_done = sum(map(spec.width, self._recovered))
        self.retaining = not sink.durable
        self.memory: Memory | None = None

    @property
    def capped(self) -> bool:
        return self.memory is not None and self.memory.capped

    def catch_up(self, receipts: Iterable[Receipt]) -> None:
        """Take in what earlier rounds delivered. What is gone can then be delivered again."""
        self._downloads = {}
        for receipt in receipts:
            if receipt.panel in self._recovered:
                self._recovered.remove(receipt.panel)
                self._sink.findings.add(receipt)
                self._history.received(receipt, witnessed=False)
            try:
                self.take_next(deque([(receipt, False)]))
            except PanelLost:
                continue
        while self._recovered:
            self._history.recovered(self._recovered.pop())

    def take_next(self, queue: deque[tuple[Receipt, bool]]) -> None:
        """Move the first panel of a queue into the result, with any after it that are at hand.

        It takes no more, so that an idle worker never waits for its next task behind a long queue.
        Each receipt comes with whether it was delivered in this round.
        """
        ahead = min(_AHEAD_PANELS, _AHEAD_BYTES // max(1, self._panel_bytes))
        for receipt, _ in islice(queue, 1, 1 + ahead):
            if receipt.panel in self.missing and receipt.attempt not in self._downloads:
                self._download(receipt)
        panels: list[int] = []
        while not panels or (queue and self._is_downloaded(queue[0][0])):
            panels.append(queue[0][0].panel)
            self._take(*queue.popleft())
        self._record.take(panels, "keep" if self.retaining else "release")
        if self.retaining and self.memory and self._unwatched_bytes > self.memory.limit / 16:
            self.watch_memory()

    def _is_downloaded(self, receipt: Receipt) -> bool:
        return receipt.attempt in self._downloads and self._downloads[receipt.attempt].done()

    def _download(self, receipt: Receipt) -> None:
        future: Future[list[tuple[int, Array]]] = Future()

        def download() -> None:
            try:
                future.set_result(list(self._record.chunks(receipt)))
            except Exception as error:
                future.set_exception(error)

        # A pool's threads would keep the program from ending while the store does not answer.
        with contextlib.suppress(RuntimeError):  # No thread can start once the program is ending.
            threading.Thread(target=download, name="codedinv-download", daemon=True).start()
            self._downloads[receipt.attempt] = future

    def _take(self, receipt: Receipt, witnessed: bool) -> None:
        panel, download = receipt.panel, self._downloads.pop(receipt.attempt, None)
        if panel in self.missing:
            self._sink.findings.add(receipt)
            try:
                for first, columns in (
                    download.result() if download else self._record.chunks(receipt)
                ):
                    self._sink.write(first, columns)
            except PanelLost:
                self._record.take([panel], "discard")
                raise
            self._sink.seal(panel, receipt.symmetry)
            self.missing.remove(panel)
            self.columns_done += self._spec.width(panel)
            self._history.received(receipt, witnessed=witnessed)
            self._full_since = None
            self._unwatched_bytes += self._panel_bytes

    def watch_memory(self) -> None:
        """Make room if the store is filling up, and give up if it stays too full for a panel."""
        self._unwatched_bytes = 0
        self.memory = memory = self._store.data.memory()
        if memory is None or memory.roomy:
            self._full_since = None
            return
        matrices.evict(self._store, spare=0)
        self.memory = memory = self._store.data.memory() or memory
        if not memory.roomy:
            self.stop_retaining()
        if not memory.capped or memory.takes_panel(self._panel_bytes):
            self._full_since = None
        elif self._full_since is None:
            self._full_since = time.monotonic()
        elif time.monotonic() - self._full_since > self._store.timings.patience:
            raise ClusterError(
                f"There has been no room in {self._store.data} for a panel of "
                f"{size_text(self._panel_bytes)} for "
                f"{self._store.timings.patience:g} s: it uses {size_text(memory.used)} of "
                f"{size_text(memory.limit)}. {self._store.data.remedy}, or cancel other jobs."
            )

    def stop_retaining(self) -> None:
        if self.retaining:
            self._record.take(set(self._spec.panels) - self.missing, "release")
            self.retaining = False
