"""Reading a matrix that every worker needs whole, so that the store sends it only about once.

Each reader claims the next chunk that nobody has claimed, reads it from the store and leaves it in
a cache. When none is left, it gathers the others' chunks from their caches. A quick worker thus
takes more chunks than a slow one, and nobody waits for a worker that has not begun.
"""

import itertools
from collections.abc import Callable, Sequence

from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store import keys
from codedinv_tasks.store.caches import Caches, Slice
from codedinv_tasks.store.chunks import raw_bytes
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.records import MatrixHeader


def read_together(
    store: Store,
    caches: Caches,
    header: MatrixHeader,
    chunks: Sequence[Array],
    read: Callable[[int], None],
) -> None:
    """Fill all the `chunks` of a matrix. `read` fills the one of a given index from the store."""

    def held(index: int, holder: str) -> Slice:
        name = keys.matrix_chunk(header.digest, index)
        return Slice(holder, name, 0, raw_bytes(chunks[index]), header.checksums[index])

    # The broker keeps a list with each claimed chunk's holder, until a while after the last claim.
    claims, lifetime = f"{keys.MATRIX}{header.digest}:holders", round(1000 * store.timings.patience)
    usable, unread = caches.usable(), set(range(len(chunks)))
    for holder in itertools.cycle([caches.worker] if caches.worker in usable else usable):
        with store.client() as client:
            claimed, _ = client.pipeline().rpush(claims, holder).pexpire(claims, lifetime).execute()
        if claimed > len(chunks):
            break
        read(claimed - 1)
        unread.discard(claimed - 1)
        caches.put([held(claimed - 1, holder)])
    with store.client() as client:
        holders = dict(enumerate(map(bytes.decode, client.lrange(claims, 0, len(chunks)))))
    indices = {held(index, holders.get(index, "")): index for index in sorted(unread)}
    missing = caches.get(list(indices))
    while missing:
        read(indices[missing.pop()])
        # The last few were probably still on their way from the store to their holders.
        missing = caches.get(missing) if len(missing) < len(usable) else missing
