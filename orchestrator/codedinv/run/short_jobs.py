"""Which jobs a busy worker should try at once, beside the job that it has."""

from codedinv_tasks.solvers.analysis import rates
from codedinv_tasks.store.records import JobSpec


def may_be_short(spec: JobSpec, workers: int, seconds: float) -> bool:
    """Say whether a job could end within `seconds`, on one core of each worker.

    Only a dense job's time is known beforehand. Any other gets the benefit of the doubt, unless
    even handling its columns would take too long. A worker ends the trial when the time is up.
    """
    work, (short, long) = spec.work, sorted(spec.matrix.shape)
    columns = (work.solves or work.count) / workers
    if spec.matrix.layout == "csc":
        least = 0.0 if work.selected else rates.ENTRY_SECONDS * long * columns
    else:
        factorising = 2 / 3 * short / (workers if spec.shared else 1)
        least = long * short * (factorising + 2 * columns) / rates.DENSE
    return least < seconds / 2
