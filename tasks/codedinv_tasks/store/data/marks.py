"""A store's identifying marks, kept fresh without holding up a heartbeat."""

import logging
import threading
import time
from collections.abc import Callable

from codedinv_tasks._errors import ClusterError

logger = logging.getLogger("codedinv")

_FRESH_SECONDS = 1.0


class Marks:
    """The last marks that `fetch` gave. They outlast a store that has stopped answering."""

    def __init__(self, fetch: Callable[[], tuple[str, ...]]) -> None:
        self._fetch = fetch
        self._known: tuple[str, ...] = ()
        self._fetched: float | None = None
        self._troubled = False
        self._thread: threading.Thread | None = None

    def get(self) -> tuple[str, ...]:
        if self._fetched is None:
            self._refresh()
        elif time.monotonic() - self._fetched > _FRESH_SECONDS and not (
            self._thread and self._thread.is_alive()
        ):
            thread = threading.Thread(target=self._refresh, name="codedinv-data", daemon=True)
            thread.start()
            self._thread = thread
        return self._known

    def require(self) -> None:
        """Fetch them now, or raise the reason why not."""
        self._known, self._fetched = self._fetch(), time.monotonic()

    def _refresh(self) -> None:
        try:
            self._known, self._troubled = self._fetch(), False
        except ClusterError as error:
            if not self._troubled:
                logger.log(logging.INFO if self._known else logging.WARNING, "%s", error)
            self._troubled = True
        self._fetched = time.monotonic()
