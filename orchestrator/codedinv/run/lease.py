"""Keeping a job's lease, which tells the workers that somebody still waits for the result."""

import contextlib
import threading
from collections.abc import Callable, Iterator

from codedinv.run.clock import Clock
from codedinv_tasks._errors import CodedInvError
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.data.interface import RENEWALS
from codedinv_tasks.store.jobs import JobRecord


@contextlib.contextmanager
def held(store: Store, record: JobRecord, clock: Clock) -> Iterator[None]:
    """Renew the lease, and the job's data outside the broker, for as long as the block runs.

    Each has a thread of its own. The block may wait on a slow file system for longer than the lease
    lasts, and so may renewing thousands of files, which is therefore done seldom. A job that is
    stopped or past its deadline is left to lapse.
    """
    ended = threading.Event()

    def repeat(renew: Callable[[], None], interval: float) -> None:
        while not ended.wait(interval):
            with contextlib.suppress(CodedInvError):  # The block meets the same trouble, and acts.
                clock.check()
                renew()

    renewals = [(record.renew_lease, store.timings.beat)]
    if store.data.url:
        renewals.append((lambda: record.renew(pieces=True), store.data.keep / RENEWALS / 2))
    for arguments in renewals:
        threading.Thread(target=repeat, args=arguments, name="codedinv-renew", daemon=True).start()
    try:
        yield
    finally:
        ended.set()
