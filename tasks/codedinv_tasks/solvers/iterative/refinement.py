"""Run a Krylov method again on the true residual, until that residual bears out its claim."""

from collections.abc import Callable

import numpy as np

from codedinv_tasks.solvers.interface import Array, Solution, StopReason
from codedinv_tasks.solvers.iterative.operators import Operator
from codedinv_tasks.solvers.primitives.magnitudes import norms

KrylovMethod = Callable[[Array, Array, int], Solution]
"""Takes residuals, the norm that each should fall to, and a cap; returns the corrections."""


def refine(
    system: Operator,
    run: KrylovMethod,
    rhs: Array,
    tol: float,
    cap: int,
    *,
    least_squares: bool = False,
) -> Solution:
    """Solve from zero until ‖r‖ ≤ tol‖b‖ for every column, with r = b − Mx recomputed.

    With `least_squares` it is also enough that the slope ‖Mᴴr‖ is within `Operator.allowed_slopes`.
    A run that fails to halve some column's distance from its goal has reached the limit of the
    arithmetic, and is a breakdown.
    """
    rhs, units = system.normalised(rhs)
    values = np.zeros((system.unknowns, rhs.shape[1]), rhs.dtype, order="F")
    rhs_norms = norms(rhs)
    active = np.flatnonzero(rhs_norms)
    residual = rhs.take(active, axis=1)
    excess = np.full(len(active), np.inf)
    reason: StopReason = "converged"
    iterations = 0
    while len(active):
        correction = run(residual, tol * rhs_norms[active], cap - iterations)
        iterations += correction.iterations
        values[:, active] += correction.values
        answers = values.take(active, axis=1)
        residual = rhs.take(active, axis=1) - system.apply(answers)
        lengths = norms(residual)
        before, excess = excess, lengths / (tol * rhs_norms[active])
        if least_squares:
            allowed = system.allowed_slopes(tol, lengths, rhs_norms[active], answers)
            slopes = norms(system.adjoint(residual))
            excess = np.minimum(excess, np.divide(slopes, allowed, out=slopes, where=slopes > 0))
        unmet = ~(excess <= 1)
        if unmet.any() and correction.reason != "converged":
            reason = correction.reason
            break
        if not (excess < before / 2)[unmet].all():
            reason = "breakdown"
            break
        active, excess, residual = active[unmet], excess[unmet], residual.compress(unmet, axis=1)
    return system.restored(Solution(values, reason, iterations), units)


def in_blocks(solve: Callable[[Array], Solution], rhs: Array, width: int) -> Solution:
    """Solve a panel in even blocks of at most `width` columns, up to the first that fails.

    The count of iterations is that of the slowest block.
    """
    if rhs.shape[1] <= width:
        return solve(rhs)
    parts: list[Solution] = []
    for block in np.array_split(rhs, -(-rhs.shape[1] // width), axis=1):
        parts.append(solve(block))
        if parts[-1].reason != "converged":
            break
    values = np.zeros((len(parts[0].values), rhs.shape[1]), parts[0].values.dtype, order="F")
    solved = sum(part.values.shape[1] for part in parts)
    np.concatenate([part.values for part in parts], axis=1, out=values[:, :solved])
    return Solution(values, parts[-1].reason, max(part.iterations for part in parts))
