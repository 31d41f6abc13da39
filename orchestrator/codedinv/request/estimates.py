"""Rough needs of a request, in time and in space, which decide where it runs by default."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from codedinv.request.request import Request
from codedinv_tasks import _machine
from codedinv_tasks.solvers.analysis import costs, rates
from codedinv_tasks.solvers.interface import Problem
from codedinv_tasks.solvers.primitives import magnitudes
from codedinv_tasks.solvers.registry import BUILT_IN

_PSEUDO_FLOPS = 12
"""Times m n min(m, n): more than QR takes, since the rank may call for an SVD."""
_SHORT_SECONDS = 30.0
_UNBROKEN_SECONDS = 5.0
"""A factorisation is one call of LAPACK, which goes on to its end after Ctrl-C or a timeout."""
_COPIES = 4
_PSEUDO_COPIES = 16
"""Twice the copies of the matrix that a dense method may need."""
_MOST_ANALYSED = 300_000
"""Nonzeros. Beyond that, predicting the fill is no longer free."""


def ends_within(request: Request, seconds: float) -> bool:
    """Say whether one core should do the job in that time. When in doubt, it says no."""
    work, matrix = request.work, request.matrix
    solver = work.settings.solver
    short, long = sorted(map(float, matrix.shape))
    # A complex product is four real ones.
    rate = rates.DENSE / 4 if work.is_complex else rates.DENSE
    columns = work.solves or work.count
    left = seconds - rates.ENTRY_SECONDS * (matrix.size + long * columns + work.count)
    if left <= 0 or solver not in BUILT_IN:
        return False
    is_dense = isinstance(matrix, np.ndarray)
    if solver not in ("auto", "direct"):
        flops = 4 * columns * (matrix.size * (1 if is_dense else 10) + 50 * long)
        steps = work.settings.max_iterations or 10 * short
        return bool(steps * (rates.STEP_SECONDS + flops / rate) < left)
    factor = _PSEUDO_FLOPS if work.settings.pseudo else 2 / 3
    if long * short * (factor * short + 2 * columns) / rate < left:
        return True
    if is_dense or work.settings.pseudo or matrix.size > _MOST_ANALYSED:
        return False
    problem = Problem(sparse.csc_array(matrix), work.settings, columns, 1, 2**62)
    fill = costs.predict_fill(problem)
    return costs.sparse_seconds(problem, fill) * rates.DENSE / rate < left


def is_short(request: Request) -> bool:
    """Say whether a dense factorisation fits this machine, and ends so soon that little is at risk.

    BLAS then uses every core, so a local cluster would only add its traffic.
    """
    work, matrix = request.work, request.matrix
    if not isinstance(matrix, np.ndarray) or work.settings.solver not in ("auto", "direct"):
        return False
    cores, copies = _machine.cores(), _PSEUDO_COPIES if work.settings.pseudo else _COPIES
    needed = (copies * matrix.size + work.count * work.height) * work.dtype.itemsize
    factorising = replace(request, work=replace(work, count=0, solves=None))
    return (
        ends_within(request, _SHORT_SECONDS * cores)
        and ends_within(factorising, _UNBROKEN_SECONDS * cores)
        and needed < _machine.free_memory()
    )


def stored_bytes(request: Request) -> int:
    """Count what stays in the data store during a job: the inputs, and dense factors."""
    matrix, inputs = request.matrix, (request.matrix, request.rhs)
    factors = matrix.size * request.work.dtype.itemsize if isinstance(matrix, np.ndarray) else 0
    return factors + sum(magnitudes.stored_bytes(given) for given in inputs if given is not None)


def memory_bytes(request: Request) -> int:
    """Count what a job takes on one machine with its data store in memory."""
    work = request.work
    result = 0 if request.options.out else work.count * work.column_bytes
    # Between them, the workers hold about as much as the store does.
    return 2 * stored_bytes(request) + result
