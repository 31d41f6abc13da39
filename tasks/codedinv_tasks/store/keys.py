"""The name of every key. Nothing that a user wrote goes into one, except a checked job ID."""

import re
import secrets

from codedinv_tasks._errors import InputError

PREFIX = "codedinv:"
BROKER = f"{PREFIX}celery:"
WORKERS = f"{PREFIX}workers"
WORKER = f"{PREFIX}worker:"
JOBS = f"{PREFIX}jobs"
JOB = f"{PREFIX}job:"
MATRICES = f"{PREFIX}matrices"
MATRIX = f"{PREFIX}matrix:"


def new_id() -> str:
    return secrets.token_hex(6)


def job(job_id: str) -> str:
    if not isinstance(job_id, str) or not re.fullmatch(r"[0-9a-f]{12}", job_id):
        raise InputError(
            f"{job_id!r} is not a job ID, which has 12 hexadecimal digits. "
            "`codedinv status` lists the jobs."
        )
    return JOB + job_id


def job_of_task(task_id: str) -> str:
    """Return the ID of a Celery task's job. Every task is named JOB-ROUND-NUMBER."""
    return task_id.partition("-")[0]


def panel_chunk(job_id: str, attempt: str, index: int) -> str:
    return f"{job(job_id)}:chunk:{attempt}:{index}"


def matrix_chunk(digest: str, index: int) -> str:
    return f"{MATRIX}{digest}:{index}"


def queue(worker_id: str) -> str:
    """Name a worker's own Celery queue. The broker puts `BROKER` in front."""
    return f"worker.{worker_id}"
