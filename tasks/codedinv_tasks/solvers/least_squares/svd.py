"""The truncated SVD of a dense matrix as it is given."""

from dataclasses import replace

import numpy as np

from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.analysis import rank
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.dense.qr import DenseQR, coordinates
from codedinv_tasks.solvers.interface import Array, Checkpoint, Problem, RightHandSides, Solution
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.primitives.blas import solve_triangle
from codedinv_tasks.solvers.primitives.magnitudes import column_norms, reciprocals
from codedinv_tasks.solvers.primitives.products import adjoint_times, times
from codedinv_tasks.solvers.primitives.singular_values import decompose

_TIE = 1e-8
"""The relative difference below which two singular values count as equal."""


class TruncatedSolver:
    """M⁺ from T⁺ = V S⁻¹ Uᴴ, where T is the tall one of M and Mᴴ.

    U and V have as many columns as the rank, and S is upper triangular.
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
            solve_triangle(self._core, work, lower=False, adjoint=not self.diagnostics.is_tall)
        return Solution(times(self._domain, work))

    def slogdet(self) -> determinants.LogDeterminant:
        """Return the product of the nonzero eigenvalues of a square M, which is det S / det UᴴV.

        That needs U and V to span one space. A cut between the eigenvalues λ and −λ of a Hermitian
        M keeps a mixture of their eigenvectors in U, and another in V.
        """
        values, kept = self.diagnostics.singular_values, self.diagnostics.rank
        if values is not None and kept and (values[kept:] > (1 - _TIE) * values[kept - 1]).any():
            raise InputError(
                f"A rank of {kept} falls between two eigenvalues of the same size, so it does not "
                "say which of them count. Choose a rank that keeps both or neither."
            )
        sign, logarithm = determinants.of_pivots(self._core.diagonal())
        turn = np.linalg.slogdet(adjoint_times(self._range, self._domain))
        return sign / turn.sign, logarithm - turn.logabsdet


def prepare(
    problem: Problem, tall: Array, factors: DenseQR, scales: Array
) -> TruncatedSolver | None:
    """Drop the singular values of T at or below the cutoff. Return None if there are none.

    `factors` belong to T D, for the tall form T of the matrix and D = diag(scales).
    """
    common = scales[scales > 0].min() if scales.any() else 1.0
    unit = common * np.sign(scales)
    shortened = len(tall) >= 2 * len(scales)
    core = factors.triangle * (unit * reciprocals(scales)) if shortened else tall * unit
    left, values, right = decompose(core)
    kept = min(rank.count(problem, values), int(np.count_nonzero(scales)))
    if kept == len(values):
        return None
    problem.checkpoint()
    condition = float(values[0] / values[kept - 1]) if kept else 1.0
    discarded = float(values[kept] / (column_norms(core).max() or 1.0))
    if not scales.all():
        discarded += rank.noise_level(problem.settings)
    diagnostics = rank.tall_diagnostics(problem.matrix.shape, unit, kept, condition, discarded)
    return TruncatedSolver(
        times(factors.basis, left[:, :kept]) if shortened else left[:, :kept],
        np.diag(values[:kept] / common),
        np.sign(scales)[:, None] * right[:kept].conj().T,
        replace(diagnostics, gapless=not rank.has_gap(values, kept), singular_values=values),
    )
