"""The least-squares system that `sd` and `cg` iterate on, seen through its products."""

import math
from typing import Any

import numpy as np

from codedinv_tasks.solvers.interface import Array, Matrix

# Steepest descent on a Gram matrix forms eighth powers of the entries, which stay well inside
# double precision up to this binary exponent.
_SAFE_EXPONENT = 40


def inner(left: Array, right: Array) -> Array:
    """Return the real part of the inner product of each pair of columns."""
    products: Array = np.einsum("ij,ij->j", left.conj(), right).real
    return products


def norms(columns: Array) -> Array:
    """Return the Euclidean norm of each column."""
    lengths: Array = np.sqrt(inner(columns, columns))
    return lengths


def power_of_two(magnitude: Any) -> Array:
    """Return a power of two near each magnitude, by which it can be divided without rounding."""
    power: Array = np.ldexp(1.0, np.clip(np.frexp(magnitude)[1], -1000, 1000))
    return power


class System:
    """The problem min ‖Sy − b‖² for a matrix M, where S = M and y is the answer x.

    A matrix of extreme magnitude is held divided by `unit`, so that its squares stay finite.
    """

    def __init__(self, matrix: Matrix) -> None:
        entries = matrix.ravel(order="K") if isinstance(matrix, np.ndarray) else matrix.data
        parts = np.ascontiguousarray(entries).view(np.float64)
        largest = max(parts.max(initial=0.0), -parts.min(initial=0.0))
        self.unit = 1.0
        if abs(math.frexp(largest)[1]) > _SAFE_EXPONENT:
            self.unit = float(power_of_two(largest))
            matrix, parts = matrix / self.unit, parts / self.unit
        self.matrix = matrix
        self.norm = float(np.linalg.norm(parts))
        """The Frobenius norm of the matrix as it is held."""
        self.operator_norm = self.norm
        """An upper bound on the Frobenius norm of S."""
        self.operator_unit = self.unit
        self.unknowns: int = matrix.shape[1]
        self._transpose = matrix.T

    def apply(self, columns: Array) -> Array:
        """Multiply by S."""
        product: Array = self.matrix @ columns
        return product

    def adjoint(self, columns: Array) -> Array:
        """Multiply by Sᴴ."""
        return self.matrix_adjoint(columns)

    def matrix_adjoint(self, columns: Array) -> Array:
        """Multiply by Mᴴ, without making a conjugate copy of M."""
        product: Array = (self._transpose @ columns.conj()).conj()
        return product

    def answer(self, unknowns: Array) -> Array:
        """Return x for the unknowns y."""
        return unknowns


class GramSystem(System):
    """Algorithm 2 for a wide matrix M: S = MMᴴ, and the answer is x = Mᴴy.

    With M = Aᵀ for a real, tall A, S is the paper's B = AᵀA and y is its row vector c, transposed.
    """

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix)
        self.operator_norm = self.norm * self.norm
        self.operator_unit = self.unit * self.unit
        self.unknowns = matrix.shape[0]
        # The paper forms B. For a sparse M one full column would make it dense, so there it is
        # applied as two products.
        dense = isinstance(matrix, np.ndarray)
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


def system_for(matrix: Matrix) -> System:
    """Return the Gram system for a wide matrix, and the matrix's own for any other."""
    rows, columns = matrix.shape
    return GramSystem(matrix) if rows < columns else System(matrix)
