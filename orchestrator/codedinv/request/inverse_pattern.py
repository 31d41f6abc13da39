"""Where the inverse of a sparse matrix can be nonzero, and which columns can share a solve.

With a nonzero diagonal, entry (i, j) of the inverse can be nonzero only if the matrix's graph has
a path from i to j (Gilbert, 1994). So the pattern is the transitive closure of the graph whose
nodes are the diagonal blocks of the block-triangular form.
"""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from codedinv.result.forms import position_table
from codedinv_tasks import _machine
from codedinv_tasks._errors import InputError, SingularMatrixError
from codedinv_tasks.solvers.analysis import block_triangular
from codedinv_tasks.solvers.interface import Array, Matrix

_SAMPLES = 64
_WORKING_COPIES = 4
"""The peak memory of a job over the size of its result."""


@dataclass(frozen=True)
class InversePattern:
    table: Array
    """The row, the column and the column's group of each entry of M⁻¹, sorted by group."""
    transposed: bool
    """Whether M is the transpose of the matrix, whose columns fall into far fewer groups."""


def of(matrix: Matrix) -> InversePattern:
    """Find the pattern of a square matrix's inverse.

    Raises
    ------
    SingularMatrixError
        If no values on the matrix's pattern could make it regular.
    InputError
        If the inverse would not fit in memory.
    """
    if not matrix.shape[0]:
        return InversePattern(np.empty((3, 0), np.int32), transposed=False)
    if (blocks := block_triangular.find(matrix)) is None:
        raise SingularMatrixError(
            "The matrix is singular: its nonzeros are so placed that no values could give it full "
            "rank. Use pinv or lstsq instead."
        )
    matched, block_of, sizes = blocks.matched, blocks.block_of, blocks.sizes
    members, nodes = blocks.members, np.arange(len(matched))

    limit = _Limit(np.iscomplexobj(matrix))
    links = sparse.csr_array(members @ blocks.graph @ members.T)
    _refuse_early(links, sizes, limit)
    reach = _closure(links, sizes, limit)

    # The columns that meet in a row all need groups of their own, and the other way round.
    transposed = bool(2 * (reach.T @ sizes).max() < (reach @ sizes).max())
    supports = reach if transposed else sparse.csr_array(reach.T)
    place_in_block = np.empty(len(nodes), np.intp)
    place_in_block[members.indices] = nodes - np.repeat(members.indptr[:-1], sizes)
    groups = _first_groups(supports, sizes)[block_of] + place_in_block
    solved = np.argsort(groups, kind="stable")
    listed = (supports @ members)[block_of[solved]]
    lengths = np.diff(listed.indptr)
    rows, columns = (
        (listed.indices, matched[solved]) if transposed else (matched[listed.indices], solved)
    )
    table = position_table(rows, np.repeat(columns, lengths), np.repeat(groups[solved], lengths))
    return InversePattern(table, transposed)


class _Limit:
    """The most entries that a result may have."""

    def __init__(self, is_complex: bool) -> None:
        self._entry_bytes = 20 if is_complex else 12
        self._free = _machine.free_memory()
        self.entries = self._free / (_WORKING_COPIES * self._entry_bytes)

    def refuse(self, entries: float, how: str = "") -> NoReturn:
        size = int(entries * self._entry_bytes)
        raise InputError(
            f"The inverse is not sparse enough: it has {how}{entries:,.0f} nonzeros, which take "
            f"{_machine.size_text(size)}, and {_WORKING_COPIES} times that on the way. "
            f"{_machine.size_text(self._free)} of memory is free. Leave sparse=True out, and ask "
            "for part of it with inv_entries, columns= or rows=, or stream it dense with "
            "out='result.npy'."
        )


def _refuse_early(links: sparse.csr_array, sizes: Array, limit: _Limit) -> None:
    """Refuse a pattern that is plainly too large, without listing it."""
    count, part_of = csgraph.connected_components(links, connection="weak")
    most = float((np.bincount(part_of, sizes) ** 2).sum())
    if most <= limit.entries:
        return
    if count == len(sizes):
        limit.refuse(most)
    # Count the nonzeros in some evenly spaced rows.
    order, weighted = int(sizes.sum()), links.astype(np.float64)
    rows = (np.arange(_SAMPLES) + 0.5) * order / _SAMPLES
    counts = [
        sizes[csgraph.breadth_first_order(weighted, block, return_predecessors=False)].sum()
        for block in np.searchsorted(np.cumsum(sizes), rows)
    ]
    # One full row among sparse ones says little about the whole.
    if order * np.median(counts) > 4 * limit.entries:
        limit.refuse(float(f"{order * np.mean(counts):.1e}"), "about ")


def _closure(links: sparse.csr_array, sizes: Array, limit: _Limit) -> sparse.csr_array:
    """List the blocks that each block has a path to. `links` has the steps, and a full diagonal.

    A block that is reached through an earlier successor adds nothing (Goralčíková and Koubek).
    """
    links.sort_indices()
    count, starts, targets = len(sizes), links.indptr, links.indices
    assert np.array_equal(targets[starts[1:] - 1], np.arange(count)), "links must lead downwards"
    leads_on = np.diff(starts) > 1
    is_deep = links @ leads_on.astype(np.intp) > 1
    total = float(sizes[~is_deep].astype(np.float64) @ (links @ sizes)[~is_deep])
    if total > limit.entries:
        limit.refuse(total, "at least " if is_deep.any() else "")
    reached: dict[int, Array] = {}
    seen_from = np.full(count, -1, targets.dtype)
    for block in np.flatnonzero(is_deep).tolist():
        successors = targets[starts[block] : starts[block + 1]]
        parts = []
        for successor in successors[leads_on[successors]][-2::-1].tolist():
            if seen_from[successor] != block:
                theirs = reached.get(successor, targets[starts[successor] : starts[successor + 1]])
                parts.append(theirs[seen_from[theirs] != block])
                seen_from[theirs] = block
        reached[block] = np.concatenate([*parts, successors[seen_from[successors] != block]])
        total += float(sizes[block] * sizes[reached[block]].sum())
        if total > limit.entries:
            limit.refuse(total, "at least ")
    if not reached:
        return links
    lengths = np.zeros(count + 1, np.intp)
    lengths[1:][is_deep] = [len(blocks) for blocks in reached.values()]
    listed = np.concatenate(list(reached.values()))
    further = sparse.csr_array((np.ones(len(listed), bool), listed, lengths.cumsum()), links.shape)
    return sparse.csr_array(links + further)


def _first_groups(supports: sparse.csr_array, sizes: Array) -> Array:
    """Give each block a run of groups that no block with a row in common has."""
    starts, targets = supports.indptr, supports.indices
    alone = np.diff(starts) == 1
    first = np.zeros(len(sizes), np.intp)
    used = np.where(alone, sizes, 0)
    # In their own order, a chain of blocks that each overlap the next would all be stacked.
    for block in np.random.default_rng(0).permutation(np.flatnonzero(~alone)).tolist():
        support = targets[starts[block] : starts[block + 1]]
        first[block] = used[support].max()
        used[support] = first[block] + sizes[block]
    return first
