"""The backward-error test for a square matrix that no worker holds.

It works on the equilibrated system N y = c, where N is K or Kᴴ. The probes zᵀN were taken from the
panels of S before anything was done to them, so they test the factors too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from codedinv_tasks.solvers.checks.backward_error import BACKWARD_ERROR
from codedinv_tasks.solvers.distributed_dense.plan import PROBES
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.solvers.primitives.magnitudes import column_norms, ratios

_PROBE_MARGIN = 100.0
_EXACT_COLUMNS = 128


@dataclass(frozen=True)
class ScaledUnits:
    """Columns of the identity, each times its entry of `values`."""

    indices: Array
    values: Array


class SquareCheck:
    """‖c − N y‖ ≤ τ (‖N‖_F ‖y‖ + ‖c‖), or with a `tol`, ‖b − M x‖ ≤ tol ‖b‖ for c = `weights` b."""

    def __init__(
        self, probes: Array, images: Array, weights: Array, times: Callable[[Array], Array]
    ) -> None:
        self._probes, self._images = probes.T, np.ascontiguousarray(images.T)
        self._weights, self._times = weights, times
        self.norm = float(column_norms(images[:, :PROBES]).max())
        """An estimate of ‖N‖_F."""

    def __call__(
        self, rhs: Array | ScaledUnits, values: Array, tol: float | None
    ) -> tuple[Array, float]:
        """Return the columns that fail, and the largest relative residual."""
        chosen = slice(PROBES) if tol is None else slice(PROBES, None)
        weights = np.ones_like(self._weights) if tol is None else 1 / self._weights
        if isinstance(rhs, ScaledUnits):
            wanted = self._probes[chosen, rhs.indices] * rhs.values
            targets = rhs.values * weights[rhs.indices]
        else:
            wanted, targets = self._probes[chosen] @ rhs, column_norms(weights[:, None] * rhs)
        errors = np.abs(wanted - self._images[chosen] @ values).max(axis=0)
        if tol is None:
            allowed, margin = BACKWARD_ERROR * (self.norm * column_norms(values) + targets), 1.0
        else:
            allowed, margin = tol * targets, _PROBE_MARGIN
        doubtful = np.flatnonzero(~(errors * margin <= allowed))
        for some in self.in_parts(doubtful):
            errors[some] = column_norms(weights[:, None] * self.residuals(rhs, values, some))
        failed = ~((errors <= allowed) & np.isfinite(errors))
        return np.flatnonzero(failed), float(ratios(errors, targets).max())

    def residuals(self, rhs: Array | ScaledUnits, values: Array, columns: Array) -> Array:
        """Return some columns of c − N y, exactly. That reads all of S."""
        residuals = -self._times(values[:, columns])
        if isinstance(rhs, ScaledUnits):
            residuals[rhs.indices[columns], np.arange(len(columns))] += rhs.values[columns]
        else:
            residuals += rhs[:, columns]
        return residuals

    @staticmethod
    def in_parts(columns: Array) -> list[Array]:
        """Cut columns into runs whose copies are small beside a pass."""
        return [columns[at : at + _EXACT_COLUMNS] for at in range(0, len(columns), _EXACT_COLUMNS)]
