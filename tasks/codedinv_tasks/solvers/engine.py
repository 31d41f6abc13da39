"""From a problem to checked panels."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from codedinv_tasks._errors import NotConvergedError, SingularMatrixError
from codedinv_tasks.solvers import registry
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


class _Direct:
    def __init__(self, problem: Problem) -> None:
        matrix = problem.matrix
        try:
            if problem.settings.pseudo:
                dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
                self._apply = np.linalg.pinv(dense).__matmul__
            elif isinstance(matrix, np.ndarray):
                self._apply = np.linalg.inv(matrix).__matmul__
            else:
                self._apply = splu(matrix).solve
        except (RuntimeError, np.linalg.LinAlgError) as error:
            raise SingularMatrixError("The matrix is singular. Use pinv or lstsq.") from error

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        return Solution(np.asfortranarray(self._apply(as_array(rhs))))


class Prepared:
    """A matrix that is ready for right-hand sides."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        name = problem.settings.solver
        self._name = "direct" if name == "auto" else name
        factory = _Direct if self._name == "direct" else registry.load(name)
        self._solver: Solver = factory(problem)
        self.nbytes: int = 16 * problem.matrix.size

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> CheckedPanel:
        """Solve for a panel and check it."""
        checkpoint()
        solution = self._solver.solve(rhs, checkpoint)
        if solution.reason not in ("direct", "converged"):
            raise NotConvergedError("The solver did not converge. Use solver='direct'.")
        residual = float(np.abs(self._problem.matrix @ solution.values - as_array(rhs)).max())
        return CheckedPanel(solution.values, self._name, residual, solution.iterations)

    def diagonal(self, indices: NDArray[np.intp], checkpoint: Checkpoint) -> CheckedPanel:
        """Return entries of the diagonal, as one row."""
        panel = self.solve(UnitColumns(self._problem.matrix.shape[0], indices), checkpoint)
        values: Array = panel.values[indices, np.arange(len(indices))][None]
        return CheckedPanel(values, panel.solver, panel.residual, panel.iterations)


def prepare(problem: Problem) -> Prepared:
    """Prepare a matrix for the solver that its settings name."""
    return Prepared(problem)
