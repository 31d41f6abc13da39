"""A square matrix, equilibrated and factorised: its solves, and the verdict on singularity.

The rules here serve dense, sparse and distributed factors, and follow their precision.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

from codedinv_tasks._errors import SingularMatrixError
from codedinv_tasks.solvers.analysis import condition
from codedinv_tasks.solvers.analysis.diagnostics import SINGULAR_IN_SINGLE, Diagnostics
from codedinv_tasks.solvers.analysis.structure import is_hermitian
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    RightHandSides,
    Solution,
    Symmetry,
)
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.primitives.magnitudes import (
    EPSILON,
    column_norms,
    epsilon,
    is_single,
    spread,
)
from codedinv_tasks.solvers.primitives.products import gaussian
from codedinv_tasks.solvers.scaling import equilibration
from codedinv_tasks.solvers.scaling.diagonals import Scaling
from codedinv_tasks.solvers.scaling.equilibration import Equilibrated

SINGULAR_CONDITION = 0.1 / EPSILON
"""The condition number that a singular matrix can have once its entries are rounded to double.

The same rule would refuse most large matrices in single precision, since the 1-norm overstates
their errors by up to a factor of n. They are judged by `ResidualCheck.require_nonsingular` too.
"""
_RESCALE_SPREAD = 1e6
_HALF_THE_DIGITS = 1.5
"""Over √ε, the condition number from which a better scaling is sought, and nothing is mirrored."""
_MIRROR_PROBES = 3
_MIRROR_ROUNDINGS = 4500
_HARMLESS_ASYMMETRY = 5e4
"""The typical entry of K⁻¹ − K⁻ᵀ that spoils nothing, in units of ε."""
_ENTRY_ROUNDINGS = 16


class Factors(Protocol):
    """A factorisation of an equilibrated square matrix K."""

    @property
    def nbytes(self) -> int:
        """The memory that the factors hold."""

    def solve(
        self,
        rhs: RightHandSides,
        row_scale: Array | None = None,
        column_scale: Array | None = None,
    ) -> Array:
        """Return diag(column_scale) K⁻¹ diag(row_scale) rhs, in Fortran order."""

    def solve_adjoint(self, rhs: Array) -> Array:
        """Return K⁻ᴴ rhs."""

    def slogdet(self) -> determinants.LogDeterminant:
        """Return the determinant of K."""


class SquareSolver:
    """Solves M x = b as x = C K⁻¹ R b. A singular K shows in its diagnostics."""

    def __init__(self, factors: Factors, scaled: Equilibrated, symmetry: Symmetry | None) -> None:
        size, dtype = scaled.matrix.shape[0], scaled.matrix.dtype
        self._factors = factors
        estimate = condition.of_factors(
            scaled.norm, factors.solve, factors.solve_adjoint, size, dtype
        )
        mirrored, lopsided = None, False
        if symmetry and estimate < SINGULAR_CONDITION:
            solved = factors.solve(mirror_probes(scaled.scaling, dtype))
            mirrored, lopsided = judge_symmetry(symmetry, solved, scaled.scaling, scaled.norm)
        symmetry = mirrored if _keeps_half_the_digits(estimate, dtype) else None
        self.diagnostics = Diagnostics(
            scaled.scaling, size, estimate, symmetry=symmetry, lost_symmetry=lopsided
        )

    @property
    def nbytes(self) -> int:
        """The memory that the factors hold."""
        return self._factors.nbytes

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Solve for a panel."""
        scaling = self.diagnostics.scaling
        return Solution(self._factors.solve(rhs, scaling.rows, scaling.columns))

    def solve_adjoint(self, rhs: Array) -> Array:
        """Return M⁻ᴴ rhs = R K⁻ᴴ C rhs, for a few columns."""
        scaling = self.diagnostics.scaling
        return scaling.rows[:, None] * self._factors.solve_adjoint(scaling.columns[:, None] * rhs)

    def invert(self, step: Callable[[float], None]) -> Array | None:
        """Turn the factors into M⁻¹ in place, if they are of a kind that can, and return that."""
        invert = getattr(self._factors, "invert", None)
        return invert(self.diagnostics.scaling, step) if invert else None

    def slogdet(self) -> determinants.LogDeterminant:
        """Return the determinant of M."""
        return unscaled_determinant(self._factors.slogdet(), self.diagnostics.scaling)


_Solver = TypeVar("_Solver", bound=SquareSolver)


def best_scaled(
    problem: Problem,
    equilibrate: Callable[[], Equilibrated],
    factorise: Callable[[Callable[[], Equilibrated]], _Solver],
) -> _Solver:
    """Factorise, and do so again under a better scaling if the first may be to blame.

    Scaling by largest entries cannot undo wild scales on rows and columns at once.

    Raises
    ------
    SingularMatrixError
        If the matrix is singular under both scalings.
    """
    solver = factorise(equilibrate)
    first, dtype = solver.diagnostics, problem.matrix.dtype
    if (
        scaling_may_be_to_blame(first.condition, first.scaling, dtype)
        and not problem.settings.pseudo
    ):
        del solver
        problem.checkpoint()
        solver = factorise(lambda: equilibration.by_geometric_means(problem.matrix))
        tolerable = min(10 * first.condition, SINGULAR_CONDITION)
        if first.condition < tolerable <= solver.diagnostics.condition:
            del solver
            solver = factorise(equilibrate)
    require_regular(solver.diagnostics.condition, dtype=dtype)
    return solver


def cholesky_suffices(problem: Problem, solver: SquareSolver) -> bool:
    """Return False if LU must decide whether the matrix is singular, and raise if it is.

    Cholesky factorises a Hermitian neighbour of a matrix that is Hermitian only to rounding. Near
    the limit, one of the two may be singular while the other is not.
    """
    estimate = solver.diagnostics.condition
    if not (256 * estimate < SINGULAR_CONDITION or is_hermitian(problem.matrix, exact=True)):
        return False
    require_regular(estimate, dtype=problem.matrix.dtype)
    return True


def scaling_may_be_to_blame(estimate: float, scaling: Scaling, dtype: np.dtype[Any]) -> bool:
    """Return whether a large condition estimate comes with wild scales."""
    wild = spread(scaling.rows) * spread(scaling.columns) > _RESCALE_SPREAD
    return wild and not _keeps_half_the_digits(estimate, dtype)


def require_regular(
    estimate: float, limit: float = SINGULAR_CONDITION, dtype: np.dtype[Any] | None = None
) -> None:
    """Raise `SingularMatrixError` unless the condition estimate is below the limit."""
    if not estimate < limit:
        if dtype is not None and is_single(dtype):
            raise SingularMatrixError(SINGULAR_IN_SINGLE)
        size = f"about {estimate:.0e}" if np.isfinite(estimate) else "infinite"
        raise SingularMatrixError(
            "The matrix is singular in double precision: with its rows and columns scaled, its "
            f"condition number is {size}. Use pinv or lstsq, which accept any rank."
        )


def unscaled_determinant(
    found: determinants.LogDeterminant, scaling: Scaling
) -> determinants.LogDeterminant:
    """Return the determinant of M, given that of K = R M C."""
    doublings = np.log2(scaling.rows).sum() + np.log2(scaling.columns).sum()
    return found[0], float(found[1] - np.log(2) * doublings)


def mirror_probes(scaling: Scaling, dtype: np.dtype[Any]) -> Array:
    """Return G U for Gaussian columns U and G = √(R/C). If M is symmetric, so is G⁻¹ K⁻¹ G."""
    ratio = np.sqrt(scaling.rows) / np.sqrt(scaling.columns)
    return np.asarray(ratio[:, None] * gaussian(len(ratio), _MIRROR_PROBES, dtype), dtype)


def judge_symmetry(
    symmetry: Symmetry, solved: Array, scaling: Scaling, norm: float
) -> tuple[Symmetry | None, bool]:
    """Return `symmetry` if half of the computed inverse X may be mirrored, and if X is lopsided.

    `solved` begins with K⁻¹ times the `mirror_probes`, and `norm` is that of K. For Gaussian u and
    v, uᵀ(X − Xᵀ)v estimates ‖X − Xᵀ‖_F. Mirroring adds up to ‖K‖ times that to the residual, which
    must stay tiny.

    X is lopsided if X − Xᵀ is far above the rounding of X's own entries, and visible beside
    1/‖K‖. That comes from pivots off the diagonal. Every column is then still accurate, but
    Xᵢᵢ + Xⱼⱼ − 2 Xᵢⱼ, which is an effective resistance or the variance of a difference, may have
    no correct digit. Averaging X and Xᵀ would mend that, but spoil the residual.
    """
    size, unit, solved = len(solved), epsilon(solved.dtype), solved[:, :_MIRROR_PROBES]
    left = mirror_probes(Scaling(scaling.columns, scaling.rows), solved.dtype)
    sketch = left.T @ solved
    gap = np.abs(sketch - (sketch.T.conj() if symmetry == "hermitian" else sketch.T)).max()
    may_mirror = norm * gap <= _MIRROR_ROUNDINGS * unit * size**0.5
    inverse_norm = column_norms(left * solved).max()
    harmless = unit * (_HARMLESS_ASYMMETRY * size + _ENTRY_ROUNDINGS * inverse_norm)
    return symmetry if may_mirror else None, bool(gap > harmless and not may_mirror)


def needs_symmetric_pivots(problem: Problem, solver: SquareSolver) -> bool:
    """Return whether the inverse is lopsided, and enough of it is wanted for that to show."""
    return solver.diagnostics.lost_symmetry and problem.columns > 1 and not problem.auxiliary


def _keeps_half_the_digits(estimate: float, dtype: np.dtype[Any]) -> bool:
    return bool(estimate * epsilon(dtype) ** 0.5 <= _HALF_THE_DIGITS)
