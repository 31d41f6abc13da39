"""A V-cycle over PyAMG's hierarchy, for a whole block of columns at once."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import pinvh
from scipy.sparse import csc_array, csr_array

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.magnitudes import stored_bytes

_COARSEST = 300
_DAMPING = 1.7
"""Any value below 2 keeps ℓ₁-Jacobi convergent, and so the cycle positive definite."""


@dataclass(frozen=True)
class _Level:
    matrix: csr_array
    weights: Array
    prolong: csr_array
    restrict: csr_array


class Multigrid:
    """Smoothed aggregation, with one ℓ₁-Jacobi step before and after each coarse correction.

    PyAMG builds the hierarchy. Its own cycle takes one vector at a time, so this one replaces it.
    """

    def __init__(self, matrix: csc_array) -> None:
        from pyamg import smoothed_aggregation_solver

        rows = csr_array(matrix)
        rows.indices = rows.indices.astype(np.int32, copy=False)
        rows.indptr = rows.indptr.astype(np.int32, copy=False)
        # Local weights need no estimate of a spectral radius, which is slow and unseeded.
        *fine, coarsest = smoothed_aggregation_solver(
            rows,
            smooth=("jacobi", {"weighting": "local", "omega": 1.5}),
            improve_candidates=None,
            presmoother=None,
            postsmoother=None,
            max_coarse=_COARSEST,
            max_levels=30,
        ).levels
        self._levels = [
            _Level(csr_array(level.A), _weights(level.A), csr_array(level.P), csr_array(level.R))
            for level in fine
        ]
        self._inverse = pinvh(coarsest.A.toarray())
        self.nbytes: int = self._inverse.nbytes + sum(
            stored_bytes(part)
            for level in self._levels
            for part in (level.matrix, level.prolong, level.restrict)
        )

    def __call__(self, block: Array, depth: int = 0) -> Array:
        """Apply the cycle from the level at this depth down."""
        if depth == len(self._levels):
            return np.asarray(self._inverse @ block)
        level = self._levels[depth]
        values: Array = level.weights * block
        defect = level.matrix @ values
        defect -= block
        values -= level.prolong @ self(level.restrict @ defect, depth + 1)
        defect = level.matrix @ values
        defect -= block
        defect *= level.weights
        values -= defect
        return values


def _weights(matrix: csr_array) -> Array:
    sums = abs(csr_array(matrix)).sum(axis=1)
    return np.asarray(_DAMPING / np.where(sums > 0, sums, 1))[:, None]
