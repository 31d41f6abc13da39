"""The one place where a solver's answer is accepted, refined or refused.

The matrix may be in memory, or a `StreamedMatrix`. Every threshold follows from its precision.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.sparse import issparse

from codedinv_tasks._errors import NotConvergedError, SingularMatrixError
from codedinv_tasks.solvers.analysis import rank, residuals
from codedinv_tasks.solvers.analysis.diagnostics import SINGULAR_IN_SINGLE, Diagnostics
from codedinv_tasks.solvers.analysis.residuals import Residuals
from codedinv_tasks.solvers.analysis.tolerances import tolerance
from codedinv_tasks.solvers.checks.backward_error import (
    ConsistentTest,
    OptimalityTest,
    is_pseudoinverse,
    minimum_norm_test,
    rhs_norms,
)
from codedinv_tasks.solvers.checks.probes import StreamedMatrix, in_parts, part_width
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Matrix,
    Problem,
    RightHandSides,
    Solution,
)
from codedinv_tasks.solvers.primitives.magnitudes import is_single, ratios
from codedinv_tasks.solvers.primitives.products import gaussian, times
from codedinv_tasks.solvers.scaling import equilibration
from codedinv_tasks.solvers.scaling.diagonals import Scaling

_ROUNDING_SLACK = 2.0
"""A solver that aims at the default tolerance computes its residual in another order than we do."""

_REFINEMENTS = 2
_MOST_REFINED_PARTS = 64
"""Each part reads a streamed matrix and its factors again, which must end in reasonable time."""
_PROBES = 4
_PROBE_MARGIN = 100.0
_LEAST_SINGLE = 1e-35
_CONTRACTED = 0.02
"""A singular matrix leaves less than this in all 16 probed entries with a chance of about 1e-6."""
_SLOWEST_CONTRACTION = 0.05
"""The factor by which E shrinks a vector is about the relative error of the inverse."""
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
        self._own_measure, self._streamed = measure, isinstance(problem.matrix, StreamedMatrix)
        self._matrix, self._settings = problem.matrix, problem.settings
        self._ceiling = np.inf if diagnostics else _UNKNOWN_CEILING
        self._by_tol = self._settings.tol is not None and self._settings.stop == "residual"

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

    def accept(self, rhs: RightHandSides, solution: Solution) -> float:
        """Return the largest relative residual of a panel that passes.

        Raises
        ------
        NotConvergedError
            If any column fails.
        """
        values, settings = self.values(rhs, solution), self._settings
        if solution.reason == "direct":
            return self._accept_direct(rhs, values)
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
        quick = not self._streamed or count <= _MOST_REFINED_PARTS * part_width(matrix)
        for _ in range(_REFINEMENTS if quick else 0):
            with suppress(NotConvergedError):
                return self.accept(rhs, solution)
            for some, wanted in in_parts(matrix, rhs, np.arange(count)):
                checkpoint()
                errors = wanted - times(matrix, values[:, some])
                values[:, some] += self._solve(errors, checkpoint).values
        return self.accept(rhs, solution)

    @np.errstate(all="ignore")
    def require_nonsingular(self) -> None:
        """Refuse a square matrix that factors in single precision do not invert.

        For the computed inverse Y of K, E = I − K Y has the eigenvalue 1 if K is singular, and so
        has every power of E. So E is applied to Gaussian columns G until they are small, and must
        shrink them quickly on the way.
        """
        matrix, rows = self._matrix, self._diagnostics.scaling.rows
        rhs = (gaussian(len(rows), _PROBES, matrix.dtype) / rows[:, None]).astype(matrix.dtype)
        allowed, before = _CONTRACTED * rhs_norms(rhs, rows) / len(rows) ** 0.5, np.inf
        while True:
            values = self._solve_probes(rhs)
            # The probes for ``tol`` are not weighted, so they would overlook rows in small units.
            errors = (
                rhs_norms(rhs - times(matrix, values), rows)
                if self._by_tol
                else self._consistent.estimate(rhs, values)[0]
            )
            if (errors <= allowed).all():
                return
            if not errors.max() < _SLOWEST_CONTRACTION * before:
                raise SingularMatrixError(SINGULAR_IN_SINGLE)
            rhs, before = rhs - times(matrix, values), errors.max()

    @cached_property
    def measure(self) -> Residuals:
        """What computes exact residuals."""
        if isinstance(self._own_measure, Residuals):
            return self._own_measure
        scaling = self._diagnostics.scaling if self._streamed else residuals.balanced(self._problem)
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

    def _accept_direct(self, rhs: RightHandSides, values: Array) -> float:
        if is_single(self._matrix.dtype):
            # The residual of a right-hand side this small underflows, and would seem to be zero.
            rows = self._diagnostics.scaling.rows.astype(float)
            sizes = rhs_norms(rhs, rows) / max(_LEAST_SINGLE, _LEAST_SINGLE / 1e3 * rows.max())
            self._require(not ((sizes > 0) & (sizes < 1)).any(), "it is at the end of the range")
        tol, (rows, columns) = tolerance(self._settings), self._matrix.shape
        pseudo, known_rank = self._settings.pseudo, self._known.rank if self._known else None
        if self._by_tol:
            residual = float(ratios(*self._consistent.estimate(rhs, values)).max())
            if not (self._known and residual * _PROBE_MARGIN <= tol):
                residual = self._residual(rhs, values)
            if not residual <= tol:
                raise NotConvergedError(
                    f"The solver {self._name!r} reached a relative residual of {residual:.1e}, "
                    f"not tol={tol:g}. The matrix is too ill-conditioned for that in "
                    "this precision. Raise tol, or leave it out."
                )
        else:
            test = self._optimality if pseudo and known_rank != rows else self._consistent
            passed, residual = test(rhs, values)
            self._require(passed, f"its relative residual of {residual:.1e} is not rounding")
        # For a streamed matrix, these two tests are made on its triangular factor, in memory.
        if pseudo and known_rank != columns and not self._streamed:
            self._require(self._minimum_norm(values), "it is not the solution of minimum norm")
        if pseudo and known_rank != min(rows, columns):
            self._require(self._is_pseudoinverse, "it does not meet the four Penrose conditions")
        return residual

    def _require(self, passed: bool, reason: str) -> None:
        if not passed:
            remedy = (
                "Leave out `dtype` to compute in double precision."
                if is_single(self._matrix.dtype)
                else "Try another solver, or pinv or lstsq with a larger rtol."
            )
            raise NotConvergedError(
                f"The answer of the solver {self._name!r} failed the check: {reason}. The matrix "
                f"may be nearly singular. {remedy}"
            )

    def _solve_probes(self, probes: RightHandSides) -> Array:
        return self.values(probes, self._solve(probes, lambda: None))

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        """The solver's findings, or assumptions in their place."""
        if self._known:
            return self._known
        matrix, pseudo = self._matrix, self._settings.pseudo
        scaling = _unscaled(matrix) if pseudo else equilibration.by_largest_entries(matrix).scaling
        discarded = rank.cutoff(self._problem) if pseudo else 0.0
        return Diagnostics(scaling, min(matrix.shape), _UNKNOWN_CONDITION, discarded)

    @cached_property
    def _consistent(self) -> ConsistentTest:
        scaling = _unscaled(self._matrix) if self._by_tol else self._diagnostics.scaling
        # A sparse solve is so quick that a second pass over its panel would show in the time.
        lean = self._known and issparse(self._matrix) and not self._by_tol
        return ConsistentTest(self._matrix, scaling, self._ceiling, 1 if lean else _PROBES)

    @cached_property
    def _optimality(self) -> OptimalityTest:
        return OptimalityTest(self._matrix, self._diagnostics, self._ceiling, self._solve_probes)

    @cached_property
    def _minimum_norm(self) -> Callable[[Array], bool]:
        return minimum_norm_test(self._matrix, self._diagnostics, self._solve_probes)

    @cached_property
    def _is_pseudoinverse(self) -> bool:
        settings = self._settings
        precision = max(settings.epsilon, 0 if self._known else settings.tol or 0)
        if settings.fixes_rank and settings.rtol is None:
            # The answer is the pseudoinverse of a matrix that is this far from the one given.
            precision = max(precision, self._diagnostics.discarded)
        return is_pseudoinverse(self._matrix, self._diagnostics, self._solve_probes, precision)


def _unscaled(matrix: Matrix) -> Scaling:
    return Scaling(*map(np.ones, matrix.shape))
