"""Pseudoinverses of matrices with a small null space, from the submatrix that pinning leaves.

The null space is that of a Laplacian, or the user gives it, or it is searched for.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy.sparse import csc_array, diags_array

from codedinv_tasks._errors import InputError, NotConvergedError, SingularMatrixError
from codedinv_tasks.solvers.analysis import costs, rank, residuals, structure
from codedinv_tasks.solvers.analysis.selection import Lookup, SelectingSolver
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    RightHandSides,
    Solution,
    UnitColumns,
)
from codedinv_tasks.solvers.least_squares import null_space, null_space_search
from codedinv_tasks.solvers.least_squares.normal_equations import Factorise
from codedinv_tasks.solvers.least_squares.null_space import NullSpace
from codedinv_tasks.solvers.least_squares.null_space_search import System
from codedinv_tasks.solvers.least_squares.sparse_least_squares import SparseLeastSquares, tall_form
from codedinv_tasks.solvers.primitives.determinants import LogDeterminant
from codedinv_tasks.solvers.primitives.magnitudes import (
    EPSILON,
    column_norms,
    entries,
    frobenius_norm,
    reciprocal_root,
    spread,
)
from codedinv_tasks.solvers.primitives.products import adjoint_times, times
from codedinv_tasks.solvers.scaling import balancing
from codedinv_tasks.solvers.scaling.diagonals import Scaling
from codedinv_tasks.solvers.square_solver import SquareSolver

_NOT_NULL = 1e-8
"""With M scaled, the ‖M v‖/‖v‖ above which a given vector v is not a null vector."""
_SEPARATION = 100.0
"""How many times smaller than the others the eigenvalues of given null vectors must be."""


class DeflatedSolver:
    """M⁺ = (I − N Nᴴ) G (I − L Lᴴ), where N spans the null space of M, and L that of Mᴴ.

    G is the pseudoinverse of the submatrix without the pinned rows and columns, padded with zeros.
    A tall submatrix keeps every row and needs no L, and a wide one needs no N.
    """

    def __init__(
        self, problem: Problem, left: NullSpace, right: NullSpace, factorise: Factorise
    ) -> None:
        self._left, self._right = left, right
        rows, columns = np.flatnonzero(left.is_kept), np.flatnonzero(right.is_kept)
        if len(left.is_kept) == len(right.is_kept) and len(rows) == len(columns):
            # Keep the diagonal of M on that of the submatrix, wherever both lines are kept.
            rows = columns.copy()
            rows[~left.is_kept[columns]] = np.flatnonzero(left.is_kept & ~right.is_kept)
        self._rows = rows
        self._row_places, self._column_places = _places(rows, left), _places(columns, right)
        part = _restricted(problem, rows, columns)
        self.inner = factorise(part)
        found = self.inner.diagnostics
        self.is_clearly_full = rank.is_clearly_full(part, found.condition, found.scaling)
        """Whether the submatrix surely has full rank, so that the null spaces are complete."""
        self.diagnostics = rank.tall_diagnostics(
            problem.matrix.shape,
            np.ones(min(problem.matrix.shape)),
            found.rank,
            found.condition * spread(found.scaling.rows) * spread(found.scaling.columns),
            max(left.dropped, right.dropped),
        )

    @property
    def nbytes(self) -> int:
        """The memory held beside the matrix."""
        bases = self._left.basis, self._right.basis
        return self.inner.nbytes + sum(2 * basis.nbytes + 24 * len(basis) for basis in bases)

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Solve for a panel."""
        dtype = self._left.basis.dtype
        fresh = rhs.toarray(dtype) if isinstance(rhs, UnitColumns) else rhs.astype(dtype, "F")
        targets = self._left.project(fresh)
        return Solution(self._right.project(self._solve_pinned(targets, checkpoint)))

    def slogdet(self) -> LogDeterminant:
        """Return the product of a Hermitian M's nonzero eigenvalues: det G⁺ / |det N[pinned]|²."""
        sign, logarithm = cast(SquareSolver, self.inner).slogdet()
        return sign, logarithm - 2 * self._right.log_volume()

    def selected_inverse(self, columns: int, checkpoint: Checkpoint) -> Lookup | None:
        """Return entries of M⁺ from those of G, if selected inversion gives these."""
        is_square = len(self._left.basis) == len(self._right.basis)
        if not (is_square and isinstance(self.inner, SelectingSolver)):
            return None
        pinned = self.inner.selected_inverse(columns, checkpoint)
        return pinned and partial(self._entries, pinned)

    def projector_diagonal(self, indices: Array) -> Array:
        """Return the entries (i, i) of M⁺M = I − N Nᴴ."""
        right = self._right
        ones = 1.0 if right.is_zero is None else ~right.is_zero[indices]
        return np.asarray(ones - (np.abs(right.basis[indices]) ** 2).sum(axis=1))

    def _entries(self, pinned: Lookup, rows: Array, columns: Array) -> Array:
        """Return entries of M⁺ = G − N Hᴴ − W Lᴴ, or NaN where selected inversion lacks G's.

        H = Gᴴ N and W = (I − N Nᴴ) G L take one solve for each null vector.
        """
        left, right = self._left, self._right
        kept = right.is_kept[rows] & left.is_kept[columns]
        values = np.zeros(len(rows), right.basis.dtype)
        values[kept] = pinned(self._column_places[rows[kept]], self._row_places[columns[kept]])
        for first, second in zip(*self._correction, strict=True):
            values -= first[rows] * second[columns]
        if right.components is not None:
            values[right.components[rows] != right.components[columns]] = 0.0
        return values

    @cached_property
    def _correction(self) -> tuple[list[Array], list[Array]]:
        """The columns of N and W, and the conjugates of those of H and L."""
        left, right = self._left.basis, self._right.basis
        if not right.size:  # Only rows and columns of zeros were set aside.
            return [], []
        solved = self._right.project(self._solve_pinned(left, lambda: None))
        adjoint = np.zeros_like(right)
        inner = cast(SquareSolver, self.inner)
        adjoint[self._rows] = inner.solve_adjoint(right[self._right.is_kept])
        return [*right.T, *solved.T], [*adjoint.conj().T, *left.conj().T]

    def _solve_pinned(self, rhs: Array, checkpoint: Checkpoint) -> Array:
        """Return G rhs. Rows are picked from the transposes, which keeps Fortran order."""
        solved = self.inner.solve(rhs.T.take(self._rows, axis=1).T, checkpoint).values
        values: Array = solved.T.take(self._column_places, axis=1).T
        values[~self._right.is_kept] = 0.0
        return values


def of_laplacian(problem: Problem, factorise: Factorise) -> DeflatedSolver | None:
    """Pin one node of each connected component, if M is symmetric and its rows sum to zero.

    With weights of one sign that leaves a definite matrix. With any others, such as negative
    reactances or complex admittances, None is returned unless what is left is clearly nonsingular.
    """
    matrix, settings = problem.matrix, problem.settings
    error = null_space.row_sum_error(problem) if settings.rtol is None else None
    if error is None or not matrix.diagonal().any() or not structure.symmetry_of(matrix):
        return None
    found = null_space.of_components(matrix, error)
    if settings.rank not in (None, np.count_nonzero(found.is_kept)):
        return None
    one_sign = (abs(matrix).sum(axis=1) <= 2.001 * np.abs(matrix.diagonal())).all()
    # This makes the rows sum to zero in double precision, whatever precision they came in.
    exact = replace(problem, matrix=matrix - diags_array(matrix.sum(axis=1)))
    with suppress(SingularMatrixError):
        solver = DeflatedSolver(exact, found, found, factorise)
        return solver if one_sign or solver.is_clearly_full else None
    return None


def of_given(problem: Problem, factorise: Factorise) -> DeflatedSolver | None:
    """Pin the null space that the user gave for a Hermitian M. Return None if M is zero.

    Raises
    ------
    InputError
        If the vectors are not null vectors, or do not span the whole null space.
    """
    matrix, settings = problem.matrix, problem.settings
    given = np.frombuffer(settings.null_space or b"", matrix.dtype).reshape(-1, matrix.shape[0]).T
    scales = balancing.balance(matrix).symmetrised().columns
    size = (balancing.weighted_norms(matrix, scales) * scales).max() or 1.0

    def images(vectors: Array) -> Array:
        return np.asarray(scales[:, None] * times(matrix, scales[:, None] * vectors) / size)

    # M may be the transpose of the user's matrix, whose null vectors are the conjugates.
    vectors = null_space.scaled_span(given, scales)
    vectors = min(vectors, vectors.conj(), key=lambda some: frobenius_norm(images(some)))
    error = float(column_norms(images(vectors)).max(initial=0.0))
    if error > max(_NOT_NULL, 16 * settings.epsilon):
        raise InputError(
            f"`null_space` is not a null space of A: it holds a vector v with ‖Av‖ = {error:.0e} "
            "‖A‖ ‖v‖. Check its columns. If A was rounded that much, give `rank` instead."
        )
    found = NullSpace.of_scaled(vectors, scales, error)
    if not (found.is_kept.any() or entries(matrix).any()):
        return None
    with suppress(SingularMatrixError):
        solver = DeflatedSolver(problem, found, found, factorise)
        # An error in the vectors shows in their eigenvalues only squared.
        largest = np.abs(adjoint_times(vectors, images(vectors))).max(initial=0.0)
        if largest <= max(8 * EPSILON, 1 / (_SEPARATION * solver.inner.diagnostics.condition)):
            return solver
    raise InputError(
        f"`null_space` spans {len(found.pinned)} of A's dimensions, but A has another eigenvalue "
        "that is about as close to zero as theirs. Add the null vectors that are missing, such as "
        "one for each island of a graph, or leave it out."
    )


def by_search(problem: Problem, factorise: Factorise, system: System) -> DeflatedSolver | None:
    """Find the null spaces of a sparse M through the given `system`, and pin them.

    Return None if they are large, or the rank is in doubt.
    """
    with suppress(SingularMatrixError, NotConvergedError):
        return _by_search(problem, factorise, system)
    return None


def _by_search(problem: Problem, factorise: Factorise, system: System) -> DeflatedSolver | None:
    matrix: csc_array = problem.matrix
    symmetry = structure.symmetry_of(matrix)
    if structure.may_be_definite(matrix, symmetry) and not rank.has_noise(matrix, problem.settings):
        roots = reciprocal_root(matrix.diagonal().real)
        scaling = Scaling(roots, roots)
    else:
        scaling = residuals.balanced(problem)
        scaling = scaling.symmetrised() if symmetry else scaling
    live_rows, live_columns = scaling.rows > 0, scaling.columns > 0
    complete = live_rows.all() and live_columns.all()
    if system == "square" and not np.array_equal(live_rows, live_columns):
        # The diagonal must stay in place, so zero rows and columns are found as null vectors.
        live_rows = live_columns = np.ones(len(live_rows), bool)
    scaled = balancing.scaled(matrix, scaling)[live_rows][:, live_columns]

    def search(side: csc_array, scales: Array, live: Array) -> NullSpace:
        """Return the null space of a side that is tall. A wide one's other side has full rank."""
        if side.shape[0] < side.shape[1]:
            return NullSpace(np.zeros((side.shape[1], 0), side.dtype), np.arange(0)).among(live)
        scales = np.where(scales > 0, scales, scales.max())[live]
        return null_space_search.find(problem, csc_array(side), scales, factorise, system).among(
            live
        )

    left = right = search(scaled, scaling.columns, live_columns)
    if not symmetry:
        left = search(scaled.conj().T, scaling.rows, live_rows)
    elif symmetry == "symmetric":
        left = replace(right, basis=right.basis.conj())
    kept, other = sorted(int(side.is_kept.sum()) for side in (left, right))
    is_square = scaled.shape[0] == scaled.shape[1]
    if kept == min(matrix.shape) or problem.settings.rank not in (None, kept):
        return None
    if is_square and kept != other:
        return None
    if not is_square:
        augmented = system == "augmented"
        factorise = partial(SparseLeastSquares, factorise=factorise, augmented=augmented)
    solver = DeflatedSolver(problem, left, right, factorise)
    found = solver.diagnostics
    scales = rank.column_scales(tall_form(matrix), problem.settings)
    discarded = found.discarded + (0.0 if complete else rank.noise_level(problem.settings))
    condition = solver.inner.diagnostics.condition * spread(scaling.rows) * spread(scaling.columns)
    solver.diagnostics = rank.tall_diagnostics(matrix.shape, scales, kept, condition, discarded)
    return solver if solver.is_clearly_full else None


def _restricted(problem: Problem, rows: Array, columns: Array) -> Problem:
    """Return the problem of a submatrix."""
    matrix, wanted = problem.matrix, problem.wanted
    if isinstance(matrix, np.ndarray):
        costs.require_memory(problem, 3 * matrix.nbytes)
        memory = problem.memory - 2 * matrix.nbytes
        return replace(problem, matrix=matrix[np.ix_(rows, columns)], memory=memory)
    part = csc_array(matrix[rows][:, columns])
    part.sum_duplicates()
    if wanted is not None:
        wanted = csc_array(wanted[columns][:, columns])
    return replace(problem, matrix=part, wanted=wanted)


def _places(kept: Array, side: NullSpace) -> Array:
    """Return where each row or column is in the submatrix, and 0 for those that are pinned."""
    places = np.zeros(len(side.basis), np.intp)
    places[kept] = np.arange(len(kept))
    return places
