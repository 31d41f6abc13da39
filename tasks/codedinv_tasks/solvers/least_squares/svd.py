"""Pseudoinverses of dense matrices of any rank, from the singular values of a QR factor."""

from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError, qr, svd

from codedinv_tasks.solvers.analysis import rank
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.dense.qr import DenseQR, coordinates
from codedinv_tasks.solvers.interface import Array, Checkpoint, Problem, RightHandSides, Solution
from codedinv_tasks.solvers.least_squares import weighted_qr
from codedinv_tasks.solvers.least_squares.weighted_qr import Balanced, largest_rows_first
from codedinv_tasks.solvers.primitives.blas import solve_triangle
from codedinv_tasks.solvers.primitives.magnitudes import column_norms, reciprocals, spread
from codedinv_tasks.solvers.primitives.products import times

_INDEPENDENCE = 100.0


class TruncatedSolver:
    """M⁺ from a complete orthogonal decomposition U Sᴴ Vᴴ of the tall one of M and Mᴴ.

    V has orthonormal columns, as many as the rank, and S is upper triangular. `left` is (U⁺)ᴴ,
    which is U itself if that is orthonormal too.
    """

    def __init__(self, left: Array, core: Array, right: Array, diagnostics: Diagnostics) -> None:
        self._range, self._domain = (left, right) if diagnostics.is_tall else (right, left)
        self._core = np.asfortranarray(core, dtype=left.dtype)
        self.diagnostics = diagnostics
        self.nbytes = left.nbytes + self._core.nbytes + right.nbytes

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Solve for a panel."""
        work = coordinates(self._range, rhs)
        if self.diagnostics.rank:
            solve_triangle(self._core, work, lower=False, adjoint=self.diagnostics.is_tall)
        return Solution(times(self._domain, work))


def prepare(problem: Problem, factors: DenseQR, scales: Array) -> TruncatedSolver | None:
    """Drop the singular values at or below the cutoff. Return None if there are none.

    `factors` belong to T D, for the tall form T of the matrix and D = diag(scales). The rank is
    that of T D ≈ U Σ Wᴴ, but the pseudoinverse is that of T ≈ U Σ (D⁻¹ W)ᴴ, which is not
    D (T D)⁺: a further QR factorisation D⁻¹ W = V R gives the core S = R Σ.
    """
    settings = problem.settings
    triangle, unit = factors.triangle, scales
    if settings.rtol is not None and scales.any():
        unit = np.where(scales > 0, scales[scales > 0].min(), 0.0)
        triangle = triangle * (unit * reciprocals(scales))
    left, values, right = _decompose(triangle)
    kept = min(rank.count(problem, values), int(np.count_nonzero(scales)))
    if kept == len(values):
        return None
    problem.checkpoint()
    weighted = reciprocals(unit)[:, None] * right[:kept].conj().T
    if spread(unit) == 1:
        common = unit.max() or 1.0
        basis, core = weighted * common, np.diag(values[:kept] / common)
    else:
        basis, core = _row_sorted_qr(weighted)
        core *= values[:kept]
    condition = float(values[0] / values[kept - 1]) * spread(unit) if kept else 1.0
    discarded = float(values[kept] / (column_norms(triangle).max() or 1.0))
    if not scales.all():
        discarded += rank.noise_level(settings)
    diagnostics = rank.tall_diagnostics(problem.matrix.shape, unit, kept, condition, discarded)
    return TruncatedSolver(times(factors.basis, left[:, :kept]), core, basis, diagnostics)


def prepare_weighted(
    problem: Problem, balanced: Balanced, found: Diagnostics
) -> TruncatedSolver | None:
    """Recover the rank and digits that large rows hid. Return None if they are in doubt.

    With E T D ≈ U Σ Wᴴ, the pseudoinverse is that of T ≈ (E⁻¹ U) Σ (D⁻¹ W)ᴴ.
    """
    left, values, right = _decompose(balanced.matrix)
    cutoff = rank.cutoff(problem)
    kept = int(np.count_nonzero(values > cutoff * values[0]))
    if (
        kept < max(found.rank, 1)
        or values[0] >= weighted_qr.trusted_condition(problem) * values[kept - 1]
    ):
        return None
    sides = []
    for vectors, scales in ((left, balanced.rows), (right.conj().T, balanced.columns)):
        weighted = reciprocals(scales)[:, None] * vectors[:, :kept]
        # If the largest rows depend on each other, their rounding errors drown the small ones.
        largest = vectors[largest_rows_first(weighted)[:kept], :kept]
        if _decompose(largest)[1][-1] <= _INDEPENDENCE * cutoff:
            return None
        sides.append(_row_sorted_qr(weighted))
    (range_basis, triangle), (basis, core) = sides
    left_inverse = np.asfortranarray(range_basis.conj().T)
    solve_triangle(np.asfortranarray(triangle), left_inverse, lower=False)
    condition = values[0] / values[kept - 1] * spread(balanced.rows) * spread(balanced.columns)
    dropped = values[kept] / column_norms(balanced.matrix).max() if kept < len(values) else 0.0
    diagnostics = replace(found, rank=kept, condition=float(condition), discarded=float(dropped))
    return TruncatedSolver(left_inverse.conj().T, core * values[:kept], basis, diagnostics)


def _decompose(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        left, values, right = svd(matrix, full_matrices=False, check_finite=False)
    except LinAlgError:
        left, values, right = svd(
            matrix, full_matrices=False, check_finite=False, lapack_driver="gesvd"
        )
    return left, values, right


def _row_sorted_qr(matrix: Array) -> tuple[Array, Array]:
    """Factorise with the largest rows first, so that the small ones keep their accuracy."""
    order = largest_rows_first(matrix)
    basis, triangle = qr(matrix[order], mode="economic", overwrite_a=True, check_finite=False)
    return basis[np.argsort(order)], triangle
