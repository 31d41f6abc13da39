"""The handle on a submitted job."""

import math
import os
import sys
import threading
import time
import warnings
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, Protocol

from numpy.exceptions import RankWarning

from codedinv.labels.labelled import Labelled
from codedinv.labels.result_axes import ResultAxes
from codedinv.report.progress import Progress, progress_display
from codedinv.report.report import Report
from codedinv.request import singular_parts
from codedinv.request.options import positive_number
from codedinv.request.request import Request
from codedinv.run.clock import Clock
from codedinv.run.in_process import InProcess
from codedinv.run.kept_factors import KeptFactors
from codedinv_tasks._errors import ClusterError, JobTimeout, SingularMatrixError
from codedinv_tasks.solvers.interface import Array

_REFRESH_SECONDS = 0.1
_STOP_SECONDS = 5.0
_GRACE_SECONDS = 2.0
"""How far past its deadline a job may be stuck, on a silent Redis or in a factorisation."""


class Runner(Protocol):
    """What computes a job: a cluster, or this process."""

    id: str
    axes: ResultAxes
    clock: Clock

    @property
    def progress(self) -> Progress: ...

    def drive(self) -> tuple[Array, Report]: ...

    def explained(self, error: Exception) -> Exception:
        """Add to an error how to go on."""

    def clean_up(self) -> None:
        """Remove a job whose result has been taken."""

    def discard(self) -> None:
        """Remove a job that is not running, with its partial result."""


class Job:
    """A job that runs in the background. Get one from `Client.submit` or `Client.job`.

    Attributes
    ----------
    id : str
        Identifies the job to `Client.job`, ``codedinv resume`` and ``codedinv cancel``.
    """

    def __init__(self, runner: Runner, *, progress: bool, table: Labelled | None = None) -> None:
        self.id = runner.id
        self._runner = runner
        self._progress = progress
        self._outcome: Future[tuple[Array, Report]] = Future()
        self._taken = False
        self._process = os.getpid()
        try:
            name = f"codedinv-{self.id}"
            threading.Thread(target=self._drive, args=[table], name=name, daemon=True).start()
        except BaseException:
            # What an earlier run has left is not this one's to discard.
            runner.clock.stop(cancel=not (runner.progress.done or runner.clock.keeps_work))
            raise

    def __repr__(self) -> str:
        progress = self._runner.progress
        return f"<codedinv.Job {self.id}: {progress.done} of {progress.total} {progress.unit}>"

    def result(self, timeout: float | None = None) -> Any:
        """Wait for the result, then remove the job from Redis. Ctrl-C cancels the job.

        Parameters
        ----------
        timeout : float, optional
            Seconds to wait. The job goes on after that. To stop it too, call `cancel`, or give
            ``timeout=`` when submitting.

        Returns
        -------
        What the function of the operation's name returns.

        Raises
        ------
        JobTimeout, JobCancelled, ClusterError, SingularMatrixError, NotConvergedError

        Warns
        -----
        numpy.exceptions.RankWarning
            If rank was dropped without a clear gap in the singular values.
        """
        self._wait(timeout if timeout == 0 else positive_number("timeout", timeout))
        values, report = self._outcome.result()
        result = self._runner.axes.present(values)
        self._release()
        if report.warning:
            warnings.warn(report.warning, RankWarning, stacklevel=_callers_level())
        return result

    @property
    def report(self) -> Report:
        """How the job went. Waits for it, and raises what `result` would."""
        self._wait(None)
        return self._outcome.result()[1]

    def done(self) -> bool:
        """Return whether the job has ended, with a result or an error."""
        return self._outcome.done()

    def cancel(self) -> bool:
        """Stop the job and discard its work. Return False if it had ended already.

        A job that ended in a timeout or a `ClusterError` can then no longer be resumed.
        """
        if self.done():
            if self._failed():
                self._runner.discard()
            return False
        self._stop(cancel=True)
        return not self.done() or self._failed()

    def _failed(self) -> bool:
        return self.done() and self._outcome.exception() is not None

    def _labelled(self) -> Labelled:
        return self._runner.axes.labelled(self._outcome.result()[0])

    def _release(self) -> None:
        if not self._taken:
            self._taken = True
            self._runner.clean_up()

    def _stop(self, *, cancel: bool) -> None:
        self._runner.clock.stop(cancel=cancel)
        # A job in this process has nothing to tell Redis, and may be inside LAPACK for minutes.
        is_here = isinstance(self._runner, InProcess)
        wait([self._outcome], _GRACE_SECONDS if is_here else _STOP_SECONDS)

    def _drive(self, table: Labelled | None) -> None:
        try:
            self._outcome.set_result(self._runner.drive())
        except BaseException as error:
            if table and isinstance(error, SingularMatrixError):
                with suppress(Exception):  # The verdict stands, even if its place is not found.
                    error = singular_parts.located(error, table)
            self._outcome.set_exception(error)

    def _check_not_stuck(self) -> None:
        try:
            self._runner.clock.check(grace=_GRACE_SECONDS)
        except JobTimeout as error:
            raise self._runner.explained(error) from None

    def _wait(self, timeout: float | None) -> None:
        if self.done():
            return
        if os.getpid() != self._process:
            raise ClusterError(
                f"Job {self.id} is collected by the process that this one was forked from. "
                f"Attach to it with Client(url).job({self.id!r})."
            )
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        try:
            with progress_display(self._progress) as show:
                while not self.done():
                    show(self._runner.progress)
                    self._check_not_stuck()
                    if (left := deadline - time.monotonic()) <= 0:
                        queued = self._runner.progress.queued
                        raise JobTimeout(
                            f"Job {self.id} was not done in {timeout:g} s, and "
                            f"{f'is {queued}' if queued else 'goes on'}. "
                            "Ask for its result again, or cancel it."
                        )
                    wait([self._outcome], min(left, _REFRESH_SECONDS))
                show(self._runner.progress)
        except KeyboardInterrupt:
            if not self._runner.clock.keeps_work:
                self.cancel()
            raise


def start_here(request: Request, clock: Clock, kept: KeptFactors | None = None) -> Job:
    """Start a job in this process."""
    clock.timeout = request.options.timeout
    return Job(
        InProcess(request, clock, kept=kept), progress=request.options.progress, table=request.table
    )


def _callers_level() -> int:
    """Return the ``stacklevel`` of the nearest code outside this package."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__package__") == __package__:
        level, frame = level + 1, frame.f_back
    return level
