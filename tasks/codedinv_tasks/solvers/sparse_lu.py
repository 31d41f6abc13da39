"""Sparse LU factors, and the solves that they allow."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from codedinv_tasks._errors import SingularMatrixError
from codedinv_tasks.solvers.interface import Array, RightHandSides, UnitColumns, as_array


def warm_up() -> None:
    """Load what the solves need ahead of the first one."""


class SparseLU:
    """The factors of a square, equilibrated matrix K."""

    def __init__(
        self, matrix: csc_array, *, threads: int, columns: int, cautious: bool = False
    ) -> None:
        try:
            self._lu = splu(matrix.copy())
        except RuntimeError as error:
            raise SingularMatrixError("The matrix is singular. Use pinv instead.") from error
        self.nbytes: int = self._lu.nnz * (matrix.dtype.itemsize + 4)

    def solve(
        self,
        rhs: RightHandSides,
        row_scale: Array | None = None,
        column_scale: Array | None = None,
    ) -> Array:
        """Return diag(column_scale) K⁻¹ diag(row_scale) rhs, in Fortran order."""
        b = as_array(rhs)
        x = self._lu.solve(b if row_scale is None else row_scale[:, None] * b)
        return np.asfortranarray(x if column_scale is None else column_scale[:, None] * x)

    def solve_adjoint(self, rhs: Array) -> Array:
        """Return K⁻ᴴ rhs."""
        return np.asarray(self._lu.solve(rhs, "H"))

    def diagonal(self, indices: NDArray[np.intp]) -> Array:
        """Return the entries (i, i) of K⁻¹."""
        parts = np.array_split(indices, len(indices) // 64 + 1)
        size = self._lu.shape[0]
        return np.concatenate(
            [self.solve(UnitColumns(size, part))[part, np.arange(len(part))] for part in parts]
        )
