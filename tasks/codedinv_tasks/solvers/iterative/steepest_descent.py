"""The paper's steepest descent, with a backtracking line search."""

import numpy as np

from codedinv_tasks.solvers.analysis.tolerances import iteration_cap
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    Solution,
    Solver,
)
from codedinv_tasks.solvers.iterative.iterates import Iterates
from codedinv_tasks.solvers.iterative.iteration import iterate
from codedinv_tasks.solvers.iterative.operators import Operator, system_for
from codedinv_tasks.solvers.iterative.scaled_iteration import ScaledIteration, Units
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
    settings, units = problem.settings, Units.of(problem)
    system = system_for(problem.matrix, units.scaling)

    def run(rhs: Array, tol: float, cap: int, checkpoint: Checkpoint) -> Solution:
        rule = Rule(system, settings.stop, tol, settings.pseudo)
        return iterate(_advance, rule, rhs, cap, checkpoint)

    return ScaledIteration(problem, units, run, iteration_cap(settings, _DEFAULT_CAP))


def _advance(system: Operator, active: Iterates) -> Array:
    image = system.apply(active.descent)
    # f(y − tg) = f(y) − t‖g‖² + t²‖Sg‖², so Armijo's condition reads t ≤ (1 − α)‖g‖² / ‖Sg‖², and
    # the trial at which backtracking ends is known without making the others. The search starts
    # above that limit, not at t = 1, which would crawl on a matrix with small entries.
    longest = (1 - _SUFFICIENT_DECREASE) * active.descent_norms**2 / inner(image, image)
    step = np.exp2(np.floor(np.log2(longest)))
    image *= 2 * step
    active.residual -= image
    active.descent *= 2 * step
    return active.descent
