"""Random sketches that test every column of a panel for the price of reading it once or twice.

For a Gaussian z, zᵀ(b − M x) is as large as ‖b − M x‖, give or take a small factor. The row zᵀM is
computed once for each matrix, so a panel is tested without another product with M.
"""

import numpy as np

from codedinv_tasks.solvers._products import times
from codedinv_tasks.solvers.interface import Array, Matrix, RightHandSides, UnitColumns

_SLAB_ENTRIES = 1 << 16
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
    if len(rows) > _FEW_ROWS or not columns.flags.f_contiguous:
        return np.asarray(rows @ columns)
    # A matrix product would first repack the panel. Vector products on a slab in cache do not.
    result = np.empty((len(rows), columns.shape[1]), np.result_type(rows, columns))
    width = max(4, _SLAB_ENTRIES // len(columns) // 4 * 4)
    for start in range(0, columns.shape[1], width):
        slab = columns[:, start : start + width]
        for row, out in zip(rows, result, strict=True):
            np.dot(row, slab, out=out[start : start + width])
    return result
