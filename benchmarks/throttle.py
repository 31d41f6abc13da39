"""Let each worker run for one 10 ms slot in six, so that eight fit on two cores."""

import contextlib
import itertools
import multiprocessing
import os
import signal
import time

SLOT_SECONDS = 0.01
SLOTS = 6


@contextlib.contextmanager
def throttled(groups):
    """Yield a list with each process group's slowdown beyond that. 0 freezes it."""
    context = multiprocessing.get_context("fork")
    slowdowns, over = context.Array("i", [1] * len(groups), lock=False), context.Event()
    clock = context.Process(target=_switch, args=(groups, slowdowns, over), daemon=True)
    clock.start()
    try:
        yield slowdowns
    finally:
        over.set()
        clock.join()
        for group in groups:
            _send(group, signal.SIGCONT)


def _switch(groups, slowdowns, over):
    with contextlib.suppress(PermissionError, AttributeError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    running, start = set(groups), time.monotonic()
    for slot in itertools.takewhile(lambda _: not over.is_set(), itertools.count()):
        due = {
            group
            for turn, (group, slowdown) in enumerate(zip(groups, slowdowns, strict=True))
            if slowdown and slot % (SLOTS * slowdown) == turn % SLOTS
        }
        for group in running - due:
            _send(group, signal.SIGSTOP)
        for group in due - running:
            _send(group, signal.SIGCONT)
        running = due
        time.sleep(max(0, start + (slot + 1) * SLOT_SECONDS - time.monotonic()))


def _send(group, number):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(group, number)
