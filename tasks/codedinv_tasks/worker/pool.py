"""Celery's prefork pool, made to tell whether its solving process has started."""

import multiprocessing
import signal
import tempfile
import time
from collections.abc import Callable
from typing import Any

import billiard
from celery.concurrency import asynpool, prefork
from celery.worker import state

_ATTEMPTS = 3
_TRIAL_SECONDS = 10.0
"""A process that ends this soon after it came up, without having had a task, did not start."""


class Starts:
    """How the solving processes have started. Written by the event loop, read by any thread."""

    def __init__(self) -> None:
        self._up: dict[int, tuple[float, int]] = {}
        self._last_ended: int | None = None
        self._failures = 0
        self.watched = False
        """Whether the worker has this pool. Under plain ``celery`` it may have another."""
        self.on_up: Callable[[], None] = lambda: None
        self.failure: str | None = None
        """Why there is no use in trying again."""

    def is_up(self, pid: int) -> bool:
        return pid in self._up

    def came_up(self, pid: int) -> None:
        if pid != self._last_ended:
            self._up[pid] = time.monotonic(), state.all_total_count[0]
            self.on_up()

    def ended(self, pid: int, exit_code: int) -> None:
        if pid == self._last_ended:
            return
        self._last_ended = pid
        since, tasks = self._up.pop(pid, (time.monotonic(), state.all_total_count[0]))
        worked = tasks != state.all_total_count[0] or time.monotonic() - since > _TRIAL_SECONDS
        self._failures = 0 if worked else self._failures + 1
        if self._failures >= _ATTEMPTS:
            how = f"exit code {exit_code}" if exit_code >= 0 else signal.strsignal(-exit_code)
            self.give_up(f"it ended {_ATTEMPTS} times in a row, the last time with: {how}")

    def give_up(self, reason: str) -> None:
        self.failure = self.failure or (
            f"The solving process cannot start: {reason}. Its own error, if it gave one, is "
            "above. Check this worker's installation and memory."
        )


starts = Starts()


class _Process(asynpool.Worker):  # type: ignore[misc]
    def __reduce__(self) -> tuple[Any, ...]:
        # A process says that it is free by naming its pipe's descriptor. A fork server gives it
        # other numbers than the parent's, and Celery would never send it a second task.
        return (*super().__reduce__(), {"inqW_fd": self.inqW_fd})


class _Processes(asynpool.AsynPool):  # type: ignore[misc]
    Worker = _Process

    @property
    def timers(self) -> dict[Any, float]:
        """Celery can see a process's pipe close before it has ended, and then waits for 5 s."""
        return {**super().timers, self.maintain_pool: 0.2}

    def on_process_alive(self, pid: int) -> None:
        super().on_process_alive(pid)
        starts.came_up(pid)

    def process_flush_queues(self, process: Any) -> None:
        """Celery calls this, more than once, for every process that has ended."""
        super().process_flush_queues(process)
        if process.exitcode is not None:
            starts.ended(process.pid, process.exitcode)

    def did_start_ok(self) -> bool:
        """Leave the verdict to `starts`. Celery's own sees only a process that fails at once."""
        return True


class Pool(prefork.TaskPool):  # type: ignore[misc]
    Pool = _Processes

    def on_start(self) -> None:
        starts.watched = True
        _do_without_a_folder()
        super().on_start()

    def withdraw(self, task: Any) -> bool:
        """Take a task out of the queue for the solving process. Return whether it was in it."""
        queue = self.options["semaphore"]._waiting  # Each entry is a call that takes a task.
        try:
            queue.remove(next(entry for entry in tuple(queue) if entry[1] == (task,)))
        except (StopIteration, ValueError):  # The event loop has taken it first.
            return False
        return True


def _do_without_a_folder() -> None:
    """Keep billiard from making a ``pymp-*`` folder, which a killed worker would leave behind.

    Its files are unlinked as soon as they are open. Only a fork server's socket needs one.
    """
    if billiard.get_start_method() != "forkserver":
        settings = vars(multiprocessing.current_process())["_config"]
        settings.setdefault("tempdir", tempfile.gettempdir())
