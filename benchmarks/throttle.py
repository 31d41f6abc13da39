"""Let each worker run for one 10 ms slot in six, so that eight fit on two cores."""

import contextlib
import itertools
import multiprocessing
import os
import signal
import time

import psutil

SLOT_SECONDS = 0.01
SLOTS = 6


@contextlib.contextmanager
def throttled(workers):
    """Throttle workers, given their main processes' IDs. A worker's cache server runs freely.

    Yield a list with a further slowdown for each worker, which starts at 1. 0 freezes it.
    """
    groups = [_processes(worker) for worker in workers]
    _pin(groups)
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


def _processes(worker):
    main = psutil.Process(worker)
    processes = (main, *main.children(recursive=True))
    return tuple(process.pid for process in processes if not process.name().endswith("-server"))


def _pin(groups):
    """Put workers that share a slot on different cores. Woken together, they may queue on one."""
    cores = sorted(os.sched_getaffinity(0))
    for turn, group in enumerate(groups):
        core = cores[(turn + turn // SLOTS) % len(cores)]
        for pid in group:
            with contextlib.suppress(psutil.Error, ProcessLookupError):
                for thread in psutil.Process(pid).threads():
                    os.sched_setaffinity(thread.id, {core})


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
    for pid in group:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, number)
