"""Random sketches that test every column of a panel for the price of reading it once or twice.

For a Gaussian z, zᵀ(b − M x) is as large as ‖b − M x‖, give or take a small factor. The row zᵀM is
computed once for each matrix, so a panel is tested without another product with M.
"""

import numpy as np

from codedinv_tasks.solvers.interface import Array, Matrix, RightHandSides, UnitColumns
from codedinv_tasks.solvers.primitives.products import times

_FEW_ROWS = 2


class ResidualProbes:
    """Computes Zᵀ(B − M X) for fixed probes Z."""

    def __init__(self, matrix: Matrix, probes: Array) -> None:
        self._left = np.ascontiguousarray(probes.T)
        self.rows: Array = np.ascontiguousarray(times(matrix.T, probes).T)
        """Zᵀ M."""

    def __call__(self, rhs: RightHandSides, values: Array) -> Array:
        """Return the magnitudes, with a row for each probe and a column for each solution."""
        left = self._left
        wanted = left[:, rhs.indices] if isinstance(rhs, UnitColumns) else sketch(left, rhs)
        return np.asarray(np.abs(wanted - sketch(self.rows, values)))


def sketch(rows: Array, columns: Array) -> Array:
    """Return ``rows @ columns`` for a few rows."""
    if len(rows) > _FEW_ROWS:
        return np.asarray(rows @ columns)
    # A matrix product would first repack the panel, which takes longer than reading it twice.
    return np.array([row @ columns for row in rows])
