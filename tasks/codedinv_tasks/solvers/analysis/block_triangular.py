"""The block upper triangular form of a sparse matrix, in which LU fills only each block's rows.

Partial pivoting cannot leave a diagonal block, so L is block diagonal. Neither the fill nor its
bound then depends on the order in which the rows and columns came.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array, csgraph, csr_array

from codedinv_tasks.solvers.analysis import fill, matching
from codedinv_tasks.solvers.analysis.fill import FillEstimate
from codedinv_tasks.solvers.interface import Array, Matrix

_LITTLE_FILL = 4


@dataclass(frozen=True)
class Blocks:
    """The irreducible diagonal blocks of a square matrix."""

    matched: Array
    """For each row, the column that puts a nonzero on the diagonal."""
    graph: csr_array
    """The pattern, with its columns in that order."""
    block_of: Array
    """The block of each row. Entries outside the blocks lead from a higher number to a lower."""
    sizes: Array

    @property
    def members(self) -> csr_array:
        """The rows of each block, as a row of a pattern."""
        rows = np.arange(len(self.block_of))
        shape = len(self.sizes), len(rows)
        return csr_array((np.ones(len(rows), bool), (self.block_of, rows)), shape)

    def fill_bound(self) -> FillEstimate:
        """Take each block's rows to be full in every column that one of them has."""
        widths = np.diff((self.members @ self.graph).indptr)
        entries = self.sizes.astype(np.float64) * widths
        return FillEstimate(int(entries.sum()), float(entries @ self.sizes))

    def orders(self) -> tuple[Array, Array]:
        """Return the rows and the columns in block upper triangular order, each block banded."""
        inside = self.graph.tocoo(copy=True)
        inside.data &= self.block_of[inside.row] == self.block_of[inside.col]
        inside.eliminate_zeros()
        banded = csgraph.reverse_cuthill_mckee(inside.tocsr())
        rows = banded[np.argsort(-self.block_of[banded], kind="stable")]
        return rows, self.matched[rows]


def find(matrix: Matrix) -> Blocks | None:
    """Return None if no values on the matrix's pattern could make it regular."""
    graph = csr_array(matrix != 0)
    matched = np.arange(graph.shape[0])
    if not graph.diagonal().all():
        if (found := matching.perfect(graph)) is None:
            return None
        matched, graph = found, graph[:, found]
    # SciPy numbers strong components as it completes them, which is a topological order.
    block_of = csgraph.connected_components(graph, connection="strong")[1]
    return Blocks(matched, graph, block_of, np.bincount(block_of))


def worthwhile(matrix: csc_array) -> Blocks | None:
    """Return the blocks if factorising by them beats an order that is chosen for the whole."""
    order = matrix.shape[0]
    if matrix.diagonal().all():
        # Most matrices end here, and the transpose costs no copy.
        pattern = csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
        if (
            np.bincount(csgraph.connected_components(pattern, connection="strong")[1]).max()
            > order / 4
        ):
            return None
    blocks = find(matrix)
    if blocks is None or blocks.sizes.max() > order / 2:
        return None
    bound = blocks.fill_bound().nonzeros
    pays = bound <= _LITTLE_FILL * matrix.nnz or bound < fill.estimate(matrix).nonzeros
    return blocks if pays else None
