"""The one place where a solver's answer is accepted or refused."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers.analysis import rank, residuals
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.analysis.residuals import Residuals
from codedinv_tasks.solvers.analysis.tolerances import DEFAULT_TOL, tolerance
from codedinv_tasks.solvers.checks.backward_error import (
    ConsistentTest,
    MinimumNormTest,
    OptimalityTest,
    is_pseudoinverse,
    worst,
)
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    RightHandSides,
    Solution,
    Solver,
    as_array,
)
from codedinv_tasks.solvers.scaling import equilibration
from codedinv_tasks.solvers.scaling.diagonals import Scaling

_ROUNDING_SLACK = 2.0
"""A solver that aims at the default tolerance computes its residual in another order than we do."""

_PROBES = 4
_PROBE_MARGIN = 100.0
_UNKNOWN_CONDITION = 1e6
_UNKNOWN_CEILING = 1e-3
"""Without a condition estimate, a tiny backward error may belong to a huge, meaningless answer."""


class ResidualCheck:
    """Tests the panels of one prepared solver against the matrix itself.

    Direct answers pass by backward error, iterative ones by residual, and both must meet an
    explicit ``tol``. Under the paper's stopping rules the solver's word is taken.
    """

    def __init__(
        self, problem: Problem, name: str, solver: Solver, diagnostics: Diagnostics | None
    ) -> None:
        self._problem, self._name, self._solver, self._known = problem, name, solver, diagnostics
        self._matrix, self._settings = problem.matrix, problem.settings
        self._ceiling = np.inf if diagnostics else _UNKNOWN_CEILING
        self._optimality: OptimalityTest | None = None
        self._minimum_norm: MinimumNormTest | None = None
        self._is_pseudoinverse: bool | None = None

    def values(self, rhs: RightHandSides, solution: Solution) -> Array:
        """Return the values in the matrix's type, if they have a form that can be right."""
        values = getattr(solution, "values", None)
        shape, dtype = (self._matrix.shape[1], rhs.shape[1]), self._matrix.dtype
        if not isinstance(solution, Solution) or not isinstance(values, np.ndarray):
            found = "something other than a Solution that holds an array"
        elif values.shape != shape or not np.can_cast(values.dtype, dtype, "same_kind"):
            found = f"{values.dtype} values of shape {values.shape}, not {dtype} of shape {shape}"
        else:
            return np.asarray(values, dtype)
        raise NotConvergedError(
            f"The solver {self._name!r} returned {found}. Report this to its authors, "
            "and use solver='auto'."
        )

    def accept(self, rhs: RightHandSides, solution: Solution, checkpoint: Checkpoint) -> float:
        """Return the largest relative residual of a panel that passes.

        Raises
        ------
        NotConvergedError
            If any column fails.
        """
        values, settings = self.values(rhs, solution), self._settings
        if solution.reason == "direct":
            return self._accept_direct(rhs, values, checkpoint)
        residual = self._residual(rhs, values)
        if settings.stop == "residual":
            tol = tolerance(settings)
            passed = residual <= (tol * _ROUNDING_SLACK if settings.tol is None else tol)
            goal = f"tol={tol:g}"
        else:
            passed = solution.reason == "converged" and np.isfinite(residual)
            goal = f"the {settings.stop} rule"
        if passed and np.isfinite(values).all():
            return residual
        ending = {"iteration-cap": "reached its iteration cap", "breakdown": "broke down"}
        raise NotConvergedError(
            f"The solver {self._name!r} {ending.get(solution.reason, 'stopped')} after "
            f"{solution.iterations} iterations without meeting {goal}; the relative residual is "
            f"{residual:.1e}. The matrix may be singular or ill-conditioned. Raise max_iterations "
            "or tol, or use solver='direct'."
        )

    @cached_property
    def measure(self) -> Residuals:
        """The solver's own measure, which may know which rows can be weighted, or else ours."""
        own = getattr(self._solver, "measure", None)
        if isinstance(own, Residuals):
            return own
        return Residuals(self._problem, residuals.balanced(self._problem))

    def _residual(self, rhs: RightHandSides, values: Array) -> float:
        """Return the largest exact residual: with the units undone, and as given under ``tol``."""
        targets, measure = as_array(rhs), self.measure
        if self._settings.stop != "residual":
            return float(measure.as_given(targets, values).max())
        if self._settings.tol is None:
            return float(measure.scaled(targets, values, DEFAULT_TOL).max())
        found = measure.as_given(targets, values)
        if not (measure.is_plain or self._known):
            found = np.maximum(found, measure.scaled(targets, values, self._settings.tol))
        return float(found.max())

    def _accept_direct(self, rhs: RightHandSides, values: Array, checkpoint: Checkpoint) -> float:
        def solve(probes: RightHandSides) -> Array:
            return self.values(probes, self._solver.solve(probes, checkpoint))

        matrix, settings = self._matrix, self._settings
        rows, columns = matrix.shape
        known_rank = self._known.rank if self._known else None
        if settings.tol is not None and settings.stop == "residual":
            residual = worst(*self._unweighted.estimate(rhs, values))
            if not (self._known and residual * _PROBE_MARGIN <= settings.tol):
                residual = self._residual(rhs, values)
            if not residual <= settings.tol:
                raise NotConvergedError(
                    f"The solver {self._name!r} reached a relative residual of {residual:.1e}, "
                    f"not tol={settings.tol:g}. The matrix is too ill-conditioned for that in "
                    "double precision. Raise tol, or leave it out."
                )
        else:
            if not settings.pseudo or known_rank == rows:
                verdict = self._consistent(rhs, values)
            else:
                if self._optimality is None:
                    self._optimality = OptimalityTest(
                        matrix, self._diagnostics, self._ceiling, solve
                    )
                verdict = self._optimality(rhs, values)
            residual = verdict.residual
            if not verdict.passed:
                raise self._refusal(f"its relative residual of {residual:.1e} is not rounding")
        if settings.pseudo and known_rank != columns:
            if self._minimum_norm is None:
                self._minimum_norm = MinimumNormTest(matrix, self._diagnostics, solve)
            if not self._minimum_norm(values):
                raise self._refusal("it is not the solution of minimum norm")
        if settings.pseudo and known_rank != min(rows, columns):
            self._require_pseudoinverse(solve)
        return residual

    def _require_pseudoinverse(self, solve: Callable[[RightHandSides], Array]) -> None:
        settings = self._settings
        if self._is_pseudoinverse is None:
            precision = max(settings.epsilon, 0 if self._known else settings.tol or 0)
            self._is_pseudoinverse = is_pseudoinverse(
                self._matrix, self._diagnostics, solve, precision
            )
        if not self._is_pseudoinverse:
            raise self._refusal("it does not meet the four Penrose conditions")

    def _refusal(self, reason: str) -> NotConvergedError:
        return NotConvergedError(
            f"The answer of the solver {self._name!r} failed the check: {reason}. The matrix may "
            "be nearly singular. Try another solver, or pinv or lstsq with a larger rtol."
        )

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        """The solver's findings, or assumptions in their place."""
        if self._known:
            return self._known
        full = min(self._matrix.shape)
        if self._settings.pseudo:
            return Diagnostics(
                self._identity(), full, _UNKNOWN_CONDITION, rank.cutoff(self._problem)
            )
        scaling = equilibration.by_largest_entries(self._matrix).scaling
        return Diagnostics(scaling, full, _UNKNOWN_CONDITION)

    @cached_property
    def _consistent(self) -> ConsistentTest:
        # A sparse solve is so quick that a second pass over its panel would show in the time.
        lean = self._known and not isinstance(self._matrix, np.ndarray)
        count = 1 if lean else _PROBES
        return ConsistentTest(self._matrix, self._diagnostics.scaling, self._ceiling, count)

    @cached_property
    def _unweighted(self) -> ConsistentTest:
        return ConsistentTest(self._matrix, self._identity(), self._ceiling, _PROBES)

    def _identity(self) -> Scaling:
        return Scaling(*map(np.ones, self._matrix.shape))
