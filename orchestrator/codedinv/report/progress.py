"""How far a job has come, and the progress bar that shows it."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

_NAMES_SHOWN = 3


@dataclass(frozen=True)
class WorkerProgress:
    """One worker's part in a job."""

    id: str
    name: str
    unit: str
    done: int
    per_second: float | None
    """Over its last few result panels."""
    flops_per_second: float | None
    """As it reports them, in a distributed factorisation."""
    lagging: bool
    """Whether it is lost, or far slower than the others."""
    lost: bool

    @property
    def speed(self) -> str:
        flops = self.flops_per_second
        rate, unit = (flops / 1e9, "Gflop") if flops else (self.per_second, self.unit)
        return f"{rate:{',.0f' if rate >= 100 else '.3g'}} {unit}/s" if rate else ""


@dataclass(frozen=True)
class Progress:
    """An orchestrator also stores this in Redis, for `codedinv status` and Flower."""

    done: int
    total: int
    workers: tuple[WorkerProgress, ...] = ()
    unit: str = "columns"
    steps: tuple[int, int] | None = None
    """Those done and those in all, where the factorisation is distributed."""
    factorised: float | None = None
    """The share that is done of a sparse factorisation."""
    solving: int = 0
    """The columns' worth of work in passes that are under way, on top of those that are `done`."""
    seconds_left: float | None = None
    """An estimate from the workers' speeds, where they report those."""
    queued: str = ""
    """If no worker is running the job, what it waits for, such as "queued for a worker"."""
    remark: str = ""
    """Why the job gave up distributing its factorisation, if it did."""

    @property
    def factorising(self) -> tuple[int, int] | None:
        return self.steps if self.steps and self.steps[0] < self.steps[1] else None

    @property
    def bar(self) -> tuple[int, int]:
        if self.factorised is not None and not self.done:
            return round(100 * self.factorised), 100
        return self.factorising or (min(self.done + self.solving, self.total), self.total)

    def caption(self, *, under_way: bool = True) -> str:
        """Put it into words. Unless the job is `under_way`, they say only what is done."""
        parts = [f"{self.done:,}/{self.total:,} {self.unit}"]
        if self.factorising and not self.queued:
            parts.append("factorising, step {:,}/{:,}".format(*self.factorising))
        if self.queued or not under_way:
            return " · ".join(filter(None, [*parts, self.queued]))
        if self.factorised is not None and not self.done:
            parts.append(f"factorising, {self.factorised:.0%}")
        elif self.steps and not self.factorising and self.done < self.total:
            parts.append(f"solving, {self.bar[0] / self.total:.0%}")
        elif not (self.done or self.steps):
            parts.append("preparing")
        if self.seconds_left is not None and self.done < self.total:
            parts.append("{}:{:02} left".format(*divmod(round(self.seconds_left), 60)))
        if lagging := sorted(worker.name for worker in self.workers if worker.lagging):
            names, more = ", ".join(lagging[:_NAMES_SHOWN]), len(lagging) - _NAMES_SHOWN
            parts.append(f"lagging: {names}" + (f" and {more} more" if more > 0 else ""))
        return " · ".join(parts)


class Forecast:
    """Estimates the time left where the workers report no speeds, from the pace of the columns.

    The pace is taken from the first columns on, so that the time of preparing does not count.
    """

    def __init__(self) -> None:
        self._first: tuple[float, int] | None = None

    def __call__(self, progress: Progress) -> Progress:
        if self._first is None and progress.done:
            self._first = time.monotonic(), progress.done
        if progress.steps or self._first is None or progress.done <= self._first[1]:
            return progress
        pace = (time.monotonic() - self._first[0]) / (progress.done - self._first[1])
        return replace(progress, seconds_left=pace * (progress.total - progress.done))


Show = Callable[[Progress], None]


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


@contextmanager
def _terminal_bar() -> Iterator[Show]:
    from rich import console
    from rich import progress as bars

    columns = bars.BarColumn(24), bars.TextColumn("{task.description}", markup=False)
    screen = console.Console(stderr=True)
    forecast = Forecast()
    with bars.Progress(*columns, console=screen, auto_refresh=False, redirect_stdout=False) as bar:
        task = bar.add_task("")

        def show(progress: Progress) -> None:
            text = forecast(progress).caption()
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
    forecast = Forecast()

    def show(progress: Progress) -> None:
        text = forecast(progress).caption()
        bar = '<progress value="{}" max="{}"></progress>'.format(*progress.bar)
        handle.update({"text/plain": text, "text/html": f"{bar} {html.escape(text)}"}, raw=True)

    return show
