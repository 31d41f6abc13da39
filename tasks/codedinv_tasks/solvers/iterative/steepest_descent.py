"""The paper's steepest descent, with a backtracking line search."""

import numpy as np

from codedinv_tasks.solvers.analysis.tolerances import iteration_cap
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    RightHandSides,
    Solution,
    Solver,
    as_array,
)
from codedinv_tasks.solvers.iterative.iteration import Descent, Iterates, Method, iterate
from codedinv_tasks.solvers.iterative.operators import Operator, system_for
from codedinv_tasks.solvers.iterative.stopping import Rule
from codedinv_tasks.solvers.primitives.magnitudes import inner

_DEFAULT_CAP = 200_000
_SUFFICIENT_DECREASE = 0.25


def prepare(problem: Problem) -> Solver:
    """Return steepest descent on f(y) = ‖Sy − b‖², with its own step for each column.

    S is the matrix, or Algorithm 2's Gram matrix for a wide one. From y = 0::

        g = 2Sᴴ(Sy − b),   y ← y − tg

    where t, a power of two, is halved until f(y − tg) ≤ f(y) − αt‖g‖² (Armijo, α = ¼).

    `Rule` has the stopping inequalities; the default is ‖Mx − b‖ ≤ 10⁻¹⁰‖b‖. The default cap is
    200,000 iterations.
    """
    return _SteepestDescent(problem)


class _SteepestDescent:
    def __init__(self, problem: Problem) -> None:
        system = system_for(problem.matrix)
        self._rule = Rule.from_settings(system, problem.settings)
        self._max_iterations = iteration_cap(problem.settings, _DEFAULT_CAP)

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        method = Method(_advance, uses_descent=True)
        return iterate(method, self._rule, as_array(rhs), self._max_iterations, checkpoint)


def _advance(system: Operator, active: Iterates, descent: Descent | None) -> Array:
    assert descent is not None
    image = system.apply(descent.columns)
    # f(y − tg) = f(y) − t‖g‖² + t²‖Sg‖², so Armijo's condition reads t ≤ (1 − α)‖g‖² / ‖Sg‖², and
    # the trial at which backtracking ends is known without making the others. The search starts
    # above that limit, not at t = 1, which would crawl on a matrix with small entries.
    longest = (1 - _SUFFICIENT_DECREASE) * descent.norms**2 / inner(image, image)
    step = np.exp2(np.floor(np.log2(longest)))
    image *= 2 * step
    active.residual -= image
    change: Array = np.multiply(descent.columns, 2 * step, out=descent.columns)
    return change
