"""Dense solves from factors in single precision, refined to double (Langou et al., 2006).

Factorising takes half the time and half the memory. Each step of refinement reads the matrix and
the factors once and gains a few digits, so this pays for few right-hand sides. Whenever it does
not go smoothly, `NotConvergedError` is raised, and the caller factorises in double precision.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers.analysis import structure
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.dense import cholesky
from codedinv_tasks.solvers.dense.lu import DenseLU
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Matrix,
    Problem,
    RightHandSides,
    Solution,
    as_array,
)
from codedinv_tasks.solvers.primitives.magnitudes import (
    EPSILON,
    column_norms,
    ratios,
    reciprocal_power,
    single_precision,
    widened,
)
from codedinv_tasks.solvers.primitives.products import gaussian, times
from codedinv_tasks.solvers.scaling import equilibration
from codedinv_tasks.solvers.scaling.diagonals import Scaling

_LEAST_ORDER = 2000
_ORDER_A_COLUMN = 200
"""Refining one column costs what single precision saves on so much of the order, at most."""
_MOST_STEPS = 24
_SLOW = 0.2
"""A step that leaves more than this share of the residual is the last."""
_TRIAL_RESIDUAL = 1e-9
_WIDEST_RANGE = 1e20
"""Entries that span more than this come near the underflow of single precision."""


def suits(matrix: Matrix, columns: int) -> bool:
    """Return whether single precision should be tried for so many solves with a square matrix.

    Not if most entries of some rows are tiny or zero, as in a kernel or a banded matrix. The
    factors then decay into subnormal numbers, on which many processors are very slow.
    """
    size = matrix.shape[0]
    if not isinstance(matrix, np.ndarray) or size < max(_LEAST_ORDER, _ORDER_A_COLUMN * columns):
        return False
    sample = np.abs(widened(matrix[:: size // 4]))
    return bool((np.median(sample, axis=1) > sample.max(axis=1) / _WIDEST_RANGE**0.5).all())


class RefiningSolver:
    """Cholesky or LU of a matrix in memory, in single precision."""

    def __init__(self, problem: Problem) -> None:
        matrix = self._matrix = problem.matrix
        self._factors: Any
        if structure.may_be_definite(matrix, structure.symmetry_of(matrix)):
            scaled = equilibration.by_diagonal(matrix, single_precision(matrix.dtype))
            self._factors = cholesky.factorise(scaled.matrix)
        else:
            scaled = equilibration.by_largest_entries(matrix, single_precision(matrix.dtype))
            self._factors = DenseLU(scaled.matrix)
        if self._factors is None:
            raise NotConvergedError("The matrix is not positive definite in single precision.")
        self.nbytes = self._factors.nbytes
        self.diagnostics = Diagnostics(scaled.scaling, len(matrix), _TRIAL_RESIDUAL / EPSILON)
        self._columns_left = 4 * len(matrix) // _ORDER_A_COLUMN

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Solve for a panel, until later jobs have spent more on refining than was saved."""
        self._columns_left -= rhs.shape[1] + 8  # Reading the matrix costs as much as 8 columns.
        if self._columns_left < 0:
            raise NotConvergedError("There are too many right-hand sides for single precision.")
        scaling = self.diagnostics.scaling
        return Solution(refined(self._matrix, scaling, self._factors.solve, rhs, checkpoint))


def refined(
    matrix: Matrix,
    scaling: Scaling,
    solve: Callable[[Array], Array],
    rhs: RightHandSides,
    checkpoint: Checkpoint,
) -> Array:
    """Return M⁻¹ rhs in double precision, given a `solve` with K = R M C in single precision.

    A Gaussian trial column is solved too. Its residual can become tiny only if M is nonsingular,
    with a condition number far below the limit of double precision.

    Raises
    ------
    NotConvergedError
        If the trial column converges slowly or not at all, or a solution may have underflowed.
    """
    rows, columns = scaling.rows[:, None], scaling.columns[:, None]
    targets = np.hstack([gaussian(len(rows), 1, matrix.dtype, stream=13), rows * as_array(rhs)])
    solutions, residuals, sizes = np.zeros_like(targets), targets, column_norms(targets)
    expected, done = sizes, sizes == 0
    for _ in range(_MOST_STEPS):
        checkpoint()
        scales = reciprocal_power(sizes)
        solutions += solve((residuals * scales).astype(single_precision(matrix.dtype))) / scales
        done |= expected <= EPSILON * column_norms(solutions)
        if done.all():
            break
        residuals = targets - rows * times(matrix, columns * solutions)
        rates = ratios(column_norms(residuals), sizes)
        # The next correction should reduce each residual at the same rate as the last one did.
        sizes, expected = rates * sizes, rates**2 * sizes
        done = ~(rates <= _SLOW)
    magnitudes = np.abs(solutions)
    in_range = (magnitudes.min(axis=0) * _WIDEST_RANGE >= magnitudes.max(axis=0)).all()
    if not (done.all() and in_range and expected[0] <= _TRIAL_RESIDUAL * len(rows) ** 0.5):
        raise NotConvergedError("Refinement from single precision did not converge.")
    return np.asfortranarray(columns * solutions[:, 1:])
