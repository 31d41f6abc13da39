"""One prepared solver, from which only checked answers come."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import NDArray

from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers import registry
from codedinv_tasks.solvers.analysis import rank_warnings
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics, DirectSolver
from codedinv_tasks.solvers.analysis.selection import SelectingSolver
from codedinv_tasks.solvers.checks import selected_entries
from codedinv_tasks.solvers.checks.residual_check import ResidualCheck
from codedinv_tasks.solvers.interface import (
    Array,
    CheckedPanel,
    Checkpoint,
    Problem,
    RightHandSides,
    Solution,
    Solver,
    UnitColumns,
    as_array,
)
from codedinv_tasks.solvers.iterative import singularity_probe
from codedinv_tasks.solvers.iterative.scaled_iteration import ScaledIteration
from codedinv_tasks.solvers.least_squares.svd import TruncatedSolver
from codedinv_tasks.solvers.primitives.magnitudes import is_single, stored_bytes
from codedinv_tasks.solvers.square_solver import SquareSolver

_PANEL_BYTES = 32 << 20
_PANEL_COLUMNS = 512
_SPOT_CHECKS = 3


class CheckedSolver:
    """A solver with its check. Right-hand sides must have the type of the matrix."""

    def __init__(self, problem: Problem, name: str, solver: Solver) -> None:
        self._problem, self._name, self._solver = problem, name, solver
        diagnostics = getattr(solver, "diagnostics", None)
        self.diagnostics = diagnostics if isinstance(diagnostics, Diagnostics) else None
        """The findings of a direct method, if the solver is one."""
        self._check = ResidualCheck(
            problem, name, solver.solve, self.diagnostics, getattr(solver, "measure", None)
        )
        if is_single(problem.matrix.dtype) and not problem.settings.pseudo:
            self._check.require_nonsingular()
        built_in = name in registry.BUILT_IN
        self._may_be_singular = built_in and not (self.diagnostics or problem.settings.pseudo)
        self._any_rank = isinstance(solver, ScaledIteration) and solver.passed_trial
        direct = cast(DirectSolver, solver) if self.diagnostics else None
        self._warning = rank_warnings.warning(problem, direct) if built_in else None
        self._may_select = True
        self._selected_residual: float | None = None

    @property
    def nbytes(self) -> int:
        """The solver's own figure, or else as much as the matrix, and the probes."""
        matrix = self._problem.matrix
        own = getattr(self._solver, "nbytes", stored_bytes(matrix))
        return int(own + 8 * matrix.dtype.itemsize * sum(matrix.shape))

    def export(self) -> list[Array] | None:
        export = getattr(self._solver, "export", None)
        return export() if export and self.diagnostics else None

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> CheckedPanel:
        """Solve for a panel. A factorisation's answer that fails the check is refined first."""
        if self._may_be_singular:
            return self._solve_with_probe(rhs, checkpoint)
        return self._accept(rhs, self._solver.solve(rhs, checkpoint), checkpoint)

    def invert(self, step: Callable[[float], None]) -> CheckedPanel | None:
        """Return the whole inverse in the place of the factors, or None if they cannot give it."""
        values = self._solver.invert(step) if isinstance(self._solver, SquareSolver) else None
        if values is None:
            return None
        identity = UnitColumns(len(values), np.arange(len(values)))
        return self._panel(values, self._check.accept(identity, Solution(values)), 0)

    def entries(
        self, rows: NDArray[np.intp], columns: NDArray[np.intp], checkpoint: Checkpoint
    ) -> CheckedPanel:
        """Return the entries (rows[k], columns[k]) of the inverse or pseudoinverse, as one row.

        Those that selected inversion or the solver's own diagonal does not give are solved for.
        """
        matrix = self._problem.matrix
        values, residual = (
            self._selected_entries(rows, columns, checkpoint)
            or self._own_diagonal(rows, columns, checkpoint)
            or (np.full(len(rows), np.nan, matrix.dtype), 0.0)
        )
        missing = np.flatnonzero(~np.isfinite(values))
        missing = missing[np.argsort(columns[missing], kind="stable")]
        distinct, places = np.unique(columns[missing], return_inverse=True)
        room = min(4 * _PANEL_BYTES, max(_PANEL_BYTES, self._problem.memory // 64))
        width = min(_PANEL_COLUMNS, max(1, room // (matrix.dtype.itemsize * max(matrix.shape))))
        iterations = 0
        for start in range(0, len(distinct), width):
            panel = self._columns(distinct[start : start + width], checkpoint)
            part = slice(*np.searchsorted(places, [start, start + width]))
            values[missing[part]] = panel.values[rows[missing[part]], places[part] - start]
            residual, iterations = max(residual, panel.residual), max(iterations, panel.iterations)
        return self._panel(values[None], residual, iterations)

    def slogdet(self, checkpoint: Checkpoint) -> CheckedPanel:
        """Return the determinant's sign and logarithm, from factors that pass the check."""
        if not (self.diagnostics and hasattr(self._solver, "slogdet")):
            raise NotConvergedError(f"The solver {self._name!r} has no determinant. Use 'direct'.")
        matrix = self._problem.matrix
        panel = self._columns(_spots(np.arange(matrix.shape[0])), checkpoint)
        values = np.array(self._solver.slogdet(), matrix.dtype)[:, None]
        if not np.isfinite(values).all():
            raise NotConvergedError("A pivot is out of the range of double precision. Scale it.")
        return replace(panel, values=values, symmetry=None)

    def _accept(
        self, rhs: RightHandSides, solution: Solution, checkpoint: Checkpoint
    ) -> CheckedPanel:
        check, found = self._check, self.diagnostics
        residual = (
            check.accept_refined(rhs, solution, checkpoint)
            if self._may_refine(rhs)
            else check.accept(rhs, solution)
        )
        panel = self._panel(check.values(rhs, solution), residual, int(solution.iterations))
        return (
            replace(panel, symmetry=found.symmetry)
            if found and not self._problem.settings.pseudo
            else panel
        )

    def _panel(self, values: Array, residual: float, iterations: int) -> CheckedPanel:
        return CheckedPanel(
            values,
            self._name,
            residual,
            iterations,
            self.diagnostics.rank if self.diagnostics else None,
            any_rank=self._any_rank,
            warning=self._warning,
        )

    def _may_refine(self, rhs: RightHandSides) -> bool:
        """Return whether a failed answer may be refined, as that of a factorisation may.

        The columns of a truncated pseudoinverse X may not. Each would get an error of its own,
        and these show in X M multiplied by the square of the condition number.
        """
        if self.diagnostics is None:
            return False
        deficient = self.diagnostics.rank < min(self._problem.matrix.shape)
        truncated = deficient and isinstance(self._solver, TruncatedSolver)
        return not (truncated and isinstance(rhs, UnitColumns))

    def _solve_with_probe(self, rhs: RightHandSides, checkpoint: Checkpoint) -> CheckedPanel:
        """Solve for a panel, and show that the matrix is nonsingular."""
        problem, matrix = self._problem, self._problem.matrix
        if self._name in ("sd", "cg"):
            # These may stop on a small gradient or step, as they do for a singular matrix too.
            panel = self._accept(rhs, self._solver.solve(rhs, checkpoint), checkpoint)
            residual = singularity_probe.solve_by_cg(problem, checkpoint)
            allowed = singularity_probe.tolerance(matrix)
        else:
            # One more column costs a block method next to nothing.
            measure = self._check.measure
            target = singularity_probe.vector(matrix) / measure.scaling.rows[:, None]
            both = self._solver.solve(np.hstack([as_array(rhs), target]), checkpoint)
            panel = self._accept(rhs, replace(both, values=both.values[:, :-1]), checkpoint)
            residual = float(measure.scaled(target, both.values[:, -1:])[0])
            allowed = max(
                2 * (problem.settings.tol or 0), singularity_probe.tolerance(matrix, chance=1e-4)
            )
        if not residual <= allowed:
            raise NotConvergedError(
                f"The solver {self._name!r} solved these right-hand sides but not a random one "
                f"(relative residual {residual:.1e}), so the matrix may be singular. Use pinv or "
                "lstsq, raise max_iterations, or use solver='direct'."
            )
        self._may_be_singular = False
        return panel

    def _selected_entries(
        self, rows: Array, columns: Array, checkpoint: Checkpoint
    ) -> tuple[Array, float] | None:
        """Return what selected inversion gives, NaN elsewhere, and the error that its checks saw.

        Every row that is asked for must satisfy an identity, and the first answer must also agree
        with a few whole columns. After one failure the selected inverse is not used again.
        """
        solver, matrix = self._solver, self._problem.matrix
        if not (self._may_select and isinstance(solver, SelectingSolver) and len(rows)):
            return None
        solves = int(np.count_nonzero(np.bincount(columns)))
        if (lookup := solver.selected_inverse(solves, checkpoint)) is None:
            return None
        values = lookup(rows, columns)
        found = np.isfinite(values)
        if not found.any():
            return None
        tested = np.flatnonzero(np.bincount(rows[found]))
        expected = solver.projector_diagonal(tested)
        error = selected_entries.identity_error(matrix, lookup, tested, expected)
        # The identity holds for a matrix without what was dropped, such as the rounding errors
        # in the row sums of a Laplacian.
        noise = 16 * solver.diagnostics.discarded
        self._may_select = error <= selected_entries.tolerance(solver.diagnostics) + noise
        if self._may_select and self._selected_residual is None:
            spots = np.unique(_spots(columns[found]))
            panel = self._columns(spots, checkpoint)
            near, places = matrix[:, spots].nonzero()
            near, places = np.append(near, spots), np.append(places, np.arange(len(spots)))
            self._may_select = selected_entries.agrees_with_columns(
                lookup(near, spots[places]), near, places, panel.values, solver.diagnostics
            )
            self._selected_residual = panel.residual
        return (values, max(error, self._selected_residual or 0.0)) if self._may_select else None

    def _own_diagonal(
        self, rows: Array, columns: Array, checkpoint: Checkpoint
    ) -> tuple[Array, float] | None:
        """Return the solver's own diagonal, if it agrees with a few whole, checked columns."""
        matrix = self._problem.matrix
        diagonal = getattr(self._solver, "diagonal", None)
        if not diagonal or len(rows) <= _SPOT_CHECKS or not np.array_equal(rows, columns):
            return None
        values = np.asarray(diagonal(rows))
        if values.shape != rows.shape or not np.can_cast(values.dtype, matrix.dtype):
            return None
        spots = _spots(np.arange(len(rows)), seed=rows[0])
        panel = self._columns(rows[spots], checkpoint)
        agrees = np.isfinite(values).all() and selected_entries.agrees_with_columns(
            values[spots], rows[spots], np.arange(len(spots)), panel.values, self.diagnostics
        )
        return (values.astype(matrix.dtype), panel.residual) if agrees else None

    def _columns(self, indices: Array, checkpoint: Checkpoint) -> CheckedPanel:
        checkpoint()
        return self.solve(UnitColumns(self._problem.matrix.shape[0], indices), checkpoint)


def _spots(choices: Array, seed: int = 0) -> Array:
    """Draw the few entries that are compared with whole columns."""
    count = min(_SPOT_CHECKS, len(choices))
    return np.random.default_rng(seed).choice(choices, count, replace=False)
