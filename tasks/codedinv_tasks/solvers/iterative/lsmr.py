"""LSMR for a panel: least squares of any shape and rank, without a factorisation."""

from functools import partial

import numpy as np

from codedinv_tasks.solvers.analysis.tolerances import (
    MARGIN,
    STATIONARY,
    iteration_cap,
    krylov_cap,
)
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    Solution,
    Solver,
)
from codedinv_tasks.solvers.iterative import golub_kahan
from codedinv_tasks.solvers.iterative.operators import Operator
from codedinv_tasks.solvers.iterative.refinement import in_blocks, refine
from codedinv_tasks.solvers.iterative.scaled_iteration import ScaledIteration, Units

_WORK_ARRAYS = 8
_CACHE = 2**20


def prepare(problem: Problem, *, trial: int | None = None) -> Solver:
    """Return LSMR (Fong and Saunders, 2011), with its own recurrence for each column.

    Golub–Kahan bidiagonalisation builds the Krylov space of MᴴM and Mᴴb, and each iterate
    minimises ‖Mᴴr‖ over it. That space lies in the range of Mᴴ, so the limit is the least-squares
    solution of least norm. An iteration multiplies the unfinished columns by M and by Mᴴ.

    A column is finished when its recomputed residual has ‖r‖ ≤ tol‖b‖ or, only if
    ``settings.pseudo``, ‖Mᴴr‖ ≤ tol‖M‖_F‖r‖ up to the rounding error in r. The default `tol` is
    10⁻¹⁰. The default cap is 50 iterations for each row or column, whichever are fewer, and at
    least 2,000.

    M is the matrix as `Units.of` scales it. With `trial`, LSMR stands in for a factorisation, and
    raises `NotConvergedError` here unless so many iterations show that M is well conditioned.
    """
    matrix, settings = problem.matrix, problem.settings
    units = Units.of(problem, trial=trial)
    system = Operator(matrix, units.scaling)
    column = sum(matrix.shape) * matrix.dtype.itemsize
    width = max(1, problem.memory // (_WORK_ARRAYS * column))
    if not isinstance(matrix, np.ndarray):
        # Sparse products gain nothing from a block that overflows the cache.
        width = min(width, max(16, _CACHE // column))

    def run(rhs: Array, tol: float, cap: int, checkpoint: Checkpoint) -> Solution:
        slope = max(STATIONARY, MARGIN * tol if settings.pseudo else 0)
        once = partial(golub_kahan.run, system, slope, checkpoint)
        solve = partial(refine, system, once, tol=tol, cap=cap, least_squares=settings.pseudo)
        return in_blocks(solve, rhs, width)

    return ScaledIteration(problem, units, run, iteration_cap(settings, krylov_cap(problem)))
