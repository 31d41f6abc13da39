"""Iterate on a scaled matrix, until both the scaled and the unscaled residuals are small."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers.analysis import residuals
from codedinv_tasks.solvers.analysis.residuals import Residuals
from codedinv_tasks.solvers.analysis.tolerances import DEFAULT_TOL, tolerance
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    RightHandSides,
    Solution,
    as_array,
)
from codedinv_tasks.solvers.iterative import least_norm
from codedinv_tasks.solvers.iterative.operators import magnitude_times
from codedinv_tasks.solvers.primitives.magnitudes import EPSILON, column_norms, spread
from codedinv_tasks.solvers.primitives.products import times
from codedinv_tasks.solvers.scaling import balancing
from codedinv_tasks.solvers.scaling.diagonals import Scaling

Run = Callable[[Array, float, int, Checkpoint], Solution]
"""Takes right-hand sides for the scaled matrix, a tolerance and a cap, and iterates from zero."""

_RESTARTS = 6
_OVERSHOOT = 4.0
_HARMLESS_SPREAD = 1e3


@dataclass(frozen=True)
class Units:
    """The scaling to iterate in, or None for the matrix as given, and the measure to meet."""

    scaling: Scaling | None
    measure: Residuals | None
    passed_trial: bool = False

    @classmethod
    def of(cls, problem: Problem, *, hermitian: bool = False, trial: int | None = None) -> "Units":
        """Choose the scaling. The paper's rules are about the matrix as given, and get none.

        With `hermitian`, the matrix must be regular, and stays Hermitian. `trial` is as in
        `least_norm.scaling`.
        """
        if problem.settings.stop != "residual":
            return cls(None, None)
        balanced = _symmetric(problem) if hermitian else residuals.balanced(problem)
        scaling, weights = balanced, balanced.rows
        if problem.settings.pseudo and not hermitian:
            scaling, weights = least_norm.scaling(problem, balanced, trial)
        plain = all(side.min() == side.max() for side in (scaling.rows, scaling.columns))
        measure = Residuals(problem, balanced, weights)
        return cls(None if plain else scaling, measure, trial is not None)


class ScaledIteration:
    """Solves M x = b as x = C y, where `run` solves R M C y = R b.

    The iteration's own rule is about R M C. Columns that it leaves short of the tolerance by
    either measure of `Residuals` are solved for again, from their residuals.
    """

    def __init__(self, problem: Problem, units: Units, run: Run, cap: int, nbytes: int = 0) -> None:
        self._problem, self._scaling, self._run, self._cap = problem, units.scaling, run, cap
        self._tol = tolerance(problem.settings)
        self.measure, self.passed_trial = units.measure, units.passed_trial
        self.nbytes = nbytes + 24 * sum(problem.matrix.shape)

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Solve for a panel."""
        targets = as_array(rhs)
        solution = self._scaled(targets, self._tol, self._cap, checkpoint)
        if self.measure is None or self.measure.is_plain:
            return solution
        with np.errstate(all="ignore"):
            solution = self._restarted(self.measure, targets, solution, checkpoint)
            return self._polished(targets, solution, checkpoint)

    def _restarted(
        self, measure: Residuals, targets: Array, solution: Solution, checkpoint: Checkpoint
    ) -> Solution:
        def excesses(rhs: Array, values: Array) -> Array:
            both = (how(rhs, values, self._tol / 2) for how in (measure.scaled, measure.as_given))
            return np.array([found / self._tol for found in both])

        values, reason, iterations = solution.values, solution.reason, solution.iterations
        active, excess, tol = np.arange(values.shape[1]), excesses(targets, values), self._tol
        for _ in range(_RESTARTS):
            unmet = excess.max(axis=0) > 1
            active, excess = active[unmet], excess[:, unmet]
            if not active.size or reason == "iteration-cap":
                break
            # A least-squares residual does not shrink, so its rule has to be tightened instead.
            start = tol if self._problem.settings.pseudo else 1.0
            tol = max(start / (_OVERSHOOT * float(excess.max())), EPSILON, start * self._tol)
            rhs, before = targets[:, active], values[:, active]
            left = rhs - times(self._problem.matrix, before)
            step = self._scaled(left, tol, self._cap - iterations, checkpoint)
            reason, iterations = step.reason, iterations + step.iterations
            after = excesses(rhs, before + step.values)
            # Only the scaled residual decides whether the step is kept, since rounding may prevent
            # the unscaled one from ever reaching the tolerance.
            better = (after[0] <= np.maximum(excess[0], 1)) & np.isfinite(after[1])
            values[:, active[better]] += step.values[:, better]
            going = better & (np.maximum(after, 1).prod(0) < np.maximum(excess, 1).prod(0) / 2)
            active, excess = active[going], after[:, going]
        return Solution(values, reason, iterations)

    def _polished(self, targets: Array, solution: Solution, checkpoint: Checkpoint) -> Solution:
        """Correct the rows of a consistent system in which |b − M x| > tol (|M| |x| + |b|).

        Many different scalings balance a nearly triangular matrix. Each makes some rows so small
        that their residuals do not show in a norm. A row shrinks by at most the spread of the
        scales, so passes stop once their tolerances together have made up for that factor.
        """
        matrix, scaling = self._problem.matrix, self._scaling
        if scaling is None or solution.reason != "converged":
            return solution
        hidden = min(spread(scaling.rows) * spread(scaling.columns), 1e60) / _HARMLESS_SPREAD
        values, iterations = solution.values, solution.iterations
        while hidden > _HARMLESS_SPREAD:
            left = targets - times(matrix, values)
            lengths = column_norms(scaling.rows[:, None] * left)
            consistent = lengths <= self._tol * column_norms(scaling.rows[:, None] * targets)
            sizes = magnitude_times(matrix, np.abs(values)) + np.abs(targets)
            left *= (np.abs(left) > self._tol * sizes) & consistent
            tol = max(1 / hidden, DEFAULT_TOL)
            step = self._scaled(left, tol, self._cap - iterations, checkpoint)
            if step.reason == "iteration-cap":
                raise NotConvergedError(
                    f"The iteration reached its cap of {self._cap} before it met the equations "
                    "that are in small units. Raise max_iterations, or use solver='direct'."
                )
            if not left.any() or step.reason != "converged":
                break
            values += step.values
            hidden, iterations = hidden * tol, iterations + step.iterations
        return Solution(values, "converged", iterations)

    def _scaled(self, rhs: Array, tol: float, cap: int, checkpoint: Checkpoint) -> Solution:
        if self._scaling is None:
            return self._run(rhs, tol, cap, checkpoint)
        solution = self._run(self._scaling.rows[:, None] * rhs, tol, cap, checkpoint)
        np.multiply(solution.values, self._scaling.columns[:, None], out=solution.values)
        return solution


def _symmetric(problem: Problem) -> Scaling:
    """Scale by the diagonal if it has one sign, else by the mean of the balancing scales."""
    diagonal = problem.matrix.diagonal().real
    if not ((diagonal > 0).all() or (diagonal < 0).all()):
        return balancing.balance(problem.matrix).symmetrised()
    scales = balancing.unit_scales(np.sqrt(np.abs(diagonal)))
    return Scaling(scales, scales)
