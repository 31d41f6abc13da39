"""Direct solves with a sparse square matrix: by Cholesky if it is definite, and otherwise by LU."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from codedinv_tasks._errors import NotConvergedError, SingularMatrixError
from codedinv_tasks.solvers.analysis import costs, structure
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.analysis.fill import FillEstimate
from codedinv_tasks.solvers.interface import Array, Checkpoint, Problem, Symmetry
from codedinv_tasks.solvers.primitives.magnitudes import EPSILON
from codedinv_tasks.solvers.primitives.products import gaussian
from codedinv_tasks.solvers.scaling import equilibration
from codedinv_tasks.solvers.scaling.diagonals import Scaling
from codedinv_tasks.solvers.scaling.equilibration import Equilibrated
from codedinv_tasks.solvers.sparse import superlu, symbolic
from codedinv_tasks.solvers.sparse.sparse_lu import SparseLU
from codedinv_tasks.solvers.sparse.strip_factors import StripFactors
from codedinv_tasks.solvers.sparse.symbolic import CholeskyFill
from codedinv_tasks.solvers.square_solver import (
    Factors,
    SquareSolver,
    best_scaled,
    cholesky_suffices,
    needs_symmetric_pivots,
    require_regular,
    singular_condition,
)

if TYPE_CHECKING:
    from codedinv_tasks.solvers.sparse.supernodal.factors import SupernodalFactors
    from codedinv_tasks.solvers.sparse.supernodal.selected_inverse import SelectedInverse

_GOOD_ERROR = 32 * EPSILON
_REFINABLE_ERROR = 1e-10
_FORMAT = 1
_SYMMETRIES: tuple[Symmetry | None, ...] = (None, "symmetric", "hermitian")


class SparseSolver(SquareSolver):
    """A factorised sparse matrix, which also gives selected entries of its inverse cheaply."""

    def __init__(
        self, problem: Problem, factors: "SparseLU | SupernodalFactors", diagnostics: Diagnostics
    ) -> None:
        self._factors = self._sparse = factors
        self.diagnostics = diagnostics
        self._room = problem.memory - factors.nbytes
        self._expected, self._asked = problem.columns * problem.selected, 0
        self._refused = 0
        self._selected: SelectedInverse | None = None
        self._by_pivots: StripFactors | None = None
        self._is_lu = isinstance(factors, SparseLU) or not factors.is_cholesky

    @property
    def diagonal(self) -> Callable[[NDArray[np.intp]], Array] | None:
        """Sweeps for entries of the diagonal. Kept as an attribute, it would be a cycle."""
        return self._diagonal_by_sweeps if self._is_lu else None

    @property
    def nbytes(self) -> int:
        """The memory that the factors and the selected inverse hold."""
        return sum(part.nbytes for part in (self._factors, self._selected, self._by_pivots) if part)

    def selects(self, columns: int) -> bool:
        """Return whether selected inversion fits, and beats solving for so many more columns."""
        self._asked += columns
        columns = max(self._asked, self._expected)
        # Finding out can take an analysis of the factors, so a refusal stands for a while.
        if self._selected is None and columns > 2 * self._refused:
            self._selected = self._sparse.selected_inverse(columns, self._room)
            self._refused = columns
        return self._selected is not None

    def selected_entries(self, rows: Array, columns: Array, checkpoint: Checkpoint) -> Array:
        """Return entries of the inverse, with NaN for those outside the pattern of the factors."""
        if self._selected is None:
            return np.full(len(rows), np.nan)
        scaling = self.diagnostics.scaling
        values = self._selected.entries(rows, columns, checkpoint)
        values *= scaling.columns[rows]
        values *= scaling.rows[columns]
        return values

    def projector_diagonal(self, indices: Array) -> float:
        return 1.0

    def export(self) -> list[Array]:
        """Return all that `restore` needs, as contiguous arrays that must not be written to."""
        found, factors = self.diagnostics, self._lu() if self._is_lu else self._sparse
        symmetry = _SYMMETRIES.index(found.symmetry)
        header = np.array([_FORMAT, self._is_lu, symmetry, found.condition], np.float64)
        return [header, found.scaling.rows, found.scaling.columns, *factors.export()]

    def _diagonal_by_sweeps(self, indices: NDArray[np.intp]) -> Array:
        scaling = self.diagnostics.scaling
        values = self._lu().diagonal(indices)
        return np.asarray(values * scaling.rows[indices] * scaling.columns[indices])

    def _lu(self) -> SparseLU | StripFactors:
        """Return the factors in the form that is swept and stored."""
        if isinstance(self._sparse, SparseLU):
            return self._sparse
        self._by_pivots = self._by_pivots or self._sparse.by_pivots()
        return self._by_pivots


def restore(problem: Problem, arrays: list[Array]) -> SparseSolver:
    """Take over the arrays that a solver of the same matrix exported.

    Raises
    ------
    ValueError
        If they are in a later format, or belong to a matrix of another order or type.
    """
    matrix, (header, rows, columns, *rest) = problem.matrix, arrays
    if header[0] != _FORMAT or len(rows) != matrix.shape[0] or rest[1].dtype != matrix.dtype:
        raise ValueError("These factors are in another format, or belong to another matrix.")
    factors: SparseLU | SupernodalFactors
    if header[1]:
        strips = StripFactors.restore(rest, problem.threads)
        factors = SparseLU(matrix, threads=problem.threads, columns=0, factors=strips)
    else:
        from codedinv_tasks.solvers.sparse.supernodal import factors as supernodal

        factors = supernodal.SupernodalFactors.restore(rest, problem.threads)
    scaling, symmetry = Scaling(rows, columns), _SYMMETRIES[int(header[2])]
    found = Diagnostics(scaling, len(rows), float(header[3]), symmetry=symmetry)
    return SparseSolver(problem, factors, found)


def prepare(
    problem: Problem,
    *,
    cautious: bool = False,
    fill: FillEstimate | None = None,
    rival_seconds: float = np.inf,
) -> SparseSolver | None:
    """Factorise a sparse square matrix, or return None if that would take `rival_seconds`.

    `fill` is a prediction to go on from. If `cautious`, LU with partial pivoting is used.

    Raises
    ------
    SingularMatrixError
        If the equilibrated matrix is singular in double precision.
    NotConvergedError
        If elimination is unstable even with partial pivoting.
    MemoryError
        If the factors do not fit in ``problem.memory``, or in SuperLU's indices.
    """

    def is_best(fill: FillEstimate) -> bool:
        if costs.sparse_seconds(problem, fill) >= rival_seconds:
            return False
        if not fill.definite:
            superlu.require_indices(problem.matrix, fill.nonzeros)
        costs.require_memory(problem, costs.sparse_bytes(problem, fill))
        return True

    if not cautious:
        fill = symbolic.predict(problem, fill)
        if isinstance(fill, CholeskyFill):
            if not is_best(fill):
                return None
            if solver := _by_cholesky(problem, fill):
                return solver
    if fill is None or fill.definite:
        fill = costs.predict_fill(problem)
    if not is_best(fill):
        return None
    solver = _by_lu(problem, cautious)
    if not cautious and needs_symmetric_pivots(problem, solver):
        return _by_diagonal_pivots(problem, solver) or solver
    return solver


def _by_diagonal_pivots(problem: Problem, first: SparseSolver) -> SparseSolver | None:
    """Factorise again a symmetric matrix whose inverse was lopsided. Return None if unstable."""
    if 2 * first.nbytes > problem.memory:
        return None
    scaled = equilibration.by_given_scales(problem.matrix, first.diagnostics.scaling.symmetrised())
    try:
        factors = SparseLU(
            scaled.matrix, threads=problem.threads, columns=problem.columns, on_diagonal=True
        )
    except SingularMatrixError:
        return None
    if not _trial_error(factors, scaled) <= _GOOD_ERROR:
        return None
    solver = _solver(problem, factors, scaled, structure.symmetry_of(problem.matrix))
    return (
        solver if solver.diagnostics.condition < singular_condition(problem.matrix.dtype) else None
    )


def _by_cholesky(problem: Problem, fill: CholeskyFill) -> SparseSolver | None:
    """Return None if the matrix proves not to be definite."""
    from codedinv_tasks.solvers.sparse.supernodal import elimination
    from codedinv_tasks.solvers.sparse.supernodal.factors import SupernodalFactors
    from codedinv_tasks.solvers.sparse.supernodal.supernodes import Supernodes

    scaled = equilibration.by_diagonal(structure.hermitian_part(problem.matrix))
    supernodes = Supernodes.of(fill.graph, fill.tree, 0 if problem.selected else problem.columns)
    costs.require_memory(problem, supernodes.entries * problem.matrix.dtype.itemsize)
    try:
        values, phases = elimination.factorise(
            scaled.matrix,
            supernodes,
            problem.threads,
            problem.checkpoint,
            symmetry="hermitian",
            sign=-1.0 if scaled.matrix[0, 0].real < 0 else 1.0,
            progress=problem.progress,
        )
    except elimination.Breakdown:
        return None
    factors = SupernodalFactors(supernodes, values, phases, problem.threads)
    symmetry: Symmetry = "hermitian" if factors.dtype.kind == "c" else "symmetric"
    solver = _solver(problem, factors, scaled, None if problem.selected else symmetry)
    return solver if cholesky_suffices(problem, solver) else None


def _by_lu(problem: Problem, cautious: bool) -> SparseSolver:
    """Choose pivots for sparsity, or for size if `cautious` or if a trial solve is inaccurate."""
    matrix = problem.matrix
    symmetry = structure.symmetry_of(matrix)

    def factorise(equilibrate: Callable[[], Equilibrated]) -> SparseSolver:
        scaled = equilibrate()
        if (
            problem.selected
            and not cautious
            and (solver := _by_supernodal_lu(problem, scaled, symmetry))
        ):
            return solver
        for pivot_for_size in (True,) if cautious else (False, True):
            problem.checkpoint()
            factors = SparseLU(
                scaled.matrix,
                threads=problem.threads,
                columns=problem.columns,
                cautious=pivot_for_size,
            )
            error = _trial_error(factors, scaled)
            if error <= (_REFINABLE_ERROR if pivot_for_size else _GOOD_ERROR):
                solver = _solver(problem, factors, scaled, symmetry)
                if pivot_for_size or _is_conclusive(solver, error):
                    if error > _GOOD_ERROR:
                        require_regular(solver.diagnostics.condition, 0.1 / error)
                    return solver
                del solver
            del factors
        raise NotConvergedError(
            "Sparse elimination is unstable on this matrix, and a dense QR factorisation needs "
            "more memory. Use workers with more memory, or solver='lsmr'."
        )

    if structure.may_be_definite(matrix, symmetry):
        scaled = equilibration.by_diagonal(matrix)
        # Entries that outweigh the diagonal show that the matrix is indefinite.
        if np.abs(scaled.matrix.data).max() <= 2:
            solver = factorise(lambda: scaled)
            require_regular(solver.diagnostics.condition)
            return solver
    usual = equilibration.symmetrically if symmetry else equilibration.by_largest_entries
    return best_scaled(problem, lambda: usual(matrix), factorise)


def _by_supernodal_lu(
    problem: Problem, scaled: Equilibrated, symmetry: Symmetry | None
) -> SparseSolver | None:
    """Return None unless pivots on the diagonal meet all that is asked of SuperLU's."""
    if not symbolic.repays_loading(scaled.matrix):
        return None
    from codedinv_tasks.solvers.sparse.supernodal import lu

    factors = lu.factorise(problem, scaled.matrix)
    if factors is None or not (error := _trial_error(factors, scaled)) <= _GOOD_ERROR:
        return None
    solver = _solver(problem, factors, scaled, symmetry)
    return solver if _is_conclusive(solver, error) else None


def _is_conclusive(solver: SparseSolver, error: float) -> bool:
    """Factors with a large error belong to a matrix that may be regular when K is not."""
    return error <= 2 * EPSILON or solver.diagnostics.condition * error < 0.1


def _solver(
    problem: Problem,
    factors: "SparseLU | SupernodalFactors",
    scaled: Equilibrated,
    symmetry: Symmetry | None,
) -> SparseSolver:
    return SparseSolver(problem, factors, SquareSolver(factors, scaled, symmetry).diagnostics)


def _trial_error(factors: Factors, scaled: Equilibrated) -> float:
    """Return ‖z − K x‖ / (‖K‖ ‖x‖ + ‖z‖) in the 1-norm, for a random z."""
    trial = gaussian(scaled.matrix.shape[0], 1, scaled.matrix.dtype)
    solution = factors.solve(trial)
    size = scaled.norm * np.abs(solution).sum() + np.abs(trial).sum()
    # A solution that overflows is for the condition estimate to judge.
    if not np.isfinite(size):
        return 0.0
    return float(np.abs(trial - scaled.matrix @ solution).sum() / size)
