"""A null space with the unknowns to pin for it, and the two kinds that need no search.

Holding as many unknowns at zero as there are null vectors is called *pinning* or *grounding* them.
If the null vectors are independent on those unknowns, the columns that remain have full rank.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import qr
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from codedinv_tasks.solvers.interface import Array, Matrix, Problem
from codedinv_tasks.solvers.least_squares import scaled_bases
from codedinv_tasks.solvers.primitives.blas import subtract_product
from codedinv_tasks.solvers.primitives.magnitudes import column_norms, ratios, reciprocals
from codedinv_tasks.solvers.primitives.products import adjoint_times
from codedinv_tasks.solvers.primitives.singular_values import decompose

_NOISE = 1e-12
_PREFERENCE = 100.0
"""The factor by which a short column is preferred to a long one, as the one to pin."""
_REDUNDANT = 1e-12
"""Relative to the largest, the singular value at which given vectors count as dependent."""


@dataclass(frozen=True)
class NullSpace:
    basis: Array
    """Orthonormal columns, in Fortran order."""
    pinned: Array
    """One unknown for each null vector."""
    dropped: float = 0.0
    """The largest singular value of the scaled matrix that is taken for zero, over its columns'
    length."""
    components: Array | None = None
    """If given, the connected component of each unknown. Every component has a null vector of its
    own. No two overlap, so `basis` holds them all in one column."""
    is_zero: Array | None = None
    """If given, marks the columns of zeros or noise. They are pinned, and not in the basis."""

    @classmethod
    def of_scaled(cls, vectors: Array, scales: Array, dropped: float) -> "NullSpace":
        """Return the null space of T, given orthonormal null vectors of E T diag(scales)."""
        if not vectors.size:
            return cls(vectors, np.arange(0))
        # A solution that used a short column in place of a long one would be huge, and the
        # projection would then cancel most of its digits. So the short ones are pinned.
        levels, places = np.unique(scales, return_inverse=True)
        preference = np.geomspace(1, _PREFERENCE, len(levels))[places]
        pivots = qr(vectors.conj().T * preference, mode="r", pivoting=True, check_finite=False)[1]
        echelon = scaled_bases.echelon_basis(vectors, scales, max(_NOISE, 4 * dropped))
        basis = np.asfortranarray(scaled_bases.row_pivoted_qr(echelon)[0])
        return cls(basis, pivots[: vectors.shape[1]], dropped)

    def among(self, live: Array) -> "NullSpace":
        """Return this for a larger matrix, whose columns are zero wherever `live` is False."""
        basis = np.zeros((len(live), self.basis.shape[1]), self.basis.dtype, order="F")
        basis[live] = self.basis
        return replace(self, basis=basis, pinned=np.flatnonzero(live)[self.pinned], is_zero=~live)

    @cached_property
    def is_kept(self) -> Array:
        """Marks the unknowns that are not pinned."""
        kept = np.ones(len(self.basis), bool) if self.is_zero is None else ~self.is_zero
        kept[self.pinned] = False
        return kept

    def project(self, columns: Array) -> Array:
        """Remove the null vectors from Fortran-ordered columns, in place, and return them."""
        if self.components is not None and len(self.pinned) > 1:
            columns -= self._by_component @ (self._by_component.T @ columns)
            return columns
        # Unequal entries can make what is removed dwarf what is left, which a second pass mends.
        for _ in range(2 if self.components is None else 1):
            subtract_product(columns, self.basis, adjoint_times(self.basis, columns))
        return columns

    def log_volume(self) -> float:
        """Return log |det N[pinned]|, for the matrix N that has a column for each null vector."""
        block = self.basis[self.pinned]
        return float(
            np.linalg.slogdet(block if self.components is None else block[:, None])[1].sum()
        )

    @cached_property
    def _by_component(self) -> csr_array:
        rows = np.arange(len(self.basis) + 1)
        return csr_array((self.basis[:, 0].real, self.components, rows))


def row_sum_error(problem: Problem) -> float | None:
    """Return how far the rows of a square matrix are from summing to zero, over their lengths.

    Return None unless they do so to the precision of the entries, as a graph Laplacian's do.
    """
    matrix = problem.matrix
    errors = ratios(np.abs(matrix.sum(axis=1)), column_norms(matrix.T))
    if errors.max() > 2 * len(errors) ** 0.5 * problem.settings.epsilon:
        return None
    roundings = 1 + np.sqrt((matrix != 0).sum(axis=1))
    return float(errors.max()) if (errors <= roundings * problem.settings.epsilon).all() else None


def of_components(matrix: Matrix, dropped: float) -> NullSpace:
    """Return the constant vector of each connected component, pinned at its heaviest node."""
    labels = connected_components(csr_array(matrix != 0), directed=False)[1]
    heaviest_first = np.argsort(-np.abs(matrix.diagonal()), kind="stable")
    pinned = heaviest_first[np.unique(labels[heaviest_first], return_index=True)[1]]
    basis = (np.bincount(labels) ** -0.5)[labels, None].astype(matrix.dtype)
    return NullSpace(basis, pinned, dropped, labels)


def scaled_span(vectors: Array, scales: Array) -> Array:
    """Return an orthonormal basis of the span of diag(scales)⁻¹ `vectors`."""
    scaled = vectors / scales[:, None]
    left, values, _ = decompose(scaled * reciprocals(column_norms(scaled)))
    return np.asarray(left[:, values > _REDUNDANT * values.max(initial=0.0)])
