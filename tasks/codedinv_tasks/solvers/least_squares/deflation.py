"""Pseudoinverses of sparse matrices with a small null space, from a submatrix of full rank."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks._errors import NotConvergedError, SingularMatrixError
from codedinv_tasks.solvers.analysis import rank, residuals, structure
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics, DirectSolver
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    RightHandSides,
    Solution,
    as_array,
)
from codedinv_tasks.solvers.least_squares import null_space, sparse_least_squares
from codedinv_tasks.solvers.least_squares.normal_equations import Factorise
from codedinv_tasks.solvers.least_squares.null_space import NullSpace, System
from codedinv_tasks.solvers.primitives.magnitudes import spread
from codedinv_tasks.solvers.primitives.products import adjoint_times, times
from codedinv_tasks.solvers.scaling import balancing


@dataclass(frozen=True)
class _Side:
    """The rows or the columns that are kept, and the null vectors that tie the rest to them."""

    kept: Array
    null: Array

    @classmethod
    def of(cls, live: Array, found: NullSpace | None) -> "_Side":
        """Spread what was found for the `live` rows or columns over all of them."""
        if found is None:
            return cls(np.flatnonzero(live), np.zeros((len(live), 0)))
        null = np.zeros((len(live), found.basis.shape[1]), found.basis.dtype, order="F")
        null[live] = found.basis
        return cls(np.flatnonzero(live)[found.independent], null)

    def project(self, columns: Array) -> Array:
        """Remove the null vectors; twice, since what is removed may dwarf what is left."""
        for _ in range(2 if self.null.size else 0):
            columns = columns - times(self.null, adjoint_times(self.null, columns))
        return columns


class DeflatedSolver:
    """M⁺ = (I − N Nᴴ) G (I − L Lᴴ), where G is the pseudoinverse of the submatrix, among zeros.

    N spans the null space of M and L that of Mᴴ. A tall submatrix keeps every row and needs no L,
    and a wide one needs no N.
    """

    def __init__(
        self, inner: DirectSolver, rows: _Side, columns: _Side, diagnostics: Diagnostics
    ) -> None:
        self._inner, self._rows, self._columns = inner, rows, columns
        self.diagnostics = diagnostics
        self.nbytes = inner.nbytes + sum(s.null.nbytes + s.kept.nbytes for s in (rows, columns))

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Solve for a panel."""
        targets = self._rows.project(as_array(rhs))[self._rows.kept]
        basic = self._inner.solve(targets, checkpoint).values
        values = np.zeros((len(self._columns.null), basic.shape[1]), basic.dtype, order="F")
        values[self._columns.kept] = basic
        return Solution(self._columns.project(values))


def prepare(problem: Problem, factorise: Factorise, system: System) -> DeflatedSolver | None:
    """Set aside zero and dependent rows or columns, and factorise the rest.

    The null spaces are found through the given `system`. Return None if they are large, or the
    rank is in doubt.
    """
    try:
        return _prepare(problem, factorise, system)
    except (SingularMatrixError, NotConvergedError):
        return None


def _prepare(problem: Problem, factorise: Factorise, system: System) -> DeflatedSolver | None:
    matrix: csc_array = problem.matrix
    scaling = residuals.balanced(problem)
    live_rows, live_columns = scaling.rows > 0, scaling.columns > 0
    complete = live_rows.all() and live_columns.all()
    if system == "square" and not np.array_equal(live_rows, live_columns):
        # The diagonal must stay in place, so zero rows and columns are found as null vectors.
        live_rows = live_columns = np.ones(len(live_rows), bool)
    scaled = balancing.scaled(matrix, scaling)[live_rows][:, live_columns]
    height, width = scaled.shape
    left = right = None
    if height >= width:
        scales = _filled(scaling.columns)[live_columns]
        right = null_space.find(problem, csc_array(scaled), scales, factorise, system)
        if right is None:
            return None
    if structure.symmetry_of(matrix) == ("hermitian" if matrix.dtype.kind == "c" else "symmetric"):
        left = right
    elif height <= width:
        adjoint, scales = csc_array(scaled.conj().T), _filled(scaling.rows)[live_rows]
        left = null_space.find(problem, adjoint, scales, factorise, system)
        if left is None:
            return None
    rows, columns = _Side.of(live_rows, left), _Side.of(live_columns, right)
    kept = min(len(rows.kept), len(columns.kept))
    if kept == min(matrix.shape) or (height == width and len(rows.kept) != len(columns.kept)):
        return None
    if problem.settings.rank not in (None, kept):
        return None
    part = csc_array(matrix[rows.kept][:, columns.kept])
    part.sum_duplicates()
    inner: DirectSolver | None
    if height == width:
        inner = factorise(replace(problem, matrix=part))
    else:
        inner = sparse_least_squares.prepare(
            replace(problem, matrix=part), factorise, augmented=system == "augmented"
        )
    if not inner or not rank.is_clearly_full(
        problem, inner.diagnostics.condition, inner.diagnostics.scaling
    ):
        return None
    discarded = max(found.dropped for found in (left, right) if found)
    if not complete:
        discarded += rank.noise_level(problem.settings)
    condition = inner.diagnostics.condition * spread(scaling.rows) * spread(scaling.columns)
    scales = rank.column_scales(sparse_least_squares.tall_form(matrix), problem.settings)
    diagnostics = rank.tall_diagnostics(matrix.shape, scales, kept, condition, discarded)
    return DeflatedSolver(inner, rows, columns, diagnostics)


def _filled(scales: Array) -> Array:
    return np.asarray(np.where(scales > 0, scales, scales.max()))
