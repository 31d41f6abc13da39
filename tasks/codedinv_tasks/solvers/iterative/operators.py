"""The least-squares system that `sd` and `cg` iterate on, seen through its products."""

import math

import numpy as np

from codedinv_tasks.solvers.interface import Array, Matrix, Solution
from codedinv_tasks.solvers.primitives.magnitudes import (
    EPSILON,
    entries,
    frobenius_norm,
    norms,
    reciprocal_power,
)
from codedinv_tasks.solvers.scaling import balancing
from codedinv_tasks.solvers.scaling.diagonals import Scaling

# Steepest descent on a Gram matrix forms eighth powers of the entries, which stay well inside
# double precision up to this binary exponent.
_SAFE_EXPONENT = 40
_SLAB_ROWS = 256


class Operator:
    """The problem min ‖Sy − b‖² for a matrix M, where S = M and y is the answer x.

    With a `scaling`, M stands for R M C, which is never formed. Without one, a matrix of extreme
    magnitude is held divided by `unit`, so that its squares stay finite.
    """

    def __init__(self, matrix: Matrix, scaling: Scaling | None = None) -> None:
        self.unit = 1.0
        if scaling is None:
            parts = np.ascontiguousarray(entries(matrix)).view(np.float64)
            largest = max(parts.max(initial=0.0), -parts.min(initial=0.0))
            if abs(math.frexp(largest)[1]) > _SAFE_EXPONENT:
                self.unit = float(1 / reciprocal_power(largest))
                matrix = matrix / self.unit
        self.matrix, self.scaling = matrix, scaling
        self.norm = balancing.scaled_norm(matrix, scaling) if scaling else frobenius_norm(matrix)
        """The Frobenius norm of the matrix as it is held."""
        self.operator_norm = self.norm
        """An upper bound on the Frobenius norm of S."""
        self.operator_unit = self.unit
        self.unknowns: int = matrix.shape[1]
        self._transpose = matrix.T

    def apply(self, columns: Array) -> Array:
        """Multiply by S."""
        return self.matrix_times(columns)

    def adjoint(self, columns: Array) -> Array:
        """Multiply by Sᴴ."""
        return self.matrix_adjoint(columns)

    def matrix_times(self, columns: Array) -> Array:
        """Multiply by M."""
        if self.scaling is None:
            return np.asarray(self.matrix @ columns)
        product: Array = self.matrix @ (self.scaling.columns[:, None] * columns)
        product *= self.scaling.rows[:, None]
        return product

    def matrix_adjoint(self, columns: Array) -> Array:
        """Multiply by Mᴴ, without making a conjugate copy of M."""
        if self.scaling is None:
            return np.asarray((self._transpose @ columns.conj()).conj())
        product: Array = (self._transpose @ (self.scaling.rows[:, None] * columns.conj())).conj()
        product *= self.scaling.columns[:, None]
        return product

    def answer(self, unknowns: Array) -> Array:
        """Return x for the unknowns y."""
        return unknowns

    def allowed_slopes(self, tol: float, residuals: Array, rhs: Array, answers: Array) -> Array:
        """Return the bound ‖M‖_F (tol‖r‖ + δ) on ‖Mᴴr‖, from the norms of r and b, and x.

        δ = ε(‖b‖ + ‖M‖_F‖x‖) is the rounding error in r, without which a nearly consistent problem
        could never pass.
        """
        noise = EPSILON * (rhs + self.norm * norms(answers))
        return np.asarray(self.norm * (tol * residuals + noise))

    def normalised(self, rhs: Array) -> tuple[Array, Array]:
        """Return the right-hand sides, each divided by a power of two near it, and those powers."""
        units = 1 / reciprocal_power(np.abs(rhs).max(axis=0))
        return np.ascontiguousarray(rhs / units, dtype=self.matrix.dtype), units

    @np.errstate(over="ignore", invalid="ignore")
    def restored(self, solution: Solution, units: Array) -> Solution:
        """Undo `normalised` and `unit` in place. An answer that is not finite is a breakdown."""
        values = solution.values
        values *= units / self.unit
        if np.isfinite(values).all():
            return solution
        return Solution(np.zeros_like(values), "breakdown", solution.iterations)


class GramSystem(Operator):
    """Algorithm 2 for a wide matrix M: S = MMᴴ, and the answer is x = Mᴴy.

    With M = Aᵀ for a real, tall A, S is the paper's B = AᵀA and y is its row vector c, transposed.
    """

    def __init__(self, matrix: Matrix, scaling: Scaling | None = None) -> None:
        super().__init__(matrix, scaling)
        self.operator_norm = self.norm * self.norm
        self.operator_unit = self.unit * self.unit
        self.unknowns = matrix.shape[0]
        # The paper forms B. For a sparse M one full column would make it dense, so there it is
        # applied as two products, and so it is under a scaling.
        dense = isinstance(matrix, np.ndarray) and scaling is None
        self._gram = self.matrix @ self._transpose.conj() if dense else None

    def apply(self, columns: Array) -> Array:
        if self._gram is None:
            return super().apply(self.matrix_adjoint(columns))
        product: Array = self._gram @ columns
        return product

    def adjoint(self, columns: Array) -> Array:
        return self.apply(columns)

    def answer(self, unknowns: Array) -> Array:
        return self.matrix_adjoint(unknowns)


def magnitude_times(matrix: Matrix, columns: Array) -> Array:
    """Return |M| X without copying a dense M."""
    if not isinstance(matrix, np.ndarray):
        return np.asarray(abs(matrix) @ columns)
    starts = range(0, len(matrix), _SLAB_ROWS)
    return np.vstack([np.abs(matrix[start : start + _SLAB_ROWS]) @ columns for start in starts])


def system_for(matrix: Matrix, scaling: Scaling | None) -> Operator:
    """Return the Gram system for a wide matrix, and the matrix's own for any other."""
    rows, columns = matrix.shape
    return (GramSystem if rows < columns else Operator)(matrix, scaling)
