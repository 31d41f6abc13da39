"""The tests of a direct answer: it must be exact for a matrix within rounding of the one given.

All norms are those of the equilibrated problem K y = R b, with K = R M C and x = C y.
A test returns whether every column passed, and the largest relative residual among them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import issparse

from codedinv_tasks.solvers.analysis import penrose
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.checks import probes
from codedinv_tasks.solvers.checks.probes import StreamedMatrix
from codedinv_tasks.solvers.interface import Array, Matrix, RightHandSides, UnitColumns
from codedinv_tasks.solvers.primitives.magnitudes import (
    column_norms,
    epsilon,
    ratios,
    reciprocals,
)
from codedinv_tasks.solvers.primitives.products import gaussian, times
from codedinv_tasks.solvers.scaling.balancing import scaled_norm, weighted_norms
from codedinv_tasks.solvers.scaling.diagonals import Scaling

_ROUNDINGS = 256
_SAMPLE_ROWS = 128
_SVD_ROUNDINGS = 16
_VISIBLE = 0.01


def allowed_error(dtype: np.dtype[Any]) -> float:
    """Return τ, the relative change in K for which an answer of this precision must be exact."""
    return _ROUNDINGS * epsilon(dtype)


class ConsistentTest:
    """‖R(b − M x)‖ ≤ τ (‖K‖_F ‖y‖ + ‖R b‖), and never above `ceiling` times ‖R b‖.

    Columns that `count` probes leave in doubt have their residuals computed exactly.
    """

    def __init__(self, matrix: Matrix, scaling: Scaling, ceiling: float, count: int) -> None:
        self._matrix, self._scaling, self._ceiling = matrix, scaling, ceiling
        if isinstance(matrix, StreamedMatrix):
            self._probes = matrix.probes()
        else:
            vectors = gaussian(matrix.shape[0], count, matrix.dtype, stream=1)
            vectors *= scaling.rows[:, None]
            self._probes = probes.of_vectors(vectors, times(matrix.T, vectors))
        self._error = allowed_error(matrix.dtype)
        self._norm = _scaled_norm(
            matrix, scaling, weighted_norms(self._probes.rows.T, scaling.columns)
        )
        # A solution has ‖y‖ ≥ ‖R b‖ / ‖K‖₂, so a residual this small passes without a look at y.
        self._surely = self._error * (1 + self._norm / _two_norm_bound(matrix, scaling))

    def estimate(self, rhs: RightHandSides, values: Array) -> tuple[Array, Array]:
        """Return estimates of ‖R(b − M x)‖, and ‖R b‖."""
        return self._probes(rhs, values).max(axis=0), rhs_norms(rhs, self._scaling.rows)

    def __call__(self, rhs: RightHandSides, values: Array) -> tuple[bool, float]:
        rows, columns = self._scaling.rows[:, None], self._scaling.columns
        errors, targets = self.estimate(rhs, values)
        passed = errors <= self._surely * targets
        if not passed.all():
            # Some of the rows give a lower bound on ‖y‖, which only makes the test stricter.
            step = max(1, len(values) // _SAMPLE_ROWS)
            sample = slice(None, None, step if issparse(self._matrix) else min(step, 4))
            passed = errors <= self._allowed(values[sample], columns[sample], targets)
        for some, wanted in probes.in_parts(self._matrix, rhs, np.flatnonzero(~passed)):
            solutions = values[:, some]
            allowed = self._allowed(solutions, columns, targets[some])
            if not (errors[some] <= allowed).all():
                errors[some] = column_norms(rows * (wanted - times(self._matrix, solutions)))
            passed[some] = errors[some] <= allowed
        return bool(passed.all() and np.isfinite(errors).all()), float(
            ratios(errors, targets).max()
        )

    def _allowed(self, values: Array, scales: Array, targets: Array) -> Array:
        allowed = self._error * (self._norm * weighted_norms(values, 1 / scales) + targets)
        return np.asarray(np.fmin(allowed, self._ceiling * targets))


class OptimalityTest:
    """The residual r = b − M x must be orthogonal to the range of M.

    If y is a least-squares solution for K + E, then for every w
    |(K w)ᴴ r| ≤ ‖E‖ (‖K w‖ ‖y‖ + ‖w‖ ‖b‖). Gaussian w test the large singular values. The
    solver's own answers to Gaussian right-hand sides test the small ones just as sharply. Those
    would take three more readings of a streamed matrix, which therefore has only Gaussian w.
    """

    def __init__(
        self,
        matrix: Matrix,
        diagnostics: Diagnostics,
        ceiling: float,
        solve: Callable[[Array], Array],
    ) -> None:
        rows, columns = matrix.shape
        self._ceiling, self._unscale = ceiling, reciprocals(diagnostics.scaling.columns)
        if isinstance(matrix, StreamedMatrix):
            self._probes = matrix.probes()
        else:
            plain = diagnostics.scaling.columns[:, None] * gaussian(
                columns, 2, matrix.dtype, stream=2
            )
            noise = gaussian(rows, 2, matrix.dtype, stream=3)
            directions = np.hstack([plain, solve(noise)]).astype(matrix.dtype)
            # The noise also serves as two more probes, which measure ‖r‖ for the report.
            vectors = np.hstack([times(matrix, directions).conj(), noise])
            self._probes = probes.of_vectors(vectors, times(matrix.T, vectors), directions)
        self._direction_norms = weighted_norms(self._probes.directions, self._unscale)[:, None]
        self._norm = _scaled_norm(matrix, diagnostics.scaling, self._probes.lengths[:2])
        self._error = (allowed_error(matrix.dtype) + 2 * diagnostics.discarded) * self._norm

    def __call__(self, rhs: RightHandSides, values: Array) -> tuple[bool, float]:
        measured, targets = self._probes(rhs, values), rhs_norms(rhs, np.ones(rhs.shape[0]))
        overlaps, image_norms = measured[:4], self._probes.lengths[:4, None]
        residuals = measured[4:].max(axis=0) if len(measured) > 4 else targets
        reach = np.fmin(
            self._error * weighted_norms(values, self._unscale), self._ceiling * targets
        )
        allowed = image_norms * reach + self._error * self._direction_norms * targets
        slopes = ratios(overlaps[:2].max(axis=0), self._norm * residuals)
        residual = float(np.minimum(ratios(residuals, targets), slopes).max())
        return bool((overlaps <= allowed).all() and np.isfinite(measured).all()), residual


def minimum_norm_test(
    matrix: Matrix, diagnostics: Diagnostics, solve: Callable[[Array], Array]
) -> Callable[[Array], bool]:
    """Return a test that x is orthogonal to z − M⁺ M z, a random member of the null space of M.

    A solver that returns other least-squares solutions than the shortest also gives a member of
    the null space in that way, and its solutions are not orthogonal to it.
    """
    noise = gaussian(matrix.shape[1], 2, matrix.dtype, stream=4)
    null = np.ascontiguousarray((noise - solve(times(matrix, noise))).conj().T)
    error = allowed_error(matrix.dtype) + 2 * diagnostics.discarded
    allowed = error * diagnostics.condition * len(noise) ** 0.5
    return lambda values: (
        allowed >= 1
        or bool((np.abs(probes.sketch(null, values)) <= allowed * column_norms(values)).all())
    )


def is_pseudoinverse(
    matrix: Matrix,
    diagnostics: Diagnostics,
    solve: Callable[[RightHandSides], Array],
    precision: float,
) -> bool:
    """Return whether the solver meets all four Penrose conditions, for entries of this precision.

    Rounding errors in X show in them multiplied by ‖M‖ ‖X‖. Where that would let M X or X M
    differ from its adjoint by more than 0.01, they must be as small as a good SVD leaves them.
    """
    found = penrose.defects(matrix, solve)
    rounding = precision * found.condition
    allowed = min(4 * _ROUNDINGS * rounding, max(_SVD_ROUNDINGS * rounding, _VISIBLE))
    dropped = 4 * diagnostics.discarded * min(matrix.shape) ** 0.5
    return (
        found.reproduction <= allowed + dropped
        and found.reflexivity <= allowed
        and found.asymmetry <= allowed
    )


def _two_norm_bound(matrix: Matrix, scaling: Scaling) -> float:
    """Return √(‖K‖₁ ‖K‖∞) ≥ ‖K‖₂ for a sparse matrix. For a dense one it is not worth a pass."""
    if not issparse(matrix):
        return np.inf
    magnitudes, rows, columns = abs(matrix), scaling.rows, scaling.columns
    product = (rows * (magnitudes @ columns)).max() * (columns * (rows @ magnitudes)).max()
    return float(np.sqrt(product)) or np.inf


def _scaled_norm(matrix: Matrix, scaling: Scaling, estimates: Array) -> float:
    """Return ‖K‖_F where that is cheap, and else the largest of its `estimates`.

    Those are the norms of products of K with Gaussian vectors.
    """
    small = isinstance(matrix, np.ndarray) and matrix.size <= _SAMPLE_ROWS**2
    return scaled_norm(matrix, scaling) if small or issparse(matrix) else float(estimates.max())


def rhs_norms(rhs: RightHandSides, weights: Array) -> Array:
    return weights[rhs.indices] if isinstance(rhs, UnitColumns) else weighted_norms(rhs, weights)
