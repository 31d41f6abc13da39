"""A job from this process's side, through as many rounds as Redis makes necessary.

Whatever goes wrong with Redis, the remedy is one and the same: open the job again, upload what is
missing, take in what was delivered, and encode the rest for the workers that are there.
"""

import contextlib
import functools
import logging
import time
from collections.abc import Sequence
from concurrent.futures import Future
from pathlib import Path

from codedinv.collector.messages import Decode
from codedinv.labels.result_axes import ResultAxes
from codedinv.report.progress import Forecast, Progress, WorkerProgress
from codedinv.report.report import Report
from codedinv.result.file_sink import OutputError
from codedinv.result.sinks import open_sink
from codedinv.run import lease, panel_sizes
from codedinv.run.clock import Clock
from codedinv.run.dispatcher import Dispatcher
from codedinv.run.distributed_factors import DistributedFactors
from codedinv.run.distributed_round import DistributedRound
from codedinv.run.history import History
from codedinv.run.panel_fetcher import PanelFetcher
from codedinv.run.round import JobContext, OutOfStep, Round
from codedinv_tasks._errors import ClusterError, JobTimeout
from codedinv_tasks.solvers.distributed_dense.log import Unsuited
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store import codec, keys, matrices, roster
from codedinv_tasks.store.connection import Store, StoreFull, StoreUnavailable
from codedinv_tasks.store.jobs import JobRecord, JobState, PanelLost
from codedinv_tasks.store.matrices import InputLost, Upload
from codedinv_tasks.store.records import Heartbeat, JobSpec

logger = logging.getLogger("codedinv")

_RETRY_SECONDS = 0.05
_SETBACKS = (StoreUnavailable, OutOfStep, InputLost, PanelLost)


class _Displaced(Exception):
    """Another orchestrator has attached to the job."""


class Orchestrator:
    def __init__(
        self,
        store: Store,
        dispatcher: Dispatcher,
        spec: JobSpec,
        axes: ResultAxes,
        uploads: Sequence[Upload],
        clock: Clock,
        stored: Array | None = None,
        *,
        resumable: bool = True,
    ) -> None:
        """`stored` is the S of a distributed factorisation, if this process has it."""
        self.id = spec.id
        self.spec = spec
        self.axes = axes
        self.clock = clock
        self._workers: tuple[WorkerProgress, ...] = ()
        self._forecast = Forecast()
        self._store = store
        self._dispatcher = dispatcher
        self._uploads = uploads
        out = Path(spec.out) if spec.out else None
        self._sink = open_sink(spec.work, axes, spec.edges, out, spec.id, resumable=resumable)
        self._record = JobRecord(store, spec, axes.stored())
        self._history = History(spec)
        self._factors = DistributedFactors(store, spec, stored)
        self._fetcher = PanelFetcher(store, self._record, spec, self._sink, self._history)
        self._fetcher.retaining &= resumable
        self._renewed = time.monotonic()
        self._troubled_since: float | None = None
        self._resumable = resumable
        self._opened: tuple[str, Sequence[Heartbeat]] | None = None
        self._uploading: Future[None] | None = None
        """The first upload of a distributed job, which goes on during its first round."""

    @property
    def progress(self) -> Progress:
        work, ahead = self.spec.work, self._history.waits_for
        return Progress(
            self._fetcher.columns_done,
            work.count,
            self._workers,
            work.unit,
            self._factors.progress,
            self._history.factorised,
            int(sum(self._history.solving.copy().values())),
            self._history.seconds_left,
            queued="" if ahead is None else roster.describe_wait(ahead),
            remark=self._factors.remark.strip(),
        )

    def begin(self, workers: Sequence[Heartbeat]) -> None:
        """Put a new job in Redis. The caller then starts `drive`, and calls `finish_upload`."""
        try:
            with lease.held(self._store, self._record, self.clock):
                self._opened = self._open(len(workers), verify=False), workers
        except StoreFull:
            raise
        except StoreUnavailable:
            return  # The first round starts again from the top.

    def finish_upload(self) -> None:
        """Upload a distributed job's input while it runs. The user may then change the matrix."""
        if self._uploading:
            try:
                self._write_inputs(verify=False)
            except BaseException as error:
                self._uploading.set_exception(OutOfStep(f"The upload broke off. {error}"))
                if isinstance(error, StoreFull) or not isinstance(error, StoreUnavailable):
                    raise
            else:
                self._history.upload_seconds = self.clock.elapsed()
                self._uploading.set_result(None)

    def count_steps(self) -> None:
        """Let `progress` show the steps that an earlier run published, before the first round."""
        with contextlib.suppress(ClusterError):
            self._factors.look()

    def drive(self) -> tuple[Array, Report]:
        """Collect until the result is whole. An error that a resume could mend keeps the job."""
        try:
            with lease.held(self._store, self._record, self.clock):
                decode = self._play_rounds()
            with contextlib.suppress(ClusterError):
                self._record.rest("complete", self.spec.work.count)
            values = self._sink.finish()
        except (ClusterError, JobTimeout, OutputError) as error:
            self._wind_up(keep=self._resumable)
            raise self.explained(error) from error.__cause__
        except BaseException:
            self._wind_up(keep=False)
            raise
        self._workers = ()
        self._uploads = ()
        shape = self.axes.reported_shape(self.spec.work)
        report = self._history.report(decode, self._sink.findings, shape, self.clock.elapsed())
        if not self._fetcher.retaining:
            self.clean_up()
        return values, report

    def explained(self, error: Exception) -> Exception:
        """Add to an error how to go on, and make it one of the public kinds."""
        kind = next(k for k in type(error).__mro__ if k.__module__ == ClusterError.__module__)
        job, work, done = self.spec.id, self.spec.work, self._fetcher.columns_done
        way_on = (
            f" Job {job} has {done:,} of {work.count:,} {work.unit}, and is kept for "
            f"{self._store.timings.keep_text}: go on with client.job({job!r}) or "
            f"`codedinv resume {job}{'' if self.spec.out else ' -o FILE'}`."
        )
        reason = str(error)
        if isinstance(error, JobTimeout) and (queued := self.progress.queued):
            reason = (
                f"The job was not done in {self.clock.timeout:g} s, and was {queued}. Add a "
                "worker, or wait until one is free: `codedinv status` shows what they are doing."
            )
        # No other process can attach to a job whose Redis ends with this one.
        can_attach = self._resumable and not self._store.require_running
        explained: Exception = kind(f"{self._factors.remark}{reason}{way_on if can_attach else ''}")
        return explained

    def clean_up(self) -> None:
        """Remove the job from Redis. If Redis does not answer, the keys expire by themselves."""
        with contextlib.suppress(ClusterError):
            self._record.remove()

    def discard(self) -> None:
        self._wind_up(keep=False)

    def _wind_up(self, *, keep: bool) -> None:
        self._sink.abandon(keep=keep)
        self._uploads = ()
        with contextlib.suppress(ClusterError):
            if keep:
                self._record.rest("paused", self._fetcher.columns_done)
                return
            if self.clock.cancelled:
                self._record.cancel()
            self._record.remove()

    def _play_rounds(self) -> Decode:
        in_hand = 0
        while True:
            try:
                return self._play_round()
            except _Displaced:
                self._follow()
            except Unsuited as reason:
                self._factors.give_up(str(reason))
            except _SETBACKS as setback:
                logger.info("Job %s starts a new round: %s", self.spec.id, setback)
                if in_hand < (done := self._fetcher.columns_done + self._factors.steps_done):
                    in_hand, self._troubled_since = done, None
                self._troubled_since = self._troubled_since or time.monotonic()
                if isinstance(setback, StoreFull):
                    with contextlib.suppress(ClusterError):
                        matrices.evict(self._store, spare=0)
                        self._fetcher.stop_retaining()
                patience = self._store.timings.patience
                if time.monotonic() - self._troubled_since > patience:
                    raise ClusterError(f"{setback} That went on for {patience:g} s.") from setback
                self.clock.pause(_RETRY_SECONDS)

    def _play_round(self) -> Decode:
        opened, self._opened = self._opened, None
        if opened is None:
            while self._uploading and not self._uploading.done():
                self.clock.pause(_RETRY_SECONDS)
            self._uploading = None
            workers = roster.read(self._store, self.spec.needs).workers
            round_id = self._open(len(workers), verify=True)
            opened = round_id, (self._await_workers() if self._fetcher.missing else ())
        if not self._fetcher.missing:
            return Decode(None, {})
        began = time.monotonic()
        # As an attribute, this would make a reference cycle through `_tend`, and the result's
        # memory would not be freed until the garbage collector ran.
        context = JobContext(
            self._store,
            self._dispatcher,
            self.spec,
            self._record,
            self._fetcher,
            self._history,
            self.clock,
            self._tend,
        )
        try:
            if plan := self._factors.plan:
                log = self._factors.log
                return DistributedRound(context, *opened, plan, log, self._columns_stored).play()
            return Round(context, *opened).play()
        except StoreFull:
            raise
        except (StoreUnavailable, OutOfStep):
            # After a round that ran for a while, the time limit for setbacks starts again, even if
            # no panel was delivered in it.
            if self._renewed > began + self._store.timings.beat:
                self._troubled_since = None
            raise

    def _open(self, workers: int, *, verify: bool) -> str:
        fetcher, round_id = self._fetcher, keys.new_id()
        fetcher.memory = self._store.data.memory()
        window = panel_sizes.window(self.spec.panel_bytes, max(1, workers), fetcher.memory)
        server_time, receipts = self._record.open(round_id, window, fetcher.capped)
        self._history.start_round(server_time, self.clock.elapsed())
        fetcher.catch_up(receipts)
        if fetcher.missing:
            reserve = functools.partial(
                matrices.reserve, self._store, self._uploads, self.spec.id, self.spec.panel_bytes
            )
            try:
                reserve(further=self._factors.look())
            except matrices.NoRoom:
                if not self._factors.forgo():
                    raise
                reserve()
            if verify:  # The user's matrix may have changed, so the scales come from the store's.
                self._write_inputs(verify=True)
            self._factors.begin(self.clock.check, trust_matrix=not verify)
            if not verify and self._factors.plan:
                self._uploading = Future()
            elif not verify:
                self._write_inputs(verify=False)
        return round_id

    def _write_inputs(self, *, verify: bool) -> None:
        for upload in self._uploads:
            upload.write(self._store, verify=verify, check=self.clock.check)

    def _columns_stored(self) -> int | None:
        """Count the columns of S that the store has, or return None if it has all the input."""
        if self._uploading and not self._uploading.done():
            return self._uploads[0].lines_stored
        return self._uploading.result() if self._uploading else None

    def _await_workers(self) -> Sequence[Heartbeat]:
        timings, began = self._store.timings, time.monotonic()
        # The paper's scheme cannot add workers later, so it waits until there are s + 1.
        wanted = self.spec.stragglers + 1 if self.spec.scheme == "paper" else 1
        while len((found := roster.read(self._store, self.spec.needs)).workers) < wanted:
            workers, waited = found.workers, time.monotonic() - began
            if workers and waited > timings.silence:
                break
            if not workers and waited > timings.patience:
                raise ClusterError(
                    f"There is no worker, and none came in {timings.patience:g} s. "
                    f"Start one with `codedinv worker`. {' '.join(found.incompatible)}".rstrip()
                )
            self._history.waits_for = ()
            self._tend()
            self.clock.pause(timings.beat / 4)
        for message in found.incompatible:
            logger.warning("%s", message)
        self._history.waits_for = None
        return found.workers

    def _follow(self) -> None:
        """Wait for the orchestrator that took over to finish or die, then take the job back."""
        logger.info("Job %s is collected by another process too", self.spec.id)
        with contextlib.suppress(StoreUnavailable):
            while self._record.follow():
                self.clock.pause(_RETRY_SECONDS)
        self._troubled_since = None

    def _tend(self) -> JobState:
        if self._store.require_running:
            self._store.require_running(0)
        self._workers = self._history.workers(self.clock.elapsed())
        progress = codec.encode(self._forecast(self.progress))
        state = self._record.note_progress(
            self._fetcher.columns_done, self._fetcher.capped, progress
        )
        if state.owner not in ("", self._record.owner):
            raise _Displaced
        self._fetcher.watch_memory()
        if time.monotonic() - self._renewed > min(5.0, self._store.timings.keep / 4):
            self._record.renew(pieces=not self._store.data.url)  # `lease` renews any others.
            self._renewed = time.monotonic()
        return state
