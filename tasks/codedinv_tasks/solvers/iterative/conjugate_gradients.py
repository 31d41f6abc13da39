"""Conjugate gradients: on the matrix where it is Hermitian, else on the normal equations."""

from dataclasses import replace

import numpy as np

from codedinv_tasks.solvers.analysis.structure import is_hermitian
from codedinv_tasks.solvers.analysis.tolerances import iteration_cap, krylov_cap
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    Solution,
)
from codedinv_tasks.solvers.iterative.iterates import Iterates
from codedinv_tasks.solvers.iterative.iteration import iterate
from codedinv_tasks.solvers.iterative.operators import GramSystem, Operator, system_for
from codedinv_tasks.solvers.iterative.scaled_iteration import ScaledIteration, Units
from codedinv_tasks.solvers.iterative.stopping import Rule
from codedinv_tasks.solvers.primitives.magnitudes import inner

_FLAT = 1e-15


def prepare(problem: Problem) -> ScaledIteration:
    """Return the method of Hestenes and Stiefel, with its own recurrence for each column.

    For a Hermitian S, from y = 0 and r = b::

        p ← r + (‖r‖² / ‖r_old‖²) p,   α = ‖r‖² / pᴴSp,   y ← y + αp,   r ← r − αSp

    S is the matrix, or Algorithm 2's Gram matrix for a wide one. If S is indefinite, pᴴSp can
    vanish; the residual then blows up, and the panel ends in ``breakdown``. Any other matrix gets
    the same method on MᴴMx = Mᴴb (CGLS), with Mᴴr for r in p and α, and ‖Mp‖² for pᴴSp.

    `Rule` has the stopping inequalities; the default is ‖Mx − b‖ ≤ 10⁻¹⁰‖b‖. The default cap is
    50 iterations for each row or column, whichever are fewer, and at least 2,000.
    """
    matrix, settings = problem.matrix, problem.settings
    # A Hermitian matrix whose pseudoinverse is wanted may be singular, and then only the normal
    # equations lead to the solution of least norm.
    hermitian = not settings.pseudo and is_hermitian(matrix)
    units = Units.of(problem, hermitian=hermitian)
    system = system_for(matrix, units.scaling)
    gram = isinstance(system, GramSystem)

    def run(rhs: Array, tol: float, cap: int, checkpoint: Checkpoint) -> Solution:
        rule = Rule(system, settings.stop, tol, settings.pseudo)
        if not (gram or hermitian):
            return iterate(_advance_normal, rule, rhs, cap, checkpoint)
        solution = iterate(_advance_hermitian, rule, rhs, cap, checkpoint, uses_descent=False)
        if gram and solution.reason == "breakdown":
            # Algorithm 2 assumes full rank. The normal equations of the matrix itself do not.
            spent = solution.iterations
            rule = replace(rule, system=Operator(matrix, units.scaling))
            solution = iterate(_advance_normal, rule, rhs, cap - spent, checkpoint)
            solution = replace(solution, iterations=spent + solution.iterations)
        return solution

    return ScaledIteration(problem, units, run, iteration_cap(settings, krylov_cap(problem)))


def _advance_hermitian(system: Operator, active: Iterates) -> Array:
    _turn(active, active.residual, inner(active.residual, active.residual))
    image = system.apply(active.direction)
    curvature = inner(active.direction, image)
    if isinstance(system, GramSystem):
        # A curvature pᴴSp at the level of rounding means that p lies in the null space. Steps along
        # it would wander until the cap, so it counts as zero, which is a breakdown.
        flat = _FLAT * system.operator_norm * inner(active.direction, active.direction)
        curvature[curvature <= flat] = 0
    return _move(active, image, curvature)


def _advance_normal(system: Operator, active: Iterates) -> Array:
    _turn(active, active.descent, active.descent_norms**2)
    image = system.apply(active.direction)
    return _move(active, image, inner(image, image))


def _turn(active: Iterates, downhill: Array, weight: Array) -> None:
    active.direction *= weight / active.weight
    active.direction += downhill
    active.weight = weight


def _move(active: Iterates, image: Array, curvature: Array) -> Array:
    length = active.weight / curvature
    image *= length
    active.residual -= image
    return np.asarray(active.direction * length)
