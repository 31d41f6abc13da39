"""Share independent tasks among a worker's threads."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

_Task = TypeVar("_Task")

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


def share(run: Callable[[Iterator[_Task]], None], tasks: Sequence[_Task], threads: int) -> None:
    """Call `run` in each thread, this one included, with an iterator that they all draw from.

    When one raises an exception, the others get no more tasks.
    """
    threads = min(threads, len(tasks))
    if threads <= 1:
        return run(iter(tasks))
    waiting = list(tasks)
    drawn = iter(waiting)

    def run_or_stop() -> None:
        try:
            run(drawn)
        finally:
            waiting.clear()

    with _one_blas_thread(), ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(run_or_stop) for _ in range(threads - 1)]
        run_or_stop()
        for other in others:
            other.result()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Keep BLAS from adding its threads to ours. The limit is the process's, so count its users."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()
