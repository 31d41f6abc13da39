"""Whether a sparse factorisation dominates a job, and which few workers should then make it."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from scipy import sparse

from codedinv.request.request import Request
from codedinv_tasks.solvers.analysis import costs
from codedinv_tasks.solvers.interface import Problem
from codedinv_tasks.store import codec, keys
from codedinv_tasks.store.records import Heartbeat

_LEAST_ORDER = 2000
"""A smaller matrix is factorised in about the time that a message takes."""
_FEW_COLUMNS = 256
"""Even a banded factorisation costs as much as this many solves, so fewer never dominate."""
_SOLVES_OVER_FACTORS = 4.0


def are_few(request: Request, workers: int, stragglers: int) -> bool:
    """Say whether only s + 1 workers should begin. If that proves wrong, the others join later."""
    work, matrix = request.work, request.matrix
    factorises = work.settings.solver in ("auto", "direct") and request.options.scheme == "shared"
    if not factorises:
        return False
    if work.kind == "slogdet":
        return True
    if not sparse.issparse(matrix) or max(matrix.shape) < _LEAST_ORDER:
        return False
    columns, square = work.solves or work.count, matrix.shape[0] == matrix.shape[1]
    if columns <= _FEW_COLUMNS or (square and work.selected):
        return True
    if workers <= stragglers + 1 or not square or 2 * columns > matrix.shape[0]:
        return False
    problem = Problem(matrix.astype(work.dtype), work.settings, columns, threads=1, memory=2**62)
    fill = replace(costs.predict_fill(problem), supernodal=True)
    solving = costs.solve_seconds(problem, fill)
    return solving <= _SOLVES_OVER_FACTORS * costs.factor_seconds(problem, fill)


def in_order(workers: Iterable[Heartbeat], digest: str, jobs: Collection[str]) -> list[str]:
    """Rank workers' IDs for a matrix, with those last that are busy with one of the running `jobs`.

    Each matrix has an order of its own, so its next job goes to those who hold its factors.
    """

    def rank(worker: Heartbeat) -> tuple[bool, bytes]:
        busy = any(keys.job_of_task(task) in jobs for task in worker.tasks)
        return busy, codec.checksum(f"{digest}{worker.id}".encode())

    return [worker.id for worker in sorted(workers, key=rank)]
