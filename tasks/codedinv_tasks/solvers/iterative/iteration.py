"""The loop that `sd` and `cg` share: advance a panel, and drop each column as it finishes."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from codedinv_tasks.solvers.interface import Array, Checkpoint, Solution, StopReason
from codedinv_tasks.solvers.iterative.operators import Operator
from codedinv_tasks.solvers.iterative.stopping import IterateNorms, Rule
from codedinv_tasks.solvers.primitives.magnitudes import norms

# A column whose recomputed residual fails the rule this often is at the limit of the arithmetic.
_ROUNDING = 1e-12
_MAX_RESTARTS = 10


@dataclass
class Unfinished:
    """The unfinished columns of a panel. The last axis of every array runs over them."""

    positions: Array

    def keep(self, wanted: Array) -> None:
        """Drop all columns but the wanted ones."""
        for field in fields(self):
            setattr(self, field.name, getattr(self, field.name).compress(wanted, axis=-1))


@dataclass
class Iterates(Unfinished):
    """The state of `sd` or `cg`."""

    rhs_norms: Array
    limits: Array
    steps: Array
    restarts: Array
    unknowns: Array
    residual: Array
    direction: Array
    """The last search direction, for a method that has a memory."""
    weight: Array
    """The squared norm that went with `direction`. Infinity makes the method start afresh."""


@dataclass(frozen=True)
class Descent:
    """Sᴴr, which is −½ of the gradient, with the norm of each column."""

    columns: Array
    norms: Array


@dataclass(frozen=True)
class Method:
    """One iteration. `advance` updates the residual and returns the change in the unknowns."""

    advance: Callable[[Operator, Iterates, Descent | None], Array]
    uses_descent: bool


@np.errstate(all="ignore")  # A division by zero shows in the residual, and is a breakdown.
def iterate(
    method: Method, rule: Rule, rhs: Array, max_iterations: int, checkpoint: Checkpoint
) -> Solution:
    """Run `method` from zero on every column of `rhs` until `rule` holds for it.

    At the cap, unfinished columns hold their last iterate. A breakdown in one column ends the
    panel. Unfinished ones then keep an iterate that is no worse than zero. That is how the
    iteration ends, with its best answer, when the tolerance is below the rounding error.
    """
    system = rule.system
    rhs, units = system.normalised(rhs)
    values = np.zeros((system.matrix.shape[1], rhs.shape[1]), dtype=rhs.dtype, order="F")
    active = _start(rule, rhs, units)
    with_descent = method.uses_descent or rule.stop == "gradient"
    reason: StopReason = "converged"
    iterations = 0
    while active.positions.size:
        checkpoint()
        descent = None
        if with_descent:
            columns = system.adjoint(active.residual)
            descent = Descent(columns, norms(columns))
        progress = IterateNorms(
            active.rhs_norms,
            norms(active.residual),
            None if descent is None else descent.norms,
            active.steps,
            active.limits,
        )
        met = rule.met(progress, active.residual)
        if (rule.broken(progress) & ~met).any():
            gained = progress.residual <= progress.rhs * (1 + _ROUNDING)
            values[:, active.positions[gained]] = system.answer(active.unknowns[:, gained])
            reason = "breakdown"
            break
        if met.any():
            finished = _settle(rule, active, progress, met, rhs, values)
            if active.restarts.max() > _MAX_RESTARTS:
                reason = "breakdown"
                break
            active.keep(~finished)
            if not active.positions.size or (met & ~finished).any():
                continue
            if descent is not None:
                descent = Descent(descent.columns.compress(~met, axis=1), descent.norms[~met])
        if iterations == max_iterations:
            values[:, active.positions] = system.answer(active.unknowns)
            reason = "iteration-cap"
            break
        change = method.advance(system, active, descent)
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
        direction=np.zeros((rule.system.unknowns, count), dtype=rhs.dtype),
        weight=np.full(count, np.inf),
    )


def _settle(
    rule: Rule, active: Iterates, progress: IterateNorms, met: Array, rhs: Array, values: Array
) -> Array:
    """Store the `met` columns that their true residual confirms, and return which those are.

    The others start afresh from the true residual.
    """
    claimed = np.flatnonzero(met)
    answer = rule.system.answer(active.unknowns[:, claimed])
    true = rhs[:, active.positions[claimed]] - rule.system.matrix_times(answer)
    good = rule.confirmed(progress.select(claimed), active.residual[:, claimed], answer, true)
    values[:, active.positions[claimed[good]]] = answer[:, good]
    refused = claimed[~good]
    active.residual[:, refused] = true[:, ~good]
    active.weight[refused] = np.inf
    active.steps[refused] = np.nan
    active.restarts[refused] += 1
    finished = met.copy()
    finished[refused] = False
    return finished
