"""The state of every job and worker, in the words of `codedinv status` and Flower."""

import contextlib
from dataclasses import dataclass, replace

from codedinv.report.progress import Progress, WorkerProgress
from codedinv.run.distributed_factors import DistributedFactors
from codedinv_tasks.store import codec, jobs, keys, roster
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.records import Heartbeat

JOB_COLUMNS = ("id", "operation", "matrix", "state", "progress", "age")
WORKER_COLUMNS = ("name", "pid", "threads", "state", "job", "done", "speed")
_SILENT_SECONDS = 2.0
"""A healthy worker sends at least four heartbeats in this time."""


@dataclass(frozen=True)
class JobStatus:
    summary: jobs.JobSummary
    progress: Progress

    @property
    def cells(self) -> tuple[str, ...]:
        """The text under each of `JOB_COLUMNS`."""
        job, shape = self.summary, "×".join(map(str, self.summary.spec.matrix.shape))
        caption = self.progress.caption(under_way=job.is_wanted)
        return job.spec.id, job.spec.operation, shape, job.state, caption, f"{job.age:,} s"


@dataclass(frozen=True)
class WorkerStatus:
    name: str
    heartbeat: Heartbeat | None
    """None if the worker is lost."""
    heartbeat_age: float
    job: str | None
    part: WorkerProgress | None
    """What the orchestrator of that job says of the worker."""

    @property
    def state(self) -> str:
        if self.heartbeat is None:
            return "lost"
        if self.heartbeat_age >= _SILENT_SECONDS:
            return "silent"
        return "lagging" if self.part and self.part.lagging else "busy" if self.job else "idle"

    @property
    def cells(self) -> tuple[str, ...]:
        """The text under each of `WORKER_COLUMNS`."""
        beat, state = self.heartbeat, self.state
        process = (str(beat.pid), str(beat.threads)) if beat else ("", "")
        done = f"{self.part.done:,} {self.part.unit}" if self.part else ""
        speed = self.part.speed if self.part and state in ("busy", "lagging") else ""
        shown = f"silent for {self.heartbeat_age:.0f} s" if state == "silent" else state
        return self.name, *process, shown, self.job or "", done, speed


@dataclass(frozen=True)
class Overview:
    jobs: dict[str, JobStatus]
    workers: list[WorkerStatus]
    """Those that are live, and then those that a running job has lost."""

    @property
    def tables(self) -> list[tuple[str, tuple[str, ...], list[JobStatus] | list[WorkerStatus]]]:
        """The title, the header and the rows of each table."""
        lost = sum(worker.heartbeat is None for worker in self.workers)
        title = f"{len(self.workers) - lost} worker(s)" + (f", and {lost} lost" if lost else "")
        jobs = f"{len(self.jobs)} job(s)", JOB_COLUMNS, list(self.jobs.values())
        return [(title, WORKER_COLUMNS, self.workers), jobs]


def read(store: Store) -> Overview:
    listed = {job.spec.id: JobStatus(job, _progress(store, job)) for job in jobs.summaries(store)}
    parts = {(key, part.id): part for key, job in listed.items() for part in job.progress.workers}
    workers, ages = {}, roster.heartbeat_ages(store)
    for beat in roster.read(store).workers:
        # With a short job beside a long one, the long one comes first.
        job = next(map(keys.job_of_task, (*beat.running, *beat.tasks)), None)
        part = parts.get((job or "", beat.id))
        workers[beat.id] = WorkerStatus(beat.name, beat, ages.get(beat.id, 0.0), job, part)
    for (job, worker), part in parts.items():
        if part.lost:
            workers.setdefault(worker, WorkerStatus(part.name, None, 0.0, job, part))
    return Overview(listed, list(workers.values()))


def _progress(store: Store, job: jobs.JobSummary) -> Progress:
    """Return what a job's orchestrator says or, if that has gone or is silent, what Redis shows."""
    said = None
    with contextlib.suppress(codec.FormatError):
        said = codec.decode(Progress, job.progress) if job.progress else None
    if not (said and job.is_wanted):
        factors, work = DistributedFactors(store, job.spec, None), job.spec.work
        if said and said.steps is None:  # The job has given up distributing its factorisation.
            factors.plan = None
        factors.look()
        said = Progress(0, work.count, unit=work.unit, steps=factors.progress)
    queued = roster.describe_wait(job.waits_for) if job.state == "queued" else ""
    return replace(said, done=job.columns_done, queued=queued)
