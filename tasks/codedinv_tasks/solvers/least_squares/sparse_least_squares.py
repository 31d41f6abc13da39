"""Pseudoinverses of sparse matrices of full rank, through a sparse square system."""

import numpy as np
from scipy.sparse import csc_array, diags_array

from codedinv_tasks._errors import SingularMatrixError
from codedinv_tasks.solvers.analysis import condition, rank
from codedinv_tasks.solvers.interface import Checkpoint, Problem, RightHandSides, Solution, as_array
from codedinv_tasks.solvers.least_squares.gram import SAFE_CONDITION
from codedinv_tasks.solvers.least_squares.normal_equations import (
    AUGMENTED_WEIGHT,
    Factorise,
    NormalEquations,
)
from codedinv_tasks.solvers.primitives.magnitudes import EPSILON, stored_bytes
from codedinv_tasks.solvers.primitives.products import adjoint_times

_REFINABLE_CONDITION = 1e11
_SLOWEST = 0.1
"""A system whose refinement would gain less than a digit a step counts as singular."""


class SparseLeastSquares:
    """Solves with K = T D, where T is the tall one of M and Mᴴ and D scales its columns.

    The answer is refined until the condition number of the normal equations, or of the
    `augmented` system, no longer shows. That of the augmented system is refined at least once.

    Raises
    ------
    SingularMatrixError, NotConvergedError
        If the rank is in doubt, or the normal equations are too ill-conditioned.
    """

    def __init__(self, problem: Problem, factorise: Factorise, *, augmented: bool) -> None:
        matrix, tall = problem.matrix, tall_form(problem.matrix)
        if not (scales := rank.column_scales(tall, problem.settings)).all():
            raise SingularMatrixError("The matrix has columns of zeros or of noise.")
        self._wide, self._scales = matrix.shape[0] < matrix.shape[1], scales
        self._tall = tall = csc_array(tall @ diags_array(scales))
        columns = tall.shape[1]
        self._equations = NormalEquations(problem, tall, factorise, augmented=augmented)
        squared = condition.largest_eigenvalue(
            lambda vector: adjoint_times(tall, tall @ vector), columns, tall.dtype
        ) * condition.largest_eigenvalue(self._equations.solve_gram, columns, tall.dtype)
        self.diagnostics = rank.tall_diagnostics(matrix.shape, scales, columns, squared**0.5)
        self.nbytes = self._equations.nbytes + stored_bytes(tall)
        is_full = rank.is_clearly_full(problem, squared**0.5, self.diagnostics.scaling)
        if not (is_full and (augmented or squared <= _REFINABLE_CONDITION)):
            raise SingularMatrixError("The matrix may not have full rank.")
        # Each step multiplies the error by about ε times the condition number of the system.
        contraction = EPSILON * squared * (AUGMENTED_WEIGHT if augmented else 1.0)
        steps = np.log(SAFE_CONDITION * EPSILON) / np.log(np.fmin(contraction, _SLOWEST))
        self._refinements = max(int(augmented), int(np.ceil(steps)) - 1)

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Solve for a panel."""
        tall, scales = self._tall, self._scales[:, None]
        approximate = self._equations.least_norm if self._wide else self._equations.least_squares
        target = as_array(rhs).astype(tall.dtype, copy=False)
        if self._wide:
            target = scales * target
        values = approximate(target)
        for _ in range(self._refinements):
            checkpoint()
            image = adjoint_times(tall, values) if self._wide else tall @ values
            values += approximate(target - image)
        return Solution(values if self._wide else scales * values)


def tall_form(matrix: csc_array) -> csc_array:
    """Return the tall one of M and Mᴴ."""
    return csc_array(matrix.conj().T) if matrix.shape[0] < matrix.shape[1] else matrix
