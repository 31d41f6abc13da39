"""Conjugate gradients: on the matrix where it is Hermitian, else on the normal equations."""

import math
from dataclasses import replace

import numpy as np

from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Matrix,
    Problem,
    RightHandSides,
    Settings,
    Solution,
    Solver,
    as_array,
)
from codedinv_tasks.solvers.iteration import Descent, Iterates, Method, iterate
from codedinv_tasks.solvers.stopping import Rule
from codedinv_tasks.solvers.structure import is_nearly_hermitian
from codedinv_tasks.solvers.system import GramSystem, System, inner, system_for

_FLAT = 1e-15
_PROBE_RESIDUAL = 1e-6


def prepare(problem: Problem) -> Solver:
    """Return the method of Hestenes and Stiefel, with its own recurrence for each column.

    For a Hermitian S, from y = 0 and r = b::

        p ← r + (‖r‖² / ‖r_old‖²) p,   α = ‖r‖² / pᴴSp,   y ← y + αp,   r ← r − αSp

    S is the matrix, or Algorithm 2's Gram matrix for a wide one. If S is indefinite, pᴴSp can
    vanish; the residual then blows up, and the panel ends in ``breakdown``. Any other matrix gets
    the same method on MᴴMx = Mᴴb (CGLS), with Mᴴr for r in p and α, and ‖Mp‖² for pᴴSp.

    `Rule` has the stopping inequalities; the default is ‖Mx − b‖ ≤ 10⁻¹⁰‖b‖. The default cap is
    50 iterations for each row or column, whichever are fewer, and at least 2,000.
    """
    return _ConjugateGradients(problem.matrix, problem.settings)


class SingularityGuard:
    """Withholds ``converged`` until the matrix has been shown to be invertible.

    On a singular matrix the gradient and the step vanish at a least-squares solution, and even the
    residual does for right-hand sides in the range. So, once for each matrix, conjugate gradients
    must solve for a Gaussian vector z to a residual of about 10⁻⁶. The part of z outside the range
    of a singular matrix is that small about once in a million.
    """

    def __init__(self, system: System, settings: Settings) -> None:
        self._system = system
        self._max_iterations = max(_default_cap(system), settings.max_iterations or 0)
        self._pseudo = settings.pseudo
        self._verdict: Solution | None = None

    def vet(self, solution: Solution, checkpoint: Checkpoint) -> Solution:
        """Return the solution, with the probe's reason and count if that did not converge."""
        if self._pseudo or solution.reason != "converged":
            return solution
        if self._verdict is None:
            self._verdict = self._probe(checkpoint)
        if self._verdict.reason == "converged":
            return solution
        return replace(self._verdict, values=solution.values)

    def _probe(self, checkpoint: Checkpoint) -> Solution:
        order = self._system.unknowns
        probe = np.random.default_rng(order).standard_normal((order, 1))
        rule = Rule(self._system, "residual", _PROBE_RESIDUAL / math.sqrt(order), pseudo=False)
        method = _HERMITIAN if is_nearly_hermitian(self._system.matrix) else _NORMAL
        return iterate(method, rule, probe, self._max_iterations, checkpoint)


class _ConjugateGradients:
    def __init__(self, matrix: Matrix, settings: Settings) -> None:
        system = system_for(matrix)
        self._gram = isinstance(system, GramSystem)
        # A Hermitian matrix whose pseudoinverse is wanted may be singular, and then only the
        # normal equations lead to the solution of least norm.
        hermitian = self._gram or (not settings.pseudo and is_nearly_hermitian(system.matrix))
        self._method = _HERMITIAN if hermitian else _NORMAL
        self._matrix = matrix
        self._rule = Rule.from_settings(system, settings)
        cap = settings.max_iterations
        self._max_iterations = _default_cap(system) if cap is None else cap
        self._guard = SingularityGuard(system, settings)

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        columns = as_array(rhs)
        solution = iterate(self._method, self._rule, columns, self._max_iterations, checkpoint)
        if self._gram and solution.reason == "breakdown":
            # Algorithm 2 assumes full rank. The normal equations of the matrix itself do not.
            spent = solution.iterations
            rule = replace(self._rule, system=System(self._matrix))
            solution = iterate(_NORMAL, rule, columns, self._max_iterations - spent, checkpoint)
            solution = replace(solution, iterations=spent + solution.iterations)
        return self._guard.vet(solution, checkpoint)


def _advance_hermitian(system: System, active: Iterates, descent: Descent | None) -> Array:
    _turn(active, active.residual, inner(active.residual, active.residual))
    image = system.apply(active.direction)
    curvature = inner(active.direction, image)
    if isinstance(system, GramSystem):
        # Along a direction that only rounding bends, the iterates would wander until the cap.
        flat = _FLAT * system.operator_norm * inner(active.direction, active.direction)
        curvature[curvature <= flat] = 0
    return _move(active, image, curvature)


def _advance_normal(system: System, active: Iterates, descent: Descent | None) -> Array:
    assert descent is not None
    _turn(active, descent.columns, descent.norms**2)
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
    change: Array = np.multiply(active.direction, length)
    return change


_HERMITIAN = Method(_advance_hermitian, uses_descent=False)
_NORMAL = Method(_advance_normal, uses_descent=True)


def _default_cap(system: System) -> int:
    return max(2_000, 50 * int(min(system.matrix.shape)))
