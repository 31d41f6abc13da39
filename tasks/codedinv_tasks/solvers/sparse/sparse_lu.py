"""Sparse LU factors, and the solves that they allow.

SuperLU factorises. Its own solve serves until the compiled sweeps are worth their price; then the
factors are laid out for those, and SuperLU's copy is freed.
"""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array

from codedinv_tasks.solvers.interface import Array, RightHandSides, Symmetry, UnitColumns, as_array
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.primitives.magnitudes import EPSILON, stored_bytes
from codedinv_tasks.solvers.sparse import compilation, superlu
from codedinv_tasks.solvers.sparse.strip_factors import StripFactors, Triangle
from codedinv_tasks.solvers.sparse.strips import require_rows, scale_vector
from codedinv_tasks.solvers.sparse.superlu import NativeFactors, factorise

if TYPE_CHECKING:
    from codedinv_tasks.solvers.sparse.supernodal.selected_inverse import SelectedInverse

_COLUMNS_TO_CONVERT = 12
"""Laying the factors out costs about as much as this many of SuperLU's solves."""
_WORK_TO_LOAD = 5e8
"""Entries of the factors that SuperLU gets through while numba is imported."""
_MIRROR_TOLERANCE = 64 * EPSILON


class SparseLU:
    """The factors of a square, equilibrated matrix K. One thread at a time may use them.

    Parameters
    ----------
    matrix
        K, in float64 or complex128. It is not written to.
    threads
        How many strips of right-hand sides to solve at once.
    columns
        How many right-hand sides to expect in all.
    cautious
        Whether to pivot on the largest entry of every column, whatever that costs in fill.
    on_diagonal
        Whether to pivot on the diagonal wherever it is not zero.
    factors
        Factors of K that are at hand, so that it need not be factorised.

    Raises
    ------
    SingularMatrixError
        If a pivot is exactly zero.
    """

    def __init__(
        self,
        matrix: csc_array,
        *,
        threads: int,
        columns: int,
        cautious: bool = False,
        on_diagonal: bool = False,
        factors: StripFactors | None = None,
    ) -> None:
        self._size, self._dtype = matrix.shape[0], matrix.dtype
        self._threads = threads
        self._pattern = superlu.pattern_of(matrix)
        self._expected, self._solved = columns, 0
        self._factors: NativeFactors | StripFactors = factors or factorise(
            matrix, cautious=cautious, on_diagonal=on_diagonal
        )
        # A product with K, by which one triangle can later be shown to stand for both.
        self._probe = None if cautious or factors else _probe(matrix)
        self._convert_if_worthwhile(0)

    @property
    def nbytes(self) -> int:
        """The memory that the factors hold."""
        pattern = stored_bytes(self._pattern)
        if isinstance(self._factors, StripFactors):
            return self._factors.nbytes + pattern
        return int(self._factors.lu.nnz * (self._dtype.itemsize + 4) + 64 * self._size) + pattern

    def solve(
        self,
        rhs: RightHandSides,
        row_scale: Array | None = None,
        column_scale: Array | None = None,
    ) -> Array:
        """Return diag(column_scale) K⁻¹ diag(row_scale) rhs, in Fortran order.

        The scales are real, and so is `rhs` if K is.
        """
        require_rows(rhs, self._size)
        rows, columns = scale_vector(row_scale, self._size), scale_vector(column_scale, self._size)
        self._convert_if_worthwhile(rhs.shape[1])
        if isinstance(self._factors, StripFactors):
            return self._factors.solve(rhs, rows, columns)
        result = np.asfortranarray(self._factors.solve(rows[:, None] * as_array(rhs)))
        result *= columns[:, None]
        return result

    def solve_adjoint(self, rhs: Array) -> Array:
        """Return K⁻ᴴ rhs, for a vector or a few columns."""
        panel = rhs.reshape(len(rhs), -1)
        require_rows(panel, self._size)
        if isinstance(self._factors, StripFactors):
            return self._factors.solve_adjoint(panel).reshape(rhs.shape)
        return self._factors.solve(rhs, adjoint=True)

    def diagonal(self, indices: NDArray[np.intp]) -> Array:
        """Return the entries (i, i) of K⁻¹, in the order of the indices."""
        self._convert_if_worthwhile(len(indices))
        if isinstance(self._factors, StripFactors):
            return self._factors.diagonal(indices)
        result = np.empty(len(indices), self._dtype)
        for start in range(0, len(indices), 32):
            part = indices[start : start + 32]
            columns = self._factors.solve(UnitColumns(self._size, part).toarray())
            result[start : start + 32] = columns[part, np.arange(len(part))]
        return result

    def slogdet(self) -> determinants.LogDeterminant:
        """Return the determinant of K."""
        factors = self._factors
        if isinstance(factors, StripFactors):
            pivots = 1 / factors.reciprocals
        else:
            pivots = factors.lu.U.diagonal()
        return determinants.of_pivots(pivots, factors.row_order, factors.column_order)

    def selected_inverse(self, columns: int, memory: int) -> "SelectedInverse | None":
        """Set up selected inversion, if it fits and beats solving for so many columns."""
        self._convert_if_worthwhile(columns)
        if not isinstance(self._factors, StripFactors):
            return None
        from codedinv_tasks.solvers.sparse.supernodal import lu_blocks

        return lu_blocks.selected_inverse(self._factors, self._pattern, columns, memory)

    def export(self) -> list[Array]:
        """Return the factors as `StripFactors.restore` takes them."""
        if not isinstance(self._factors, StripFactors):
            self._factors = self._convert(self._factors)
        return self._factors.export()

    def _convert_if_worthwhile(self, columns: int) -> None:
        if isinstance(self._factors, StripFactors):
            return
        self._solved += columns
        columns = max(self._expected, self._solved)
        work = columns * (self._factors.lu.nnz + 16 * self._size) * self._dtype.itemsize / 8
        affordable = compilation.is_loaded("backward", self._dtype) or work >= _WORK_TO_LOAD
        if affordable and columns >= _COLUMNS_TO_CONVERT:
            self._factors = self._convert(self._factors)
            self._probe = None

    @np.errstate(all="ignore")  # A pivot that overflows shows in every answer.
    def _convert(self, factors: NativeFactors) -> StripFactors:
        rows, columns = factors.row_order, factors.column_order
        by_rows = factors.lu.U.tocsr()
        pivots = by_rows.data[by_rows.indptr[:-1]]
        reciprocals = 1 / pivots
        by_rows.data *= np.repeat(reciprocals, np.diff(by_rows.indptr))
        upper = Triangle.of(by_rows)

        symmetry = None
        if self._probe is not None and np.array_equal(rows, columns):
            symmetry = _mirror_symmetry(by_rows, pivots, np.argsort(rows), *self._probe)
        lower = upper.mirrored(symmetry) if symmetry else Triangle.of(factors.lu.L)
        return StripFactors(lower, reciprocals, upper, rows, columns, symmetry, self._threads)


def _probe(matrix: csc_array) -> tuple[Array, Array]:
    """Return a random vector v, and Kv."""
    vector = np.random.default_rng(0).standard_normal(matrix.shape[0])
    return vector, matrix @ vector


def _mirror_symmetry(
    upper: csr_array, pivots: Array, order: Array, vector: Array, product: Array
) -> Symmetry | None:
    """Say whether UᵀDU or UᴴDU is K to working precision, so that L need not be kept.

    That K is symmetric would not be enough: rounding can drive L and Uᵀ apart.
    """
    half, wanted = pivots * (upper @ vector[order]), product[order]
    limit = _MIRROR_TOLERANCE * np.abs(wanted).max()
    if np.abs(upper.T @ half - wanted).max() <= limit:
        return "symmetric"
    if np.iscomplexobj(half) and np.abs(upper.T @ half.conj() - wanted.conj()).max() <= limit:
        return "hermitian"
    return None
