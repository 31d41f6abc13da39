"""Keeping a matrix and its factors in the store between jobs.

A matrix is not evicted while one of its users has a job's hash with a field ``spec``. A pin is
such a hash, with nothing else in it. It is not in the list of jobs, and every release respects it.
"""

import contextlib
import itertools
import threading

from codedinv_tasks._errors import ClusterError
from codedinv_tasks.store import keys, matrices
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.data.interface import RENEWALS
from codedinv_tasks.store.records import MatrixHeader


def pin(store: Store, header: MatrixHeader, released: threading.Event) -> None:
    """Pin a matrix until `released` is set. This blocks, so give it a thread.

    If this process dies, the pin lapses after `Timings.patience`.
    """
    name, timings = keys.new_id(), store.timings
    lifetime = min(timings.patience, timings.keep)
    for turn in itertools.count():
        with contextlib.suppress(ClusterError), store.client() as client:
            commands = client.pipeline().hset(keys.job(name), "spec", "")
            commands.pexpire(keys.job(name), round(1000 * lifetime)).execute()
            # The pieces may be thousands of files, so they are renewed no more than they need be.
            matrices.hold(store, header, name, pieces=turn % int(timings.keep / lifetime) == 0)
        if released.wait(lifetime / RENEWALS / 2):
            break
    with contextlib.suppress(ClusterError), store.client() as client:
        client.delete(keys.job(name))
