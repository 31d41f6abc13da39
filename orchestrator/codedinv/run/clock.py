"""A job's time, and the wish to stop it."""

import math
import threading
import time

from codedinv_tasks._errors import ClusterError, JobCancelled, JobTimeout


class Clock:
    """Starts when the user asks for the job. Any thread may stop it."""

    def __init__(self) -> None:
        self._started = time.monotonic()
        self._stopped = threading.Event()
        self.timeout: float | None = None
        self.cancelled = False
        self.keeps_work = False
        """Whether Ctrl-C leaves the job to be resumed. Otherwise it cancels the job."""

    def elapsed(self) -> float:
        return time.monotonic() - self._started

    def stop(self, *, cancel: bool) -> None:
        self.cancelled |= cancel
        self._stopped.set()

    def check(self, grace: float = 0.0) -> None:
        """Raise if the job should not go on."""
        if self._stopped.is_set() and not grace:
            if self.cancelled:
                raise JobCancelled("The job was cancelled. Submit it again if it is still wanted.")
            raise ClusterError("The client was closed before the job was done.")
        if self.elapsed() > (self.timeout or math.inf) + grace:
            raise JobTimeout(f"The job was not done in {self.timeout:g} s. Allow it more time.")

    def pause(self, seconds: float) -> None:
        self._stopped.wait(seconds)
        self.check()
