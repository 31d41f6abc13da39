"""When a column of `sd` or `cg` is finished.

The iterations update the residual r = b − Sy by a recurrence, which drifts. So a rule is first met
by that residual, and then confirmed with one recomputed from the matrix.
"""

from dataclasses import dataclass

import numpy as np

from codedinv_tasks.solvers.analysis.tolerances import STATIONARY
from codedinv_tasks.solvers.interface import Array, StopRule
from codedinv_tasks.solvers.iterative.operators import Operator
from codedinv_tasks.solvers.primitives.magnitudes import norms

# A residual that has grown this much has taken nearly all the digits of the iterate with it.
_GROWTH = 1e12
_DRIFT = 1e-8


@dataclass(frozen=True)
class IterateNorms:
    """The norms that the rules read, with one entry for each column."""

    rhs: Array
    residual: Array
    descent: Array | None
    """‖Sᴴr‖, half the norm of the gradient, where it has been computed."""
    step: Array
    limit: Array
    """What the rule compares with, from `Rule.limits`."""

    def select(self, columns: Array) -> "IterateNorms":
        descent = None if self.descent is None else self.descent[columns]
        return IterateNorms(
            self.rhs[columns],
            self.residual[columns],
            descent,
            self.step[columns],
            self.limit[columns],
        )


@dataclass(frozen=True)
class Rule:
    """One of three stopping rules, for each column on its own.

    ``residual``
        ‖Mx − b‖ ≤ tol‖b‖, or, for least squares only, ‖Mᴴr‖ ≤ tol‖M‖_F‖r‖.
    ``gradient``
        ‖2Sᴴ(Sy − b)‖ ≤ tol.
    ``step``
        ‖y_t − y_(t−1)‖ ≤ tol.
    """

    system: Operator
    stop: StopRule
    tol: float
    pseudo: bool

    def limits(self, rhs_norms: Array, rhs_units: Array) -> Array:
        """Return the tolerance for right-hand sides that were divided by `rhs_units`."""
        if self.stop == "gradient":
            return self.tol / 2 / rhs_units / self.system.operator_unit
        if self.stop == "step":
            return self.tol / rhs_units * self.system.operator_unit
        return self.tol * rhs_norms

    def met(self, progress: IterateNorms, residual: Array) -> Array:
        """Return which columns meet the rule, going by the updated residual."""
        if self.stop == "gradient":
            assert progress.descent is not None
            return progress.descent <= progress.limit
        if self.stop == "step":
            # The paper asks only for a short step. Conjugate gradients can take one while the
            # iterate is still worse than zero, and that is no answer.
            short = (progress.step <= progress.limit) & (progress.residual <= progress.rhs)
            at_rest = self._stationary(progress) if self.pseudo else False
            finished: Array = short | at_rest | (progress.residual == 0)
            return finished
        return (progress.residual <= progress.limit) | self._orthogonal(progress, residual)

    def confirmed(
        self, progress: IterateNorms, residual: Array, answer: Array, true: Array
    ) -> Array:
        """Return which of the columns that met the rule still do with their `true` residual."""
        if self.stop == "gradient":
            return norms(self.system.adjoint(true)) <= progress.limit
        length = norms(true)
        if self.stop == "step":
            faithful: Array = length <= 2 * progress.residual + _DRIFT * progress.rhs
            return faithful
        solved = length <= progress.limit
        orthogonal = self._orthogonal(progress, residual)
        if orthogonal.any():
            allowed = self.system.allowed_slopes(self.tol, length, progress.rhs, answer)
            solved |= orthogonal & (norms(self.system.matrix_adjoint(true)) <= allowed)
        return solved

    def broken(self, progress: IterateNorms) -> Array:
        """Return which columns cannot go on: blown up, or with nowhere left to descend."""
        hopeless: Array = ~(progress.residual <= _GROWTH * progress.rhs)
        return hopeless | self._stationary(progress)

    def _stationary(self, progress: IterateNorms) -> Array:
        if progress.descent is None:
            return np.zeros(len(progress.rhs), dtype=bool)
        return progress.descent <= STATIONARY * self.system.operator_norm * progress.residual

    def _orthogonal(self, progress: IterateNorms, residual: Array) -> Array:
        if not self.pseudo or progress.descent is None:
            return np.zeros(len(progress.rhs), dtype=bool)
        # This follows from the inequality for M, and saves its product until it may hold.
        near = progress.descent <= self.tol * self.system.operator_norm * progress.residual
        if near.any():
            slope = norms(self.system.matrix_adjoint(residual[:, near]))
            near[near] = slope <= self.tol * self.system.norm * progress.residual[near]
        return near
