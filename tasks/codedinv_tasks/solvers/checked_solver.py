"""One prepared solver, from which only checked answers come."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers import registry
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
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
from codedinv_tasks.solvers.primitives.magnitudes import EPSILON, stored_bytes
from codedinv_tasks.solvers.primitives.products import times

_REFINEMENTS = 2
_PANEL_BYTES = 32 << 20
_PANEL_COLUMNS = 512
_SPOT_CHECKS = 3


class CheckedSolver:
    """A solver with its check. Right-hand sides must have the type of the matrix."""

    def __init__(self, problem: Problem, name: str, solver: Solver) -> None:
        self._problem, self._name, self._solver = problem, name, solver
        diagnostics = getattr(solver, "diagnostics", None)
        self._diagnostics = diagnostics if isinstance(diagnostics, Diagnostics) else None
        self._check = ResidualCheck(problem, name, solver, self._diagnostics)
        iterative = name in registry.BUILT_IN and self._diagnostics is None
        self._may_be_singular = iterative and not problem.settings.pseudo

    @property
    def nbytes(self) -> int:
        """The solver's own figure, or else as much as the matrix, and the probes."""
        matrix = self._problem.matrix
        own = getattr(self._solver, "nbytes", stored_bytes(matrix))
        return int(own + 8 * matrix.dtype.itemsize * sum(matrix.shape))

    @property
    def diagnostics(self) -> Diagnostics | None:
        """The findings of a direct method, if the solver is one."""
        return self._diagnostics

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> CheckedPanel:
        """Solve for a panel. A factorisation's answer that fails the check is refined first."""
        if self._may_be_singular:
            return self._solve_with_probe(rhs, checkpoint)
        solution = self._solver.solve(rhs, checkpoint)
        for _ in range(_REFINEMENTS if self._diagnostics else 0):
            try:
                return self._accept(rhs, solution, checkpoint)
            except NotConvergedError:
                checkpoint()
                residuals = as_array(rhs) - times(self._problem.matrix, solution.values)
                correction = self._solver.solve(residuals, checkpoint).values
                solution = Solution(solution.values + correction)
        return self._accept(rhs, solution, checkpoint)

    def diagonal(self, indices: NDArray[np.intp], checkpoint: Checkpoint) -> CheckedPanel:
        """Return the entries (i, i) of the inverse or pseudoinverse, as one row."""
        if hasattr(self._solver, "diagonal") and len(indices) > _SPOT_CHECKS:
            panel = self._fast_diagonal(indices, checkpoint)
            if panel is not None:
                return panel
        matrix = self._problem.matrix
        room = min(4 * _PANEL_BYTES, max(_PANEL_BYTES, self._problem.memory // 64))
        width = min(_PANEL_COLUMNS, max(1, room // (matrix.dtype.itemsize * max(matrix.shape))))
        values = np.empty((1, len(indices)), matrix.dtype)
        residual, iterations = 0.0, 0
        for start in range(0, len(indices), width):
            checkpoint()
            part = indices[start : start + width]
            panel = self.solve(UnitColumns(matrix.shape[0], part), checkpoint)
            values[0, start : start + width] = panel.values[part, np.arange(len(part))]
            residual, iterations = max(residual, panel.residual), max(iterations, panel.iterations)
        rank = self._diagnostics.rank if self._diagnostics else None
        return CheckedPanel(values, self._name, residual, iterations, rank)

    def slogdet(self, checkpoint: Checkpoint) -> CheckedPanel:
        """Return the determinant's sign and logarithm, from factors that pass the check."""
        if not (self._diagnostics and hasattr(self._solver, "slogdet")):
            raise NotConvergedError(f"The solver {self._name!r} has no determinant. Use 'direct'.")
        matrix = self._problem.matrix
        spots = np.random.default_rng(0).integers(matrix.shape[0], size=_SPOT_CHECKS)
        panel = self.solve(UnitColumns(matrix.shape[0], np.unique(spots)), checkpoint)
        values = np.array(self._solver.slogdet(), matrix.dtype)[:, None]
        if not np.isfinite(values).all():
            raise NotConvergedError("A pivot is out of the range of double precision. Scale it.")
        return replace(panel, values=values, symmetry=None)

    def _accept(
        self, rhs: RightHandSides, solution: Solution, checkpoint: Checkpoint
    ) -> CheckedPanel:
        residual = self._check.accept(rhs, solution, checkpoint)
        diagnostics = self._diagnostics
        return CheckedPanel(
            self._check.values(rhs, solution),
            self._name,
            residual,
            int(solution.iterations),
            diagnostics.rank if diagnostics else None,
            diagnostics.symmetry if diagnostics and not self._problem.settings.pseudo else None,
        )

    def _solve_with_probe(self, rhs: RightHandSides, checkpoint: Checkpoint) -> CheckedPanel:
        """Solve for a panel, and show that the matrix is regular."""
        problem, matrix = self._problem, self._problem.matrix
        target = singularity_probe.vector(matrix)
        if self._name in ("sd", "cg"):
            # Their own rule may be the gradient or the step, which prove nothing.
            panel = self._accept(rhs, self._solver.solve(rhs, checkpoint), checkpoint)
            answer, allowed = (
                singularity_probe.solve_by_cg(problem, checkpoint),
                singularity_probe.tolerance(matrix),
            )
        else:
            # One more column costs a block method next to nothing.
            both = self._solver.solve(np.hstack([as_array(rhs), target]), checkpoint)
            panel = self._accept(rhs, replace(both, values=both.values[:, :-1]), checkpoint)
            answer = both.values[:, -1:]
            allowed = max(
                2 * (problem.settings.tol or 0), singularity_probe.tolerance(matrix, chance=1e-4)
            )
        residual = float(self._check.residuals(target, answer)[0])
        if not residual <= allowed:
            raise NotConvergedError(
                f"The solver {self._name!r} solved these right-hand sides but not a random one "
                f"(relative residual {residual:.1e}), so the matrix may be singular. Use pinv or "
                "lstsq, raise max_iterations, or use solver='direct'."
            )
        self._may_be_singular = False
        return panel

    def _fast_diagonal(
        self, indices: NDArray[np.intp], checkpoint: Checkpoint
    ) -> CheckedPanel | None:
        """Return the solver's own diagonal, if it agrees with a few whole, checked columns."""
        matrix = self._problem.matrix
        spots = np.random.default_rng(indices[:8]).choice(len(indices), _SPOT_CHECKS, replace=False)
        rows = indices[spots]
        panel = self.solve(UnitColumns(matrix.shape[0], rows), checkpoint)
        checkpoint()
        values: Array = np.asarray(self._solver.diagonal(indices))  # type: ignore[attr-defined]
        if values.shape != indices.shape or not np.can_cast(values.dtype, matrix.dtype):
            return None
        diagnostics = self._diagnostics
        scales = diagnostics.scaling.columns if diagnostics else np.ones(matrix.shape[1])
        sizes = scales[rows] * np.abs(panel.values / scales[:, None]).max(axis=0)
        allowed = 1e-10 + min(1e-6, EPSILON * diagnostics.condition if diagnostics else 0.0)
        errors = np.abs(values[spots] - panel.values[rows, np.arange(_SPOT_CHECKS)])
        if not (np.isfinite(values).all() and (errors <= allowed * sizes).all()):
            return None
        return replace(panel, values=values.astype(matrix.dtype)[None], symmetry=None)
