"""The one place where a solver's answer is accepted, refined or refused.

The matrix may be in memory, or a `StreamedMatrix`. Every threshold follows from its precision.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.sparse import issparse

from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers.analysis import rank, residuals
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.analysis.residuals import Residuals
from codedinv_tasks.solvers.analysis.tolerances import tolerance
from codedinv_tasks.solvers.checks.backward_error import (
    ConsistentTest,
    MinimumNormTest,
    OptimalityTest,
    is_pseudoinverse,
    worst,
)
from codedinv_tasks.solvers.checks.probes import StreamedMatrix, in_parts, part_width
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    RightHandSides,
    Solution,
)
from codedinv_tasks.solvers.primitives.products import times
from codedinv_tasks.solvers.scaling import equilibration
from codedinv_tasks.solvers.scaling.diagonals import Scaling

_ROUNDING_SLACK = 2.0
"""A solver that aims at the default tolerance computes its residual in another order than we do."""

_REFINEMENTS = 2
_MOST_REFINED_PARTS = 64
"""Each part reads a streamed matrix and its factors again, which must end in reasonable time."""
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
        self,
        problem: Problem,
        name: str,
        solve: Callable[[RightHandSides, Checkpoint], Solution],
        diagnostics: Diagnostics | None,
        measure: Residuals | None = None,
    ) -> None:
        """An iteration may bring its own `measure`, which knows which rows can be weighted."""
        self._problem, self._name, self._solve, self._known = problem, name, solve, diagnostics
        self._own_measure = measure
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

    def accept_refined(
        self, rhs: RightHandSides, solution: Solution, checkpoint: Checkpoint
    ) -> float:
        """Do as `accept`, but while the answer fails, replace x by x + M⁺(b − M x), in place."""
        matrix, values, count = self._matrix, solution.values, rhs.shape[1]
        quick = not isinstance(matrix, StreamedMatrix) or count <= _MOST_REFINED_PARTS * part_width(
            matrix
        )
        for _ in range(_REFINEMENTS if quick else 0):
            with suppress(NotConvergedError):
                return self.accept(rhs, solution, checkpoint)
            for some, wanted in in_parts(matrix, rhs, np.arange(count)):
                checkpoint()
                errors = wanted - times(matrix, values[:, some])
                values[:, some] += self._solve(errors, checkpoint).values
        return self.accept(rhs, solution, checkpoint)

    @cached_property
    def measure(self) -> Residuals:
        """What computes exact residuals."""
        if isinstance(self._own_measure, Residuals):
            return self._own_measure
        streamed = isinstance(self._matrix, StreamedMatrix)
        scaling = self._diagnostics.scaling if streamed else residuals.balanced(self._problem)
        return Residuals(self._problem, scaling)

    def _residual(self, rhs: RightHandSides, values: Array) -> float:
        """Return the largest exact residual, by the measures of `Residuals` that apply.

        The default tolerance is for the balanced matrix, and the paper's rules are for the matrix
        as given. So is the user's ``tol``, which an iteration must meet for the balanced one too.
        """
        measure, tol, found = self.measure, self._settings.tol, []
        by_residual = self._settings.stop == "residual"
        for some, wanted in in_parts(self._matrix, rhs, np.arange(rhs.shape[1])):
            if tol is not None or not by_residual:
                found.append(measure.as_given(wanted, values[:, some]))
            if by_residual and (tol is None or not (measure.is_plain or self._known)):
                found.append(measure.scaled(wanted, values[:, some], tolerance(self._settings)))
        return float(np.concatenate(found).max())

    def _accept_direct(self, rhs: RightHandSides, values: Array, checkpoint: Checkpoint) -> float:
        def solve(probes: RightHandSides) -> Array:
            return self.values(probes, self._solve(probes, checkpoint))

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
                    "this precision. Raise tol, or leave it out."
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
        if isinstance(matrix, StreamedMatrix):
            return residual  # The tests below are made on its triangular factor, in memory.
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
            if settings.rank is not None:
                # The answer is the pseudoinverse of a matrix that is this far from the one given.
                precision = max(precision, self._diagnostics.discarded)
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
        lean = self._known and issparse(self._matrix)
        count = 1 if lean else _PROBES
        return ConsistentTest(self._matrix, self._diagnostics.scaling, self._ceiling, count)

    @cached_property
    def _unweighted(self) -> ConsistentTest:
        return ConsistentTest(self._matrix, self._identity(), self._ceiling, _PROBES)

    def _identity(self) -> Scaling:
        return Scaling(*map(np.ones, self._matrix.shape))
