"""The connection to a cluster."""

import contextlib
import copy
import logging
import os
import time
import weakref
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, Unpack

from codedinv._factorisation import Factorisation
from codedinv._job import Job
from codedinv._operations import Operations
from codedinv.labels.result_axes import ResultAxes
from codedinv.request.options import OptionArguments, Options, choose
from codedinv.request.request import Request, make_request
from codedinv.result import forms
from codedinv.result.file_sink import partial_path
from codedinv.result.sinks import require_room
from codedinv.run import distributed_planning, earlier_jobs, panel_sizes, sparse_factorisers
from codedinv.run.clock import Clock
from codedinv.run.dispatcher import Dispatcher
from codedinv.run.in_process import InProcess
from codedinv.run.kept_factors import KeptFactors
from codedinv.run.orchestrator import Orchestrator
from codedinv_tasks._errors import ClusterError, InputError
from codedinv_tasks._timings import Timings
from codedinv_tasks.solvers import registry
from codedinv_tasks.store import jobs, keys, matrices, roster
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.data.location import Location
from codedinv_tasks.store.records import Heartbeat, JobSpec

logger = logging.getLogger("codedinv")

_FIRST_WORKER_SECONDS = 2.0
"""Long enough for the heartbeats to come back to a Redis that has just restarted."""


@dataclass(frozen=True)
class WorkerInfo:
    """A live worker.

    Attributes
    ----------
    name, host : str
    pid : int
        Of its main process, on its own host.
    threads : int
    busy : bool
        Whether it had a task at its last heartbeat.
    """

    name: str
    host: str
    pid: int
    threads: int
    busy: bool


class Client(Operations):
    """Submits jobs to the workers on one Redis. Threads may share a client.

    Parameters
    ----------
    url : str, optional
        ``redis://``, ``rediss://``, ``unix://`` or ``redis+sentinel://``. The default is
        ``$CODEDINV_URL``.
    data_url : str, optional
        Where matrices, factors and panels go: ``file:///FOLDER``, ``redis+cluster://`` or
        ``rediss+cluster://``. The default is a `LocalCluster`'s own, or ``$CODEDINV_DATA_URL``.
        Without one they stay in Redis.

    Raises
    ------
    ClusterError
        If Redis cannot be reached.

    Examples
    --------
    >>> with codedinv.LocalCluster(1) as cluster, codedinv.Client(cluster.url) as client:
    ...     job = client.submit("solve", [[2, 1], [1, 1]], [5, 3])
    ...     job.result(timeout=60).round(12)
    array([2., 1.])
    """

    def __init__(self, url: str | None = None, *, data_url: str | None = None) -> None:
        address = Address.resolve(url)
        data = Location.resolve(data_url, address)
        self._store = Store(address, Timings.from_environment(), data=data)
        self._store.patiently(self._store.ping)
        self._dispatcher = Dispatcher(self._store)
        self._jobs: weakref.WeakValueDictionary[str, Job] = weakref.WeakValueDictionary()
        self._kept: weakref.WeakSet[KeptFactors] = weakref.WeakSet()
        self._incompatible: set[str] = set()
        self._resumable = True
        self._closed = False

    def __repr__(self) -> str:
        return f"<codedinv.Client {self._store.address}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Disconnect. Unfinished jobs pause, and `job` can take them up again."""
        self._closed = True
        for job in list(self._jobs.values()):
            job._stop(cancel=False)
        for kept in list(self._kept):
            kept.release()
        self._dispatcher.close()
        self._store.close()

    def workers(self) -> list[WorkerInfo]:
        """Return the live workers."""
        return [WorkerInfo(w.name, w.host, w.pid, w.threads, bool(w.tasks)) for w in self._live()]

    def submit(
        self,
        operation: str,
        A: Any,
        B: Any = None,
        *,
        columns: Any = None,
        rows: Any = None,
        sparse: bool = False,
        pattern: Any = None,
        pseudo: bool = False,
        **options: Unpack[OptionArguments],
    ) -> Job:
        """Check the input, upload it and start a job, without waiting for the result.

        Parameters
        ----------
        operation : str
            ``"inv"``, ``"pinv"``, ``"solve"``, ``"lstsq"``, ``"inv_diagonal"``,
            ``"pinv_diagonal"``, ``"inv_entries"``, ``"pinv_entries"``, ``"inv_quad"``,
            ``"pinv_quad"`` or ``"slogdet"``.
        A, B, columns, rows, sparse, pattern, pseudo, **options
            As for the function of that name. A pattern may stand in the place of B.
        """
        clock = Clock()
        part = {"columns": columns, "rows": rows, "sparse": sparse, "pattern": pattern}
        return self._start(
            make_request(operation, A, B, {**options, **part, "pseudo": pseudo}), clock
        )

    def factor(
        self, A: Any, pseudo: bool = False, **options: Unpack[OptionArguments]
    ) -> Factorisation:
        """Run `codedinv.factor` on this cluster. Closing the client ends the factorisation too."""
        return Factorisation(A, pseudo, options, lambda request: self._start)

    def job(
        self,
        id: str,
        *,
        out: str | os.PathLike[str] | None = None,
        timeout: float | None = None,
        progress: bool = False,
    ) -> Job:
        """Attach to a job, from any process, and carry it on from what was delivered.

        Parameters
        ----------
        id : str
        out : path, optional
            For a job that streams to a file on another machine: where to write it on this one.
        timeout, progress
            As for `codedinv.inv`. The job's earlier deadline no longer counts.
        """
        clock = Clock()
        options = Options.parse({"out": out, "timeout": timeout, "progress": progress})
        self._require_open()
        keys.job(id)
        known = self._jobs.get(id)
        if known is not None and not known._failed():
            if options.out or options.timeout:
                raise InputError(f"Job {id} is this client's already, so its options are settled.")
            return known
        clock.timeout = options.timeout
        spec, labels = self._store.patiently(lambda: jobs.load(self._store, id), clock.pause)
        self._store.data.ping()
        jobs.require_data(self._store, spec)
        path = _output_of(spec, options.out)
        spec = replace(spec, out=str(path) if path else None)
        # Hold the inputs, as the first orchestrator did, in case Redis loses them.
        uploads = [matrices.Upload.of_stored(self._store, header) for header in spec.inputs]
        table = matrices.fetch(self._store, spec.rhs) if spec.rhs and spec.work.solves else None
        axes = ResultAxes.restore(spec.vector, labels)
        axes = forms.shaped(axes, spec.work, spec.matrix.shape, table)
        run = Orchestrator(self._store, self._dispatcher, spec, axes, uploads, clock)
        job = self._jobs[id] = Job(run, progress=options.progress)
        return job

    def _go_on(self, request: Request, clock: Clock) -> Job | None:
        """Take up a job that began the request's file from the same input, if there is one."""
        options = request.options
        clock.timeout = options.timeout
        self._store.data.ping()
        if (earlier := earlier_jobs.find(self._store, request)) is None:
            return None
        spec, uploads = earlier
        self._require_workers(options, spec.needs, clock)
        run = Orchestrator(self._store, self._dispatcher, spec, request.axes, uploads, clock)
        run.count_steps()
        job = self._jobs[spec.id] = Job(run, progress=options.progress, table=request.table)
        return job

    def _start(
        self,
        request: Request,
        clock: Clock,
        job_id: str | None = None,
        kept: KeptFactors | None = None,
    ) -> Job:
        options = request.options
        clock.timeout = options.timeout
        if request.is_empty:
            return Job(InProcess(request, clock), progress=False)
        self._require_open()
        data = self._store.data
        data.ping()
        workers = self._require_workers(options, request.work.needs, clock)
        upload, distribution = self._plan_upload(request, workers, kept)
        if distribution and distribution.by_own_rows:
            request = distributed_planning.turned(request)
        uploads = [upload]
        if request.rhs is not None:
            uploads.append(matrices.Upload(request.rhs, layout="F", data_url=data.url))
            uploads[1].adopt_digest(self._store)
        spec = self._specify(request, len(workers), uploads, distribution)
        spec = replace(spec, id=job_id or spec.id)
        run = None
        try:
            stored = distribution.stored if distribution else None
            run = Orchestrator(
                self._store,
                self._dispatcher,
                spec,
                request.axes,
                uploads,
                clock,
                stored,
                resumable=self._resumable,
            )
            run.begin(workers)
        except BaseException:
            if run:
                run.discard()
            elif options.out:
                with contextlib.suppress(OSError):
                    partial_path(options.out, spec.id).unlink()
            raise
        job = self._jobs[spec.id] = Job(run, progress=options.progress, table=request.table)
        try:
            run.finish_upload()
        except BaseException as error:
            if isinstance(error, Exception) or not clock.keeps_work:
                job.cancel()
                run.discard()  # The job may have ended by itself meanwhile, and have been kept.
            raise
        return job

    def _plan_upload(
        self, request: Request, workers: tuple[Heartbeat, ...], kept: KeptFactors | None
    ) -> tuple[matrices.Upload, distributed_planning.Distribution | None]:
        """Decide whether the factorisation is distributed, and cut A into chunks to suit."""
        if kept and kept.stored:
            return copy.copy(kept.stored[0]), kept.stored[1]
        distribution = distributed_planning.plan_distribution(request, workers)
        layout, group = (
            (distribution.layout, distribution.plan.width) if distribution else (None, 0)
        )
        data_url = self._store.data.url
        upload = matrices.Upload(request.matrix, layout=layout, group=group, data_url=data_url)
        upload.adopt_digest(self._store)
        if kept:
            kept.pin(self._store, upload, distribution)
            self._kept.add(kept)
        return upload, distribution

    def _specify(
        self,
        request: Request,
        workers: int,
        uploads: list[matrices.Upload],
        distribution: distributed_planning.Distribution | None,
    ) -> JobSpec:
        options, work = request.options, request.work
        stragglers = min(1, workers - 1) if options.stragglers is None else options.stragglers
        whole = request.operation == "inv" and work.units is None and work.keep is None
        return JobSpec(
            id=keys.new_id(),
            operation=request.operation,
            work=work,
            matrix=uploads[0].header,
            rhs=None if request.rhs is None else uploads[1].header,
            edges=panel_sizes.cut(
                request, workers, stragglers, self._store.data.memory(), distribution
            ),
            scheme=options.scheme,
            stragglers=stragglers,
            vector=request.axes.vector,
            mirror=whole and work.kind == "columns" and options.out is None,
            out=str(options.out) if options.out else None,
            data_url=self._store.data.url,
            data_marks=self._store.data.marks(),
            shared=distribution.plan if distribution else None,
            few_factorisers=not distribution
            and sparse_factorisers.are_few(request, workers, stragglers),
        )

    def _require_workers(
        self, options: Options, needs: Collection[str], clock: Clock
    ) -> tuple[Heartbeat, ...]:
        deadline = None
        while not (workers := self._live(needs, pause=clock.pause)):
            # From Redis's first answer, since it may have been recovering until then.
            deadline = deadline or time.monotonic() + _FIRST_WORKER_SECONDS
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"No workers {'for this job ' if self._incompatible else ''}are on "
                    f"{self._store.address}. Start one with `codedinv worker`, "
                    f"or pass workers=0. {' '.join(sorted(self._incompatible))}".rstrip()
                )
            clock.pause(0.05)
        if options.stragglers is not None and options.stragglers >= len(workers):
            raise InputError(
                f"stragglers={options.stragglers} needs {options.stragglers + 1} workers, and "
                f"there are {len(workers)}. Lower it, or start more workers."
            )
        if not any(options.solver in worker.solvers for worker in workers):
            offered = {name for worker in workers for name in worker.solvers}
            choose("solver", options.solver, [*registry.BUILT_IN, *offered - {*registry.BUILT_IN}])
        return workers

    def _require_open(self) -> None:
        if self._closed:
            raise ClusterError("This client is closed. Make a new one.")

    def _live(
        self, needs: Collection[str] | None = None, pause: Callable[[float], object] = time.sleep
    ) -> tuple[Heartbeat, ...]:
        self._require_open()
        found = self._store.patiently(lambda: roster.read(self._store, needs), pause)
        for message in set(found.incompatible) - self._incompatible:
            logger.warning("%s", message)
        self._incompatible = set(found.incompatible)
        return found.workers


def _output_of(spec: JobSpec, out: Path | None) -> Path | None:
    """Say where a job that is taken up again streams to."""
    if spec.out is None:
        if out is not None:
            raise InputError(f"Job {spec.id} was submitted without out=, so it cannot stream.")
    elif has_partial(spec):
        if out is not None and out.resolve() != Path(spec.out).resolve():
            raise InputError(f"Job {spec.id} is partly written to {spec.out}. Leave out= out.")
        return Path(spec.out)
    elif out is None:
        # A path that comes from Redis is written to only if this job has been writing there.
        raise InputError(
            f"Job {spec.id} streams to {spec.out}, and its partial file is not on this machine. "
            "Resume it where it began, or name a file to write with out=."
        )
    if out is None or not partial_path(out, spec.id).is_file():
        require_room(spec.work, out)
    return out


def has_partial(spec: JobSpec) -> bool:
    return spec.out is not None and os.path.isfile(partial_path(Path(spec.out), spec.id))
