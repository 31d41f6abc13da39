"""Walk the tree of supernodes in short batches, with a checkpoint between them.

Small subtrees are independent, and are shared among threads. The large blocks above them are taken
one after another, and BLAS has the threads.
"""

import threading
from collections.abc import Callable, Iterator

import numpy as np

from codedinv_tasks.solvers.interface import Array, Checkpoint
from codedinv_tasks.solvers.sparse import threads
from codedinv_tasks.solvers.sparse.compilation import Indices, Kernel, Reals
from codedinv_tasks.solvers.sparse.supernodal.supernodes import Supernodes

_BATCH_FLOPS = 1e9
_LEAST_BATCH_FLOPS = 3e7
_OVERHEAD_FLOPS = 5e4
"""What a supernode costs beside its arithmetic."""


def walk(
    supernodes: Supernodes,
    start_thread: Callable[[], Callable[[Array], int]],
    thread_count: int,
    checkpoint: Checkpoint,
    *,
    chosen: Array | None = None,
    downwards: bool = False,
    progress: Callable[[float], None] = lambda fraction: None,
) -> bool:
    """Process all the supernodes, or the `chosen` ones: children first, or parents if `downwards`.

    `start_thread` sets up one thread's work space, and returns the function that takes a batch.
    If that returns anything but 0, the walk ends. Return whether it was completed.
    `checkpoint` and `progress` are called from this thread only.
    """
    parent = supernodes.parent
    work = supernodes.flops + _OVERHEAD_FLOPS
    chosen = np.arange(len(parent)) if chosen is None else chosen
    total = float(work[chosen].sum())
    limit = min(_BATCH_FLOPS, max(_LEAST_BATCH_FLOPS, total / (16 * thread_count)))
    small = np.zeros(len(parent) + 1, bool)  # The last is the roots' parent.
    if thread_count > 1:
        below = work.copy()
        sum_subtrees(len(parent), parent, below)
        small[:-1] = below <= limit

    def batches(members: Array, may_end: Array) -> list[Array]:
        ends = np.flatnonzero(may_end)
        steps = np.cumsum(work[members])[ends] // limit
        cuts = ends[np.flatnonzero(np.diff(steps, prepend=0))] + 1
        parts = [part for part in np.split(members, cuts) if len(part)]
        return [part[::-1].copy() for part in reversed(parts)] if downwards else parts

    caller, done, failed = threading.current_thread(), [0.0], threading.Event()

    def run(tasks: Iterator[Array]) -> None:
        process = start_thread()
        for batch in tasks:
            if threading.current_thread() is caller:
                checkpoint()
                progress(min(1.0, sum(done) / total))
            if failed.is_set() or process(batch):
                return failed.set()
            done.append(float(work[batch].sum()))

    low, high = chosen[small[chosen]], chosen[~small[chosen]]
    # A batch may end where the next supernode is in another small subtree.
    roots = np.flatnonzero(small[:-1] & ~small[parent])
    subtrees = batches(low, np.diff(np.searchsorted(roots, low)) > 0)
    phases = (subtrees, thread_count), (batches(high, np.ones(len(high), bool)), 1)
    for tasks, count in reversed(phases) if downwards else phases:
        if tasks:
            threads.share(run, tasks, count)
    return not failed.is_set()


@Kernel
def sum_subtrees(count: int, parent: Indices, sums: Reals) -> None:
    for s in range(count):
        if parent[s] >= 0:
            sums[parent[s]] += sums[s]
