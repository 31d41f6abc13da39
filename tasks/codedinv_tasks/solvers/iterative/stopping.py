"""When a column of `sd` or `cg` is finished.

The iterations update the residual r = b − Sy by a recurrence, which drifts. So a rule is first met
by that residual, and then confirmed with one recomputed from the matrix.
"""

from dataclasses import dataclass

import numpy as np

from codedinv_tasks.solvers.analysis.tolerances import STATIONARY
from codedinv_tasks.solvers.interface import Array, StopRule
from codedinv_tasks.solvers.iterative.iterates import Iterates
from codedinv_tasks.solvers.iterative.operators import Operator
from codedinv_tasks.solvers.primitives.magnitudes import norms

# A residual that has grown this much has taken nearly all the digits of the iterate with it.
_GROWTH = 1e12
_DRIFT = 1e-8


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

    def met(self, active: Iterates) -> Array:
        """Return which columns meet the rule, going by the updated residual."""
        if self.stop == "gradient":
            return active.descent_norms <= active.limits
        if self.stop == "step":
            # The paper asks only for a short step. Conjugate gradients can take one while the
            # iterate is still worse than zero, and that is no answer.
            short = (active.steps <= active.limits) & (active.residual_norms <= active.rhs_norms)
            at_rest = self._stationary(active) if self.pseudo else False
            return np.asarray(short | at_rest | (active.residual_norms == 0))
        return (active.residual_norms <= active.limits) | self._orthogonal(active)

    def confirmed(self, claimed: Iterates, answer: Array, true: Array) -> Array:
        """Return which of the columns that met the rule still do with their `true` residual."""
        if self.stop == "gradient":
            return norms(self.system.adjoint(true)) <= claimed.limits
        length = norms(true)
        if self.stop == "step":
            return np.asarray(length <= 2 * claimed.residual_norms + _DRIFT * claimed.rhs_norms)
        solved = length <= claimed.limits
        orthogonal = self._orthogonal(claimed)
        if orthogonal.any():
            allowed = self.system.allowed_slopes(self.tol, length, claimed.rhs_norms, answer)
            solved |= orthogonal & (norms(self.system.matrix_adjoint(true)) <= allowed)
        return solved

    def broken(self, active: Iterates) -> Array:
        """Return which columns cannot go on: blown up, or with nowhere left to descend."""
        hopeless: Array = ~(active.residual_norms <= _GROWTH * active.rhs_norms)
        return hopeless | self._stationary(active)

    def _stationary(self, active: Iterates, level: float = STATIONARY) -> Array:
        """Return which columns have ‖Sᴴr‖ ≤ level ‖S‖_F ‖r‖."""
        return active.descent_norms <= level * self.system.operator_norm * active.residual_norms

    def _orthogonal(self, active: Iterates) -> Array:
        if not self.pseudo:
            return np.zeros(len(active.positions), dtype=bool)
        # This follows from the inequality for M, and saves its product until it may hold.
        near = self._stationary(active, self.tol)
        if near.any():
            slope = norms(self.system.matrix_adjoint(active.residual[:, near]))
            near[near] = slope <= self.tol * self.system.norm * active.residual_norms[near]
        return near
