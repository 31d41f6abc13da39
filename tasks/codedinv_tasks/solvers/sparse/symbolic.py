"""Choose and predict a sparse factorisation: exactly for ours, and roughly for SuperLU's."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csc_array, eye_array

from codedinv_tasks.solvers.analysis import block_triangular, costs, matching, rates, structure
from codedinv_tasks.solvers.analysis.fill import FillEstimate
from codedinv_tasks.solvers.interface import Array, Problem, Symmetry
from codedinv_tasks.solvers.sparse import compilation
from codedinv_tasks.solvers.sparse.supernodal import ordering
from codedinv_tasks.solvers.sparse.supernodal.elimination_tree import EliminationTree, inverted

if TYPE_CHECKING:
    from codedinv_tasks.solvers.sparse.supernodal.factors import SupernodalFactors
    from codedinv_tasks.solvers.sparse.supernodal.supernodes import Supernodes

_SMALL_NONZEROS = 200_000
_DISSECTION_GAIN = 4
"""How many times fewer operations than minimum degree nested dissection may hope for."""
_NEARLY_SYMMETRIC, _LOPSIDED = 0.8, 0.5
"""Bounds on `_mirrored_share`."""


@dataclass(frozen=True, kw_only=True)
class SupernodalFill(FillEstimate):
    """The fill of a supernodal factorisation, with the analysis that it came from.

    It is exact unless pivots are delayed. `definite` says only that Cholesky is worth trying.
    """

    graph: csc_array = field(repr=False)
    tree: EliminationTree = field(repr=False)
    symmetry: Symmetry | None
    rows: Array | None = field(repr=False)
    """The order of the matrix's rows in the graph, if a matching has moved them."""
    dissected: bool = False
    """Whether nested dissection has been tried."""

    def supernodes(self, problem: Problem) -> "Supernodes":
        """Group the columns as suits the number of solves."""
        from codedinv_tasks.solvers.sparse.supernodal.supernodes import Supernodes

        real_solves = problem.columns * (4 if problem.matrix.dtype.kind == "c" else 1)
        return Supernodes.of(self.graph, self.tree, 0 if problem.selected else real_solves)

    def factorise(self, problem: Problem, scaled: csc_array) -> "SupernodalFactors | None":
        """Factorise the matrix, once scaled, by supernodal LU. Return None if that gives up."""
        from codedinv_tasks.solvers.sparse.supernodal import lu

        return lu.factorise(problem, scaled, self.supernodes(problem), self.rows)


def predict(
    problem: Problem, known: FillEstimate | None = None, *, patience: float = np.inf
) -> FillEstimate:
    """Predict the cheapest factorisation of a sparse square matrix.

    `known` is an earlier result, which this may improve with more `patience`.

    Minimum degree orders first. Nested dissection costs ten times as much, so it is tried only
    where it may pay, and where the job might then take less than `patience` seconds.
    """
    if known is None:
        known = _first_prediction(problem)
    if not isinstance(known, SupernodalFill):
        return known
    problem.checkpoint()

    graph, seconds = known.graph, costs.sparse_seconds(problem, known)
    # The order does little for the solves: their cost typically falls by a sixth.
    at_stake = seconds - costs.solve_seconds(problem, known) * (0 if problem.selected else 5 / 6)
    price = (
        rates.DISSECTION_START_SECONDS
        + rates.DISSECTION_NODE_SECONDS * graph.shape[0]
        + rates.DISSECTION_ENTRY_SECONDS * graph.nnz
    )
    pays = at_stake > 2 * price or costs.sparse_bytes(problem, known) > problem.memory
    if known.dissected or not pays or seconds > _DISSECTION_GAIN * patience:
        return known
    order = ordering.nested_dissection(graph, problem.checkpoint)
    problem.checkpoint()
    if order is not None:
        other = _in_order(order, graph, known.symmetry, known.definite, known.rows)
        known = min(known, other, key=lambda fill: fill.flops)
    return replace(known, dissected=True)


def analyse(problem: Problem) -> SupernodalFill:
    """Analyse a supernodal factorisation in minimum-degree order, even where SuperLU is cheaper.

    A matching moves the entries that selected inversion must give away from the matrix's own. This
    pattern holds both, whatever that costs.
    """
    symmetry = structure.symmetry_of(problem.matrix)
    graph, rows = _matched(problem, symmetry, selecting=True)
    return _in_order(ordering.minimum_degree(graph), graph, symmetry, False, rows)


def repays_loading(matrix: csc_array) -> bool:
    """Return whether the supernodal kernels are at hand, or the matrix is surely worth them."""
    loaded = (compilation.is_loaded(name, matrix.dtype) for name in ("eliminate", "copy_factors"))
    return any(loaded) or matrix.nnz >= _SMALL_NONZEROS


def _first_prediction(problem: Problem) -> FillEstimate:
    """Analyse a supernodal factorisation in minimum-degree order, unless SuperLU is cheaper."""
    matrix: csc_array = problem.matrix
    if not repays_loading(matrix):  # SuperLU may finish before our kernels could be loaded.
        estimate = costs.predict_fill(problem)
        solves = 2 * estimate.nonzeros * problem.columns / rates.MEMORY_BOUND
        if costs.factor_seconds(problem, estimate) + solves < rates.LOAD_SECONDS:
            return estimate
    symmetry = structure.symmetry_of(matrix)
    if not symmetry and costs.dense_seconds(problem) < rates.MATCHING_SECONDS:
        return costs.predict_fill(problem)
    # A symmetric matrix seldom hides a triangle, unless half of its diagonal is zero.
    may_hide = not symmetry or 2 * np.count_nonzero(matrix.diagonal()) <= matrix.shape[0]
    if may_hide and (blocks := block_triangular.worthwhile(matrix)):
        return blocks.fill_bound()
    graph, rows = _matched(problem, symmetry)
    # L and U share one pattern in supernodes. If the matrix's is far from symmetric, SuperLU's
    # factors are smaller, which matters when the solves are most of the job.
    if not (symmetry or problem.selected) and _mirrored_share(matrix, graph) < _LOPSIDED:
        estimate = costs.predict_fill(problem)
        fits = costs.sparse_bytes(problem, estimate) <= problem.memory
        if fits and costs.solve_seconds(problem, estimate) > costs.factor_seconds(
            problem, estimate
        ):
            return estimate
    definite = any(structure.may_be_definite(matrix, symmetry, sign) for sign in (1, -1))
    return _in_order(ordering.minimum_degree(graph), graph, symmetry, definite, rows)


def _matched(
    problem: Problem, symmetry: Symmetry | None, *, selecting: bool = False
) -> tuple[csc_array, Array | None]:
    """Move large entries to the diagonal. Return the graph, and the rows' order if that changed.

    A nearly symmetric pattern is kept, since 2×2 pivots cost less fill than spoiling it would.
    """
    matrix, graph = csc_array(problem.matrix), problem.graph
    if symmetry or _mirrored_share(matrix, graph) >= _NEARLY_SYMMETRIC:
        return graph, None
    columns = matching.heavy(matrix.tocsr())
    if columns is None or (np.diff(columns) == 1).all():
        return graph, None
    rows = inverted(columns)
    moved = csc_array(graph + eye_array(len(rows), dtype=bool) if selecting else matrix != 0)[rows]
    graph = csc_array(moved + moved.T)
    graph.sort_indices()
    return graph, rows


def _mirrored_share(matrix: csc_array, graph: csc_array) -> float:
    """Return the share of the matrix's off-diagonal entries whose mirror image is an entry too."""
    diagonal = np.count_nonzero(graph.diagonal())
    return float(2 - (graph.nnz - diagonal) / max(1, np.count_nonzero(matrix.data) - diagonal))


def _in_order(
    order: Array, graph: csc_array, symmetry: Symmetry | None, definite: bool, rows: Array | None
) -> SupernodalFill:
    tree = EliminationTree.of(graph, order)
    return SupernodalFill(
        2 * tree.nonzeros - len(order),
        tree.flops * (1 if symmetry else 2),
        definite,
        supernodal=True,
        graph=graph,
        tree=tree,
        symmetry=symmetry,
        rows=rows,
    )
