"""Supernodal LU, with threshold pivoting that stays on the diagonal.

The pattern is fixed before the arithmetic, so a pivot that proves too small cannot be exchanged
there and then. It is delayed in the order, and the matrix is factorised again.
"""

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks.solvers.analysis import structure
from codedinv_tasks.solvers.interface import Array, Problem
from codedinv_tasks.solvers.sparse import superlu
from codedinv_tasks.solvers.sparse.compilation import Indices, Kernel, Offsets, Reals, Values
from codedinv_tasks.solvers.sparse.fortran import at
from codedinv_tasks.solvers.sparse.supernodal import elimination, ordering
from codedinv_tasks.solvers.sparse.supernodal.elimination_tree import EliminationTree, inverted
from codedinv_tasks.solvers.sparse.supernodal.factors import SupernodalFactors
from codedinv_tasks.solvers.sparse.supernodal.supernodes import Supernodes

_ROUNDS = 4
_TRIANGLES = 5
"""The most that the factors and a selected inverse hold together."""


def factorise(problem: Problem, matrix: csc_array) -> SupernodalFactors | None:
    """Factorise an equilibrated matrix, in the order and by the threshold of SuperLU's own.

    Return None if the diagonal will not do, or if there is no room for a selected inverse too.
    """
    # AMD is a little quicker, but selected inverses of indefinite meshes fail more checks with it.
    order = superlu.symmetric_order(matrix) if matrix.diagonal().all() else None
    if order is None:
        return None
    pattern = superlu.pattern_of(matrix)
    graph = csc_array(pattern + pattern.T + problem.graph)
    if problem.wanted is not None:
        order = ordering.minimum_degree(graph)
    symmetry = structure.symmetry_of(matrix)
    most_delays = len(order)
    for _ in range(_ROUNDS):
        nodes = Supernodes.of(graph, EliminationTree.of(graph, order.astype(np.int32)))
        if _TRIANGLES * nodes.entries * matrix.dtype.itemsize > problem.memory:
            return None
        try:
            values, phases = elimination.factorise(
                matrix, nodes, problem.threads, problem.checkpoint, symmetry=symmetry
            )
        except elimination.Breakdown:
            return None
        rivals = _rivals(nodes, values[0])
        delayed = rivals != np.arange(len(rivals))
        if not delayed.any():
            return SupernodalFactors(nodes, values, phases, problem.threads, symmetry is not None)
        if delayed.sum() > most_delays:
            return None
        most_delays = delayed.sum() // 2
        del values
        # Each small pivot goes just after its rival, whose elimination will change it.
        order = inverted(nodes.places)[np.lexsort((delayed, rivals))]
    return None


def _rivals(nodes: Supernodes, lower: Array) -> Array:
    """Return the row that threshold pivoting would choose in each column of L."""
    rivals, limits = np.arange(len(nodes.owner), dtype=np.int32), np.empty(len(nodes.owner))
    find_rivals(len(nodes.parent), *nodes.layout, lower, superlu.PIVOT_THRESHOLD, limits, rivals)
    return rivals


@Kernel
def find_rivals(
    count: int,
    first: Offsets,
    height: Offsets,
    row_start: Offsets,
    rows: Indices,
    value_start: Offsets,
    lower: Values,
    threshold: float,
    limits: Reals,
    rivals: Indices,
) -> None:
    """Note the row of each column's largest entry, where that fails the pivot's threshold."""
    for s in range(count):
        w, limit = first[s + 1] - first[s], at(limits, first[s])
        for i in range(height[s]):
            row = at(lower, value_start[s] + i * w)
            if i < w:
                limit[i] = (row[i].real / threshold) ** 2
            for j in range(i if i < w else w):
                square = row[j].real ** 2 + row[j].imag ** 2
                if square > limit[j]:
                    limit[j], rivals[first[s] + j] = square, rows[row_start[s] + i]
