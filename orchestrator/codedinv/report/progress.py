"""The progress bar: columns done, time left and who lags."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Progress:
    done: int
    total: int
    lagging: tuple[str, ...] = ()
    """The names of the workers that are lost or far slower than the others."""
    unit: str = "columns"
    steps: tuple[int, int] | None = None
    """Those done and those in all, where the workers share the factorisation."""
    factorised: float | None = None
    """The share that is done of a sparse factorisation."""
    solving: int = 0
    """The columns' worth of work in passes that are under way, on top of those that are `done`."""
    seconds_left: float | None = None
    """An estimate from the workers' speeds, where they report those."""
    queued: str = ""
    """If no worker is running the job, what it waits for, such as "queued for a worker"."""

    @property
    def factorising(self) -> tuple[int, int] | None:
        return self.steps if self.steps and self.steps[0] < self.steps[1] else None

    @property
    def bar(self) -> tuple[int, int]:
        if self.factorised is not None and not self.done:
            return round(100 * self.factorised), 100
        return self.factorising or (min(self.done + self.solving, self.total), self.total)


Show = Callable[[Progress], None]

_NAMES_SHOWN = 3


@contextmanager
def progress_display(wanted: bool) -> Iterator[Show]:
    """Lend a function that shows progress in a notebook or a terminal, and nowhere else."""
    if wanted and _in_notebook():
        yield _notebook_bar()
    elif wanted and sys.stderr is not None and sys.stderr.isatty():
        with _terminal_bar() as show:
            yield show
    else:
        yield lambda progress: None


class Caption:
    """Words for a job's progress. The pace is taken from the first columns on, after preparing."""

    def __init__(self) -> None:
        self._first: tuple[float, int] | None = None

    def __call__(self, progress: Progress, now: float) -> str:
        parts = [f"{progress.done:,}/{progress.total:,} {progress.unit}"]
        left = progress.seconds_left
        if self._first is None and progress.done:
            self._first = now, progress.done
        if progress.queued:
            return f"{parts[0]} · {progress.queued}"
        if progress.factorising:
            parts.append("factorising, step {:,}/{:,}".format(*progress.factorising))
        elif self._first is None and progress.factorised is not None:
            parts.append(f"factorising, {progress.factorised:.0%}")
        elif progress.steps and progress.done < progress.total:
            parts.append(f"solving, {progress.bar[0] / progress.total:.0%}")
        elif self._first is None:
            parts.append("preparing")
        elif self._first[1] < progress.done:
            pace = (now - self._first[0]) / (progress.done - self._first[1])
            left = pace * (progress.total - progress.done)
        if left is not None and progress.done < progress.total:
            parts.append("{}:{:02} left".format(*divmod(round(left), 60)))
        if progress.lagging:
            names = ", ".join(progress.lagging[:_NAMES_SHOWN])
            more = len(progress.lagging) - _NAMES_SHOWN
            parts.append(f"lagging: {names}" + (f" and {more} more" if more > 0 else ""))
        return " · ".join(parts)


@contextmanager
def _terminal_bar() -> Iterator[Show]:
    from rich import console
    from rich import progress as bars

    columns = bars.BarColumn(24), bars.TextColumn("{task.description}", markup=False)
    screen = console.Console(stderr=True)
    caption = Caption()
    with bars.Progress(*columns, console=screen, auto_refresh=False, redirect_stdout=False) as bar:
        task = bar.add_task("")

        def show(progress: Progress) -> None:
            text = caption(progress, time.monotonic())
            done, total = progress.bar
            bar.update(task, description=text, completed=done, total=total, refresh=True)

        yield show


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _notebook_bar() -> Show:
    import html
    import importlib

    display: Any = importlib.import_module("IPython.display")
    handle = display.display({"text/plain": ""}, raw=True, display_id=True)
    caption = Caption()

    def show(progress: Progress) -> None:
        text = caption(progress, time.monotonic())
        bar = '<progress value="{}" max="{}"></progress>'.format(*progress.bar)
        handle.update({"text/plain": text, "text/html": f"{bar} {html.escape(text)}"}, raw=True)

    return show
