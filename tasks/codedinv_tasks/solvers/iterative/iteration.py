"""The loop that `sd` and `cg` share: advance a panel, and drop each column as it finishes."""

from collections.abc import Callable

import numpy as np

from codedinv_tasks.solvers.interface import Array, Checkpoint, Solution, StopReason
from codedinv_tasks.solvers.iterative.iterates import Iterates
from codedinv_tasks.solvers.iterative.operators import Operator
from codedinv_tasks.solvers.iterative.stopping import Rule
from codedinv_tasks.solvers.primitives.magnitudes import norms

# A column whose recomputed residual fails the rule this often is at the limit of the arithmetic.
_ROUNDING = 1e-12
_MAX_RESTARTS = 10

Method = Callable[[Operator, Iterates], Array]
"""One iteration. It updates the residual and returns the change in the unknowns."""


@np.errstate(all="ignore")  # A division by zero shows in the residual, and is a breakdown.
def iterate(
    method: Method,
    rule: Rule,
    rhs: Array,
    max_iterations: int,
    checkpoint: Checkpoint,
    *,
    uses_descent: bool = True,
) -> Solution:
    """Run `method` from zero on every column of `rhs` until `rule` holds for it.

    At the cap, unfinished columns hold their last iterate. A breakdown in one column ends the
    panel. Unfinished ones then keep an iterate that is no worse than zero. That is how the
    iteration ends, with its best answer, when the tolerance is below the rounding error.

    A method that never reads `Iterates.descent` saves a product with ``uses_descent=False``.
    """
    system = rule.system
    rhs, units = system.normalised(rhs)
    values = np.zeros((system.matrix.shape[1], rhs.shape[1]), dtype=rhs.dtype, order="F")
    active = _start(rule, rhs, units)
    reason: StopReason = "converged"
    iterations = 0
    while active.positions.size:
        checkpoint()
        if uses_descent or rule.stop == "gradient":
            active.descent = system.adjoint(active.residual)
            active.descent_norms = norms(active.descent)
        active.residual_norms = norms(active.residual)
        met = rule.met(active)
        if (rule.broken(active) & ~met).any():
            gained = active.residual_norms <= active.rhs_norms * (1 + _ROUNDING)
            values[:, active.positions[gained]] = system.answer(active.unknowns[:, gained])
            reason = "breakdown"
            break
        if met.any():
            finished = _settle(rule, active, met, rhs, values)
            if active.restarts.max() > _MAX_RESTARTS:
                reason = "breakdown"
                break
            active = active.select(~finished)
            if not active.positions.size or (met & ~finished).any():
                continue
        if iterations == max_iterations:
            values[:, active.positions] = system.answer(active.unknowns)
            reason = "iteration-cap"
            break
        change = method(system, active)
        active.unknowns += change
        if rule.stop == "step":
            active.steps = norms(change)
        iterations += 1
    return system.restored(Solution(values, reason, iterations), units)


def _start(rule: Rule, rhs: Array, units: Array) -> Iterates:
    count = rhs.shape[1]
    rhs_norms = norms(rhs)
    return Iterates(
        positions=np.arange(count),
        rhs_norms=rhs_norms,
        limits=rule.limits(rhs_norms, units),
        steps=np.full(count, np.nan),
        restarts=np.zeros(count, dtype=int),
        unknowns=np.zeros((rule.system.unknowns, count), dtype=rhs.dtype),
        residual=rhs.copy(),
        residual_norms=rhs_norms,
        descent=rhs[:0],
        descent_norms=np.full(count, np.nan),
        direction=np.zeros((rule.system.unknowns, count), dtype=rhs.dtype),
        weight=np.full(count, np.inf),
    )


def _settle(rule: Rule, active: Iterates, met: Array, rhs: Array, values: Array) -> Array:
    """Store the `met` columns that their true residual confirms, and return which those are.

    The others start afresh from the true residual.
    """
    claimed = active.select(met)
    answer = rule.system.answer(claimed.unknowns)
    true = rhs[:, claimed.positions] - rule.system.matrix_times(answer)
    good = rule.confirmed(claimed, answer, true)
    values[:, claimed.positions[good]] = answer[:, good]
    refused = np.flatnonzero(met)[~good]
    active.residual[:, refused] = true[:, ~good]
    active.weight[refused] = np.inf
    active.steps[refused] = np.nan
    active.restarts[refused] += 1
    finished = met.copy()
    finished[refused] = False
    return finished
