"""A square matrix, equilibrated and factorised: its condition, its symmetry and its solves."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

from codedinv_tasks._errors import SingularMatrixError
from codedinv_tasks.solvers.analysis import condition
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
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
from codedinv_tasks.solvers.primitives.magnitudes import EPSILON, spread
from codedinv_tasks.solvers.primitives.products import gaussian
from codedinv_tasks.solvers.scaling import equilibration
from codedinv_tasks.solvers.scaling.diagonals import Scaling
from codedinv_tasks.solvers.scaling.equilibration import Equilibrated

SINGULAR_CONDITION = 0.1 / EPSILON
"""From here on, the rounding of the entries alone could have made a singular matrix regular."""

_RESCALE_CONDITION = 1e8
_RESCALE_SPREAD = 1e6
_MIRROR_CONDITION = 1e8
_MIRROR_RESIDUAL = 1e-12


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
        inverse_norm = condition.one_norm(factors.solve, factors.solve_adjoint, size, dtype)
        estimate = scaled.norm * inverse_norm if scaled.norm else np.inf
        if symmetry and not (
            estimate <= _MIRROR_CONDITION and _may_mirror(factors, scaled, symmetry, dtype)
        ):
            symmetry = None
        self.diagnostics = Diagnostics(scaled.scaling, size, estimate, symmetry=symmetry)

    @property
    def nbytes(self) -> int:
        """The memory that the factors hold."""
        return self._factors.nbytes

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Solve for a panel."""
        scaling = self.diagnostics.scaling
        return Solution(self._factors.solve(rhs, scaling.rows, scaling.columns))

    def slogdet(self) -> determinants.LogDeterminant:
        """Return the determinant of M."""
        sign, logarithm = self._factors.slogdet()
        scaling = self.diagnostics.scaling
        return sign, float(logarithm - np.log(scaling.rows).sum() - np.log(scaling.columns).sum())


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
    first = solver.diagnostics
    if scaling_may_be_to_blame(first.condition, first.scaling) and not problem.settings.pseudo:
        del solver
        problem.checkpoint()
        solver = factorise(lambda: equilibration.by_geometric_means(problem.matrix))
        tolerable = min(10 * first.condition, SINGULAR_CONDITION)
        if first.condition < tolerable <= solver.diagnostics.condition:
            del solver
            solver = factorise(equilibrate)
    require_regular(solver.diagnostics.condition)
    return solver


def cholesky_suffices(problem: Problem, solver: SquareSolver) -> bool:
    """Return False if LU must decide whether the matrix is singular, and raise if it is.

    Cholesky factorises a Hermitian neighbour of a matrix that is Hermitian only to rounding. Near
    the limit, one of the two may be singular while the other is not.
    """
    estimate = solver.diagnostics.condition
    if not (256 * estimate < SINGULAR_CONDITION or is_hermitian(problem.matrix, exact=True)):
        return False
    require_regular(estimate)
    return True


def scaling_may_be_to_blame(estimate: float, scaling: Scaling) -> bool:
    """Return whether a large condition estimate comes with wild scales."""
    wild = spread(scaling.rows) * spread(scaling.columns) > _RESCALE_SPREAD
    return wild and not estimate <= _RESCALE_CONDITION


def require_regular(estimate: float, limit: float = SINGULAR_CONDITION) -> None:
    """Raise `SingularMatrixError` unless the condition estimate is below the limit."""
    if not estimate < limit:
        size = f"about {estimate:.0e}" if np.isfinite(estimate) else "infinite"
        raise SingularMatrixError(
            "The matrix is singular in double precision: with its rows and columns scaled, its "
            f"condition number is {size}. Use pinv or lstsq, which accept any rank."
        )


def _may_mirror(
    factors: Factors, scaled: Equilibrated, symmetry: Symmetry, dtype: np.dtype[Any]
) -> bool:
    """Return whether the computed inverse X keeps a tiny residual when half of it is mirrored.

    Mirroring adds up to ‖K‖ ‖X − Xᵀ‖ to the residual, and uᵀ(X − Xᵀ)v estimates ‖X − Xᵀ‖_F for
    Gaussian u and v. The ratio of the row to the column scales keeps X's symmetry in view.
    """
    size = scaled.matrix.shape[0]
    ratio = np.sqrt(scaled.scaling.rows) / np.sqrt(scaled.scaling.columns)
    probes = gaussian(size, 3, dtype)
    sketch = probes.T @ factors.solve(probes, ratio, 1 / ratio)
    return is_symmetric_sketch(sketch, symmetry, scaled.norm, size)


def is_symmetric_sketch(sketch: Array, symmetry: Symmetry, norm: float, size: int) -> bool:
    """Judge the Uᵀ X U of `_may_mirror`, for a matrix of this norm and order."""
    mirrored = sketch.T.conj() if symmetry == "hermitian" else sketch.T
    return bool(norm * np.abs(sketch - mirrored).max() <= _MIRROR_RESIDUAL * np.sqrt(size))
