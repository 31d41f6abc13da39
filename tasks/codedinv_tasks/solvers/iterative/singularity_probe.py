"""A random right-hand side, which a singular matrix cannot reach.

An iteration never sees singularity as long as its right-hand sides lie in the range, and the
gradient and the step vanish at a least-squares solution even if they do not. So, once for each
matrix, a Gaussian vector must be solved for too.
"""

from dataclasses import replace

from codedinv_tasks.solvers.analysis.tolerances import MARGIN, krylov_cap
from codedinv_tasks.solvers.interface import Array, Checkpoint, Matrix, Problem, Settings
from codedinv_tasks.solvers.iterative import conjugate_gradients
from codedinv_tasks.solvers.primitives.products import gaussian


def vector(matrix: Matrix) -> Array:
    """Return the probe, as one column of about unit length."""
    size = matrix.shape[0]
    return gaussian(size, 1, matrix.dtype, stream=5) / float(size**0.5)


def tolerance(matrix: Matrix, chance: float = 1e-6) -> float:
    """Return the relative residual that a singular matrix reaches with about this chance."""
    return chance / float(matrix.shape[0] ** 0.5)


def solve_by_cg(problem: Problem, checkpoint: Checkpoint) -> float:
    """Return the residual that the probe reaches, whatever rule and ``tol`` the user chose."""
    matrix = problem.matrix
    cap = max(krylov_cap(problem), problem.settings.max_iterations or 0)
    settings = Settings("cg", tol=MARGIN * tolerance(matrix), max_iterations=cap)
    solver = conjugate_gradients.prepare(replace(problem, settings=settings))
    assert solver.measure is not None
    target = vector(matrix) / solver.measure.scaling.rows[:, None]
    return float(solver.measure.scaled(target, solver.solve(target, checkpoint).values)[0])
