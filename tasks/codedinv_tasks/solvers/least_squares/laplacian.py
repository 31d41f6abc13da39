"""Pseudoinverses of sparse graph Laplacians, whose null space is known without computing it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array

from codedinv_tasks.solvers.analysis import structure
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics, DirectSolver
from codedinv_tasks.solvers.analysis.selection import SelectingSolver
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    RightHandSides,
    Solution,
    as_array,
)
from codedinv_tasks.solvers.primitives.magnitudes import spread
from codedinv_tasks.solvers.scaling.diagonals import Scaling


def is_laplacian(problem: Problem) -> bool:
    """Return whether a sparse matrix is a weighted, undirected graph Laplacian, or minus one.

    Its rows must sum to zero to the precision that the entries came with.
    """
    matrix: csc_array = problem.matrix
    if matrix.dtype.kind == "c" or matrix.shape[0] != matrix.shape[1]:
        return False
    degrees = matrix.diagonal()
    roundings = 1 + np.sqrt(np.diff(matrix.indptr))
    if (np.abs(matrix.sum(axis=0)) > roundings * problem.settings.epsilon * np.abs(degrees)).any():
        return False
    edges = _edges(matrix).data
    one_sign = bool((edges < 0).all() or (edges > 0).all())
    return one_sign and structure.symmetry_of(matrix) is not None


class LaplacianSolver:
    """L⁺ = P G P, where P removes the mean over each connected component.

    G inverts L with one node of each component held at zero, which leaves a definite matrix as
    sparse as L. `factorise` prepares that matrix.
    """

    def __init__(self, problem: Problem, factorise: Callable[[Problem], DirectSolver]) -> None:
        from scipy.sparse.csgraph import connected_components

        size = problem.matrix.shape[0]
        edges = _edges(problem.matrix)
        # Degrees summed afresh make the rows vanish in double precision, whatever they came in.
        degrees = -edges.sum(axis=0)
        count, self._labels = connected_components(edges, directed=False)
        self._sizes = np.bincount(self._labels)
        self._means = csr_array((1 / self._sizes[self._labels], (self._labels, np.arange(size))))
        heaviest_first = np.argsort(-np.abs(degrees), kind="stable")
        self._grounds = heaviest_first[
            np.unique(self._labels[heaviest_first], return_index=True)[1]
        ]
        self._free = np.ones(size)
        self._free[self._grounds] = 0.0
        mask = diags_array(self._free)
        heaviest = np.abs(degrees).max() or 1.0
        self._sign = -1.0 if degrees.sum() < 0 else 1.0
        diagonal = np.where(self._free > 0, np.abs(degrees), heaviest)
        grounded = csc_array(self._sign * (mask @ edges @ mask) + diags_array(diagonal))
        grounded.sum_duplicates()
        self._inner = factorise(replace(problem, matrix=grounded))
        repair = np.abs(problem.matrix.diagonal() - degrees).max() / heaviest
        condition = self._inner.diagnostics.condition * spread(diagonal)
        ones = np.ones(size)
        self.diagnostics = Diagnostics(Scaling(ones, ones), size - count, condition, float(repair))
        self._offsets: Array | None = None

    @property
    def nbytes(self) -> int:
        """The memory held beside the matrix."""
        return self._inner.nbytes + 48 * len(self._free)

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Solve for a panel."""
        currents = self._centre(np.array(as_array(rhs), order="F"))
        currents[self._grounds] = 0.0
        currents *= self._sign
        return Solution(self._centre(self._inner.solve(currents, checkpoint).values))

    def selects(self, columns: int) -> bool:
        """Return whether selected inversion beats solving for so many columns."""
        return isinstance(self._inner, SelectingSolver) and self._inner.selects(columns)

    def selected_entries(self, rows: Array, columns: Array, checkpoint: Checkpoint) -> Array:
        """Return L⁺ᵢⱼ = Gᵢⱼ − gᵢ − gⱼ + mean(g), or NaN where selected inversion lacks Gᵢⱼ.

        gᵢ is the mean of row i of G, and both means are over the component of i and j. Between
        components the entries are zero.
        """
        assert isinstance(self._inner, SelectingSolver)
        if self._offsets is None:
            shares = self._free / self._sizes[self._labels]
            means = self._inner.solve(shares[:, None], checkpoint).values[:, 0]
            self._offsets = means - (self._means @ means)[self._labels] / 2
        values = self._inner.selected_entries(rows, columns, checkpoint)
        values[self._free[rows] * self._free[columns] == 0] = 0.0
        values -= self._offsets[rows] + self._offsets[columns]
        values[self._labels[rows] != self._labels[columns]] = 0.0
        return self._sign * values

    def projector_diagonal(self, indices: Array) -> Array:
        """Return the entries (i, i) of L⁺L = P."""
        return np.asarray(1 - 1 / self._sizes[self._labels[indices]])

    def _centre(self, columns: Array) -> Array:
        connected = len(self._sizes) == 1
        columns -= columns.mean(axis=0) if connected else (self._means @ columns)[self._labels]
        return columns


def _edges(matrix: csc_array) -> csc_array:
    edges = csc_array(matrix - diags_array(matrix.diagonal()))
    edges.eliminate_zeros()
    return edges
