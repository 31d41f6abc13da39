"""Keeping a job's lease, which tells the workers that somebody still waits for the result."""

import contextlib
import threading
from collections.abc import Iterator

from codedinv.run.clock import Clock
from codedinv_tasks._errors import CodedInvError
from codedinv_tasks.store.jobs import JobRecord


@contextlib.contextmanager
def held(record: JobRecord, clock: Clock, interval: float) -> Iterator[None]:
    """Renew the lease every `interval` seconds, for as long as the block runs.

    This has a thread of its own, because the block may wait on a slow file system for longer than
    the lease lasts. A job that is stopped or past its deadline is left to lapse.
    """
    ended = threading.Event()

    def renew() -> None:
        while not ended.wait(interval):
            with contextlib.suppress(CodedInvError):  # The block meets the same trouble, and acts.
                clock.check()
                record.renew_lease()

    threading.Thread(target=renew, name="codedinv-lease", daemon=True).start()
    try:
        yield
    finally:
        ended.set()
