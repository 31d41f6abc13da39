"""Predict a sparse factorisation: exactly for a matrix that may be definite, and roughly if not."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks.solvers.analysis import costs, rates, structure
from codedinv_tasks.solvers.analysis.fill import FillEstimate
from codedinv_tasks.solvers.interface import Array, Problem
from codedinv_tasks.solvers.sparse import compilation
from codedinv_tasks.solvers.sparse.supernodal import ordering
from codedinv_tasks.solvers.sparse.supernodal.elimination_tree import EliminationTree

_SMALL_NONZEROS = 200_000
_DISSECTION_GAIN = 4
"""How many times fewer operations than minimum degree nested dissection may hope for."""


@dataclass(frozen=True, kw_only=True)
class CholeskyFill(FillEstimate):
    """The exact fill of a Cholesky factorisation, with the analysis that it came from."""

    graph: csc_array = field(repr=False)
    tree: EliminationTree = field(repr=False)
    dissected: bool = False
    """Whether nested dissection has been tried."""


def predict(
    problem: Problem, known: FillEstimate | None = None, *, patience: float = np.inf
) -> FillEstimate:
    """Predict the cheapest factorisation of a sparse square matrix, going on from `known`.

    Minimum degree orders first. Nested dissection costs ten times as much, so it is tried only
    where it may pay, and where the job might then take less than `patience` seconds.
    """
    if not isinstance(known, CholeskyFill):
        matrix: csc_array = problem.matrix
        if not repays_loading(matrix):
            known = known or costs.predict_fill(problem)
            solves = 2 * known.nonzeros * problem.columns / rates.MEMORY_BOUND
            if costs.factor_seconds(problem, known) + solves < rates.LOAD_SECONDS:
                return known
        if not _may_be_definite(matrix):
            return known or costs.predict_fill(problem)
        graph = problem.graph
        known = _analysed(graph, ordering.minimum_degree(graph))
    problem.checkpoint()

    graph, seconds = known.graph, costs.sparse_seconds(problem, known)
    # The order does little for the solves: their cost falls by a third at best.
    at_stake = seconds - costs.solve_seconds(problem, known) * (0 if problem.selected else 2 / 3)
    price = (
        rates.DISSECTION_NODE_SECONDS * graph.shape[0] + rates.DISSECTION_ENTRY_SECONDS * graph.nnz
    )
    pays = at_stake > 2 * price or costs.sparse_bytes(problem, known) > problem.memory
    if known.dissected or not pays or seconds > _DISSECTION_GAIN * patience:
        return known
    order = ordering.nested_dissection(graph, problem.checkpoint)
    problem.checkpoint()
    choices = [known] if order is None else [known, _analysed(graph, order)]
    return replace(min(choices, key=lambda fill: fill.flops), dissected=True)


def repays_loading(matrix: csc_array) -> bool:
    """Return whether the supernodal kernels are at hand, or the matrix is surely worth them."""
    return compilation.is_loaded("eliminate", matrix.dtype) or matrix.nnz >= _SMALL_NONZEROS


def _may_be_definite(matrix: csc_array) -> bool:
    diagonal = matrix.diagonal().real
    if not ((diagonal > 0).all() or (diagonal < 0).all()):
        return False
    return structure.symmetry_of(matrix) == (
        "hermitian" if matrix.dtype.kind == "c" else "symmetric"
    )


def _analysed(graph: csc_array, order: Array) -> CholeskyFill:
    tree = EliminationTree.of(graph, order)
    return CholeskyFill(2 * tree.nonzeros - len(order), tree.flops, True, graph=graph, tree=tree)
