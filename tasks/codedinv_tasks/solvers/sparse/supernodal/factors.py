"""Supernodal factors, and the solves, determinant and selected inverse that they give."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks.solvers.interface import Array, Symmetry
from codedinv_tasks.solvers.primitives import determinants
from codedinv_tasks.solvers.sparse.fortran import routines
from codedinv_tasks.solvers.sparse.strip_factors import StripFactors, Triangle
from codedinv_tasks.solvers.sparse.strips import StripSolver
from codedinv_tasks.solvers.sparse.supernodal.selected_inverse import SelectedInverse
from codedinv_tasks.solvers.sparse.supernodal.substitution import substitute, substitute_vector
from codedinv_tasks.solvers.sparse.supernodal.supernodes import Supernodes


@dataclass
class SupernodalFactors(StripSolver):
    """K = Pᵀ L S Vᴴ P, as `elimination.factorise` returns it."""

    supernodes: Supernodes
    values: Array
    """The blocks of L in the first row, and of V in the last."""
    phases: Array
    threads: int
    mirrored: bool = False
    """Whether K is known to be symmetric or Hermitian."""

    sweeps_vectors = True

    def __post_init__(self) -> None:
        self.row_order = self.column_order = self.supernodes.places

    @classmethod
    def restore(cls, arrays: list[Array], threads: int) -> Self:
        """Take over the arrays from `export`."""
        sign, values, *pattern = arrays
        nodes = Supernodes(*pattern)
        return cls(nodes, values[None], np.full(len(nodes.owner), sign[0], values.dtype), threads)

    def export(self) -> list[Array]:
        """Return a Cholesky factor. Other factors are stored as `by_pivots` gives them."""
        assert self.is_cholesky
        return [self.phases[:1].real.copy(), self.values[0], *self.supernodes.arrays]

    @property
    def is_cholesky(self) -> bool:
        return len(self.values) == 1 and bool((self.phases == self.phases[0]).all())

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.values.dtype

    @property
    def nbytes(self) -> int:
        return self.values.nbytes + self.phases.nbytes + self.supernodes.nbytes

    def solve_adjoint(self, rhs: Array) -> Array:
        """Return K⁻ᴴ rhs, for a vector or a few columns."""
        adjoint = replace(self, values=self.values[::-1], phases=self.phases.conj())
        return adjoint.solve(rhs.reshape(len(rhs), -1)).reshape(rhs.shape)

    def slogdet(self) -> determinants.LogDeterminant:
        """Return the determinant of K."""
        return determinants.of_pivots(self.phases * self._roots() ** 2)

    def by_pivots(self) -> StripFactors:
        """Return a copy as L D U, whose sweeps visit only the pivots that they reach."""
        nodes, roots = self.supernodes, self._roots()
        owner = nodes.owner
        # Column j of a block, from the diagonal down.
        offsets, widths = np.arange(len(owner)) - nodes.first[owner], np.diff(nodes.first)[owner]
        counts = nodes.height[owner] - offsets
        starts = np.append(0, np.cumsum(counts))
        steps = np.arange(starts[-1]) - np.repeat(starts[:-1] - offsets, counts)
        rows = nodes.rows[np.repeat(nodes.row_start[owner], counts) + steps]
        steps *= np.repeat(widths, counts)
        steps += np.repeat(nodes.value_start[owner] + offsets, counts)

        def triangle(blocks: Array) -> Triangle:
            values = blocks[steps]
            values /= np.repeat(roots, counts)
            return Triangle.of(csc_array((values, rows, starts), (len(owner),) * 2))

        lower = triangle(self.values[0])
        symmetry: Symmetry | None = None
        if len(self.values) == 1:
            symmetry = "hermitian" if self.dtype.kind == "c" else "symmetric"
        upper = lower.mirrored(symmetry) if symmetry else triangle(self.values[1]).conjugate()
        reciprocals, places = 1 / (self.phases * roots**2), nodes.places
        return StripFactors(lower, reciprocals, upper, places, places, symmetry, self.threads)

    def selected_inverse(self, columns: int, memory: int) -> SelectedInverse | None:
        """Set up selected inversion, if it fits and beats solving for so many columns."""
        nodes, twice = self.supernodes, len(self.values) == 1 and not self.is_cholesky
        flops = (1 if self.is_cholesky else 2) * nodes.flops.sum()
        needed = (4 if twice else 1) * self.values.nbytes
        if needed > memory or flops > 4.0 * nodes.entries * columns:
            return None
        if not twice:
            return SelectedInverse(
                nodes, self.values, self.phases, self.threads, mirrored=self.mirrored
            )
        # An indefinite matrix amplifies the rounding in the recurrences. As (cL) S (L/c)ᴴ, its two
        # triangles are rounded independently, and their mean has 1/√2 of the error.
        unmoved = (np.arange(len(self.phases)),) * 2
        both = self.values * [[0.75], [1 / 0.75]]
        return SelectedInverse(nodes, both, self.phases, self.threads, places=unmoved)

    def _roots(self) -> Array:
        """Return the diagonal of L."""
        nodes = self.supernodes
        owner = nodes.owner
        steps = (np.arange(len(owner)) - nodes.first[owner]) * (np.diff(nodes.first) + 1)[owner]
        return np.asarray(self.values[0, nodes.value_start[owner] + steps].real)

    def _sweep(self, work: Array, live: Array) -> None:
        nodes = self.supernodes
        pattern, width = (len(nodes.parent), *nodes.layout), work.shape[1]
        factors = self.values[0], self.phases, self.values[-1]
        if width == 1:
            substitute_vector(*pattern, *factors, work)
        else:
            gathered = np.empty((nodes.height.max(), width), self.dtype)
            strip = work, width, live, gathered
            substitute(routines(self.dtype), *pattern, nodes.parent, *factors, *strip)
