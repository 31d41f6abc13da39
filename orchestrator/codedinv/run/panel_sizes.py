"""How wide a panel should be."""

from dataclasses import replace

import numpy as np

from codedinv.coding.blocks import panel_edges
from codedinv.coding.encoding_matrix import RepetitionCode
from codedinv.request.request import Request
from codedinv.run.distributed_planning import Distribution
from codedinv_tasks.solvers.distributed_dense.plan import RESULT_WIDTH
from codedinv_tasks.solvers.registry import BUILT_IN
from codedinv_tasks.store.data.interface import Memory

_PANELS_A_WORKER = 24
"""Enough that waiting for a straggler's last panel costs a few percent of the job."""
_SELECTED_PANELS = 4
"""A worker's panels in selected inversion. They are few, since checking one costs a few solves."""
_LEAST_SELECTED = 64
_MOST_BYTES = 64 * 2**20
_SPARSE_BYTES = 4 * 2**20
_LEAST_BYTES = 2**19
"""Below this, a built-in solver spends more on a panel's messages than on solving it."""
_STRIP = 32
"""The sparse kernel solves this many columns side by side."""
_DENSE_WIDTH = 512
"""A dense panel reads the whole of the factors, so narrow ones wait for memory."""


def cut(
    request: Request,
    workers: int,
    stragglers: int,
    memory: Memory | None,
    distribution: Distribution | None = None,
) -> tuple[int, ...]:
    """Cut a job's columns into blocks, and those into panels. Return the panels' edges."""
    code = RepetitionCode(request.work.count, workers, stragglers)
    most_bytes = _MOST_BYTES
    if memory and memory.capped:
        most_bytes = min(most_bytes, memory.limit // (16 * max(4, workers)))
    if request.work.solves is None and distribution:
        return _for_passes(request, distribution, workers, most_bytes)
    if request.work.by_entries:
        return panel_edges(code.edges, _width_for_sums(request, workers, stragglers, most_bytes))
    if request.work.solves is None and _inverts_selectively(request):
        panels = max(workers, _SELECTED_PANELS * (stragglers + 1))
        return panel_edges(code.edges, max(_LEAST_SELECTED, -(-request.work.count // panels)))
    if request.work.solves is None:
        return panel_edges(code.edges, _width(request, workers, most_bytes))
    # Each entry lies in one column of the inverse. Cut those columns, and the entries with them.
    work = request.work
    solved = np.asarray(request.rhs)[2 if work.kind == "sparse" else 1]
    starts = np.flatnonzero(np.diff(solved, prepend=-1, append=-1))
    columns = replace(work, count=len(starts) - 1, solves=None, diagonal=work.selected)
    edges = cut(replace(request, work=columns), workers, stragglers, memory, distribution)
    return panel_edges(starts[list(edges)].tolist(), max(1, most_bytes // work.column_bytes))


def window(panel_bytes: int, workers: int, memory: Memory | None) -> int:
    """Return how many panels may wait for the collector before workers hold back."""
    room = min(256 * 2**20, memory.limit // 8) if memory else 64 * 2**20
    tight = memory and memory.capped and workers * panel_bytes > memory.limit // 8
    return max(1 if tight else workers, room // panel_bytes)


def _for_passes(
    request: Request, distribution: Distribution, workers: int, most_bytes: int
) -> tuple[int, ...]:
    """Cut the result of a distributed factorisation. A worker solves many panels in one pass."""
    work, plan = request.work, distribution.plan
    most = max(1, most_bytes // work.column_bytes)
    if distribution.by_own_rows:
        return panel_edges(plan.edges, most)
    room = max(0, distribution.budget - plan.spare_bytes) // 6
    solved_bytes = max(request.matrix.shape) * work.dtype.itemsize
    # If each worker gets only a few panels, narrower ones divide the work more evenly.
    width = RESULT_WIDTH // (2 if 2 <= work.count // (workers * RESULT_WIDTH) < 16 else 1)
    return panel_edges((0, work.count), max(1, min(width, most, room // solved_bytes)))


def _width_for_sums(request: Request, workers: int, stragglers: int, most_bytes: int) -> int:
    """Make panels of quadratic forms wide, since each may need entries from all of the inverse."""
    work = request.work
    share = -(-work.count // (workers * (stragglers + 1)))
    least = _LEAST_SELECTED if work.selected else 2 * request.matrix.shape[0]
    return max(1, min(max(least, share), most_bytes // (4 * work.column_bytes)))


def _inverts_selectively(request: Request) -> bool:
    work, (height, width) = request.work, request.matrix.shape
    factorises = work.settings.solver in ("auto", "direct") and height == width
    return work.diagonal and factorises and not isinstance(request.matrix, np.ndarray)


def _width(request: Request, workers: int, most_bytes: int) -> int:
    work = request.work
    share = -(-work.count // workers)
    width = -(-share // _PANELS_A_WORKER)
    solved_bytes = max(request.matrix.shape) * work.dtype.itemsize
    if work.settings.solver in BUILT_IN:
        least = max(_STRIP, _LEAST_BYTES // solved_bytes)
        if isinstance(request.matrix, np.ndarray):
            # With this few panels, their widths must be equal, or some workers finish far later.
            width = max(width, least, min(_DENSE_WIDTH, -(-share // 4)))
            width = -(-share // -(-share // width))
        else:
            width = width if work.diagonal else min(width, _SPARSE_BYTES // solved_bytes)
            width = min(share, _STRIP * -(-max(width, least) // _STRIP))
    if work.diagonal:
        return width
    # Solving holds whole columns, however few of their entries are kept.
    return max(1, min(width, most_bytes // work.column_bytes, _MOST_BYTES // solved_bytes))
