"""A factorised sparse matrix: its solves, and selected entries of its inverse."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from codedinv_tasks.solvers.analysis import costs, rates
from codedinv_tasks.solvers.analysis.diagnostics import Diagnostics
from codedinv_tasks.solvers.analysis.selection import Lookup
from codedinv_tasks.solvers.interface import (
    Array,
    Checkpoint,
    Problem,
    RightHandSides,
    Solution,
    as_array,
)
from codedinv_tasks.solvers.scaling import balancing
from codedinv_tasks.solvers.sparse import symbolic
from codedinv_tasks.solvers.sparse.sparse_lu import SparseLU
from codedinv_tasks.solvers.sparse.triangular_factors import TriangularFactors
from codedinv_tasks.solvers.square_solver import SquareSolver

if TYPE_CHECKING:
    from codedinv_tasks.solvers.sparse.supernodal.selected_inverse import SelectedInverse


class SparseSolver(SquareSolver):
    """Solves with sparse factors, and if it `refines`, corrects each solution by its residual."""

    _factors: SparseLU | TriangularFactors

    def __init__(
        self,
        problem: Problem,
        factors: SparseLU | TriangularFactors,
        diagnostics: Diagnostics,
        *,
        refines: bool = False,
    ) -> None:
        self._problem = replace(problem, checkpoint=lambda: None, progress=lambda fraction: None)
        self._factors = factors
        self.diagnostics, self._refines = diagnostics, refines
        self._solved = self._asked = self._refused = 0
        self._selected: SelectedInverse | None = None

    @property
    def diagonal(self) -> Callable[[NDArray[np.intp]], Array] | None:
        """A function that gives entries of the diagonal more cheaply than solving, if any does."""
        factors, scaling = self._factors, self.diagnostics.scaling
        if self._refines or isinstance(factors, SparseLU):
            return None
        return lambda at: factors.diagonal(at) * scaling.rows[at] * scaling.columns[at]

    @property
    def nbytes(self) -> int:
        """The memory that the factors and the selected inverse hold."""
        if self._selected is None:
            return self._factors.nbytes
        second = self._selected.factors is not self._factors
        return self._factors.nbytes + self._selected.nbytes + second * self._selected.factors.nbytes

    def solve(self, rhs: RightHandSides, checkpoint: Checkpoint) -> Solution:
        """Solve for a panel."""
        self._solved += rhs.shape[1]
        self._convert_for(self._solved)
        values = super().solve(rhs, checkpoint).values
        if self._refines:
            residuals = as_array(rhs) - self._problem.matrix @ values
            values += super().solve(residuals, checkpoint).values
        return Solution(values)

    def selected_inverse(self, columns: int, checkpoint: Checkpoint) -> Lookup | None:
        """Return the selected inverse, if it fits and beats solving for so many more columns."""
        self._asked += columns
        columns = max(self._asked, self._problem.columns * self._problem.selected)
        # Finding out can take an analysis, so after a "no" the number of columns must double.
        if self._selected is None and columns > 2 * self._refused:
            self._selected, self._refused = self._select(columns, checkpoint), columns
        if (selected := self._selected) is None:
            self._convert_for(columns)
            return None
        left, right = self.diagnostics.scaling.columns, self.diagnostics.scaling.rows
        return lambda i, j: selected.entries(i, j, checkpoint) * left[i] * right[j]

    def projector_diagonal(self, indices: Array) -> float:
        return 1.0

    def export(self) -> list[Array] | None:
        """Return all that `sparse_direct.restore` needs, unless answers need refinement."""
        from codedinv_tasks.solvers.sparse import stored_form

        if isinstance(self._factors, SparseLU):
            self._factors = self._factors.triangular(self._problem.threads)
        return None if self._refines else stored_form.encode(self._factors, self.diagnostics)

    def _convert_for(self, columns: int) -> None:
        """Give up SuperLU's own form of the factors, if there are enough columns to repay that."""
        factors, columns = self._factors, max(columns, self._problem.columns)
        if isinstance(factors, SparseLU) and factors.repays_converting(columns):
            self._factors = factors.triangular(self._problem.threads)

    def _select(self, columns: int, checkpoint: Checkpoint) -> "SelectedInverse | None":
        """Set up selected inversion, if it fits and beats solving for so many columns.

        It needs supernodal factors whose rows are in place. Any others are of no use to it, and the
        matrix must be factorised a second time.
        """
        factors, room = self._factors, self._problem.memory - self._factors.nbytes
        problem = replace(self._problem, memory=room, selected=True, checkpoint=checkpoint)
        solving = 2.0 * columns * factors.nbytes / problem.matrix.dtype.itemsize
        brief = isinstance(factors, SparseLU) and solving < rates.LOAD_SECONDS * rates.MEMORY_BOUND
        if brief and not symbolic.repays_loading(problem.matrix):
            return None
        from codedinv_tasks.solvers.sparse.supernodal.factors import SupernodalFactors
        from codedinv_tasks.solvers.sparse.supernodal.selected_inverse import SelectedInverse

        if isinstance(factors, SupernodalFactors) and factors.row_order is factors.column_order:
            pays = factors.supernodes.flops.sum() <= 4.0 * factors.supernodes.entries * columns
            return SelectedInverse(factors) if pays and factors.values.nbytes <= room else None
        fill = symbolic.analyse(problem)
        if 3 * fill.flops > solving or 2 * costs.sparse_bytes(problem, fill) > room:
            return None
        second = fill.factorise(problem, balancing.scaled(problem.matrix, self.diagnostics.scaling))
        return SelectedInverse(second) if second else None
