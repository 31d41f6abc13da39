"""Matrices in the data store: raw chunks with checksums, keyed by content."""

import bisect
import contextlib
import functools
from collections.abc import Collection, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Literal

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks import _machine
from codedinv_tasks._errors import ClusterError, InputError
from codedinv_tasks._machine import size_text
from codedinv_tasks.solvers.interface import Array, Checkpoint, Matrix
from codedinv_tasks.solvers.primitives.layout import natural_layout
from codedinv_tasks.store import broadcast, codec, keys
from codedinv_tasks.store.caches import Caches
from codedinv_tasks.store.chunks import CHUNK_BYTES, flat_range, raw_bytes, side_by_side
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.errors import StoreFull
from codedinv_tasks.store.records import MatrixHeader

SPARE_MATRICES = 4
"""How many matrices stay after their last job, so that the next need not upload them."""

_HELD_BYTES = 32 * 2**20
"""Up to this size, a resume keeps a copy of an input, in case the store loses it."""
_MOST_THREADS = 4


class InputLost(ClusterError):
    """A chunk of a matrix is missing or fails its checksum."""


class NoRoom(ClusterError):
    """The data store cannot take what a job would put in it."""


class Upload:
    """A matrix of the user's, cut into chunks without being copied whole.

    A dense one is stored by its *lines*: columns if the `layout` is F, rows if it is C. The default
    follows its memory, which costs no transposing. Chunks end at every multiple of `group` lines,
    so that `fetch_lines` reads nothing twice. `data_url` is the `DataStore.url` that it is for.
    """

    def __init__(
        self,
        matrix: Matrix,
        *,
        layout: Literal["C", "F"] | None = None,
        group: int = 0,
        data_url: str = "",
    ) -> None:
        stored: Literal["C", "F", "csc"]
        if not isinstance(matrix, np.ndarray):
            stored, group = "csc", 0
            parts = [part[:, None] for part in (matrix.data, matrix.indices, matrix.indptr)]
        else:
            stored = layout or natural_layout(matrix)
            parts = [matrix.T if stored == "F" else matrix]
        self._parts: list[Array] | None = parts
        self.header = MatrixHeader(
            digest="",
            shape=(int(matrix.shape[0]), int(matrix.shape[1])),
            layout=stored,
            parts=tuple((part.dtype.str, part.size) for part in parts),
            checksums=(),
            nbytes=sum(part.nbytes for part in parts),
            group=group,
        )
        self._cuts = _cuts(self.header)
        self._unwritten: set[int] = set()
        indices = range(len(self._cuts))
        threads = min(_MOST_THREADS, _machine.cores(), self.header.nbytes // (2 * CHUNK_BYTES))
        checksums = side_by_side(lambda index: codec.checksum(self._chunk(index)), indices, threads)
        header = replace(self.header, checksums=tuple(checksums))
        self.header = replace(header, digest=_digest(header, data_url))

    @classmethod
    def of_stored(cls, store: Store, header: MatrixHeader) -> "Upload":
        """Stand in for the upload of another process, with a copy in case the store loses it.

        A store of its own is for matrices that may not fit here, so only a small one is copied.
        """
        upload = cls.__new__(cls)
        upload.header, upload._cuts, upload._parts = header, _cuts(header), None
        room = 0 if store.data.url else _machine.free_memory() // 4
        if header.nbytes <= max(_HELD_BYTES, room):
            try:
                upload._parts = [part[:, None] for part in _fetch_parts(store, header)]
            except InputLost as error:
                raise _no_copy(error) from error
        return upload

    def equals(self, stored: MatrixHeader) -> bool:
        """Say whether a stored matrix has the same entries, cut the same way."""
        return replace(stored, digest=self.header.digest) == self.header

    def adopt_digest(self, store: Store) -> None:
        """Take the digest under which the data store has this matrix and its factors, if it does.

        A new digest depends on the text of the data URL, and one store may be reached by several.
        """
        marks = _marks(store)
        for packed in store.script("stored", len(self._cuts), marks) if marks else ():
            with contextlib.suppress(codec.FormatError):
                if self.equals(stored := codec.decode(MatrixHeader, packed)):
                    self.header = stored
                    return

    @property
    def lines_stored(self) -> int:
        """How many of a dense matrix's first lines are in the store. Any thread may ask."""
        first = min(self._unwritten.copy(), default=None)
        entries = self.header.parts[0][1] if first is None else self._cuts[first][1]
        return entries // self.header.line_length

    def hold(self, store: Store, job_id: str) -> int:
        """Hold the matrix for a job. Find the chunks that the store lacks, and count the bytes."""
        missing = hold(store, self.header, job_id)
        if missing and self._parts is None:
            raise _no_copy(_lost(store, missing[0]))
        self._unwritten = set(missing)
        sizes = [np.dtype(name).itemsize for name, _ in self.header.parts]
        cuts = (self._cuts[index] for index in missing)
        return sum((stop - start) * sizes[part] for part, start, stop in cuts)

    def write(self, store: Store, *, verify: bool, check: Checkpoint) -> None:
        """Write in order what `hold` found missing. With `verify`, see that nothing has changed."""

        def write_one(index: int) -> None:
            check()
            chunk = self._chunk(index)
            if verify and codec.checksum(chunk) != self.header.checksums[index]:
                raise InputError(
                    "The matrix must be uploaded again, but was changed after it was submitted. "
                    "Leave it alone until the job is done, or submit a copy."
                )
            store.data.put(keys.matrix_chunk(self.header.digest, index), chunk)
            self._unwritten.discard(index)

        # One server takes one value at a time, and keeps a buffer for each connection.
        threads = min(_MOST_THREADS, self.header.nbytes // CHUNK_BYTES) if store.data.url else 1
        try:
            side_by_side(write_one, sorted(self._unwritten), threads)
        except StoreFull:
            # A quota does not show beforehand. Spare matrices may be what fills it.
            evict(store, spare=0)
            side_by_side(write_one, sorted(self._unwritten), threads)

    def _chunk(self, index: int) -> memoryview:
        assert self._parts is not None
        part, start, stop = self._cuts[index]
        return raw_bytes(flat_range(self._parts[part], start, stop))


def reserve(
    store: Store, uploads: Sequence[Upload], job_id: str, panel: int = 0, further: int = 0
) -> None:
    """Hold a job's matrices, so that they can be written.

    Raises
    ------
    NoRoom
        Unless the store can take them, `further` bytes of factors, and a `panel` of the result.
    """
    size = sum(upload.hold(store, job_id) for upload in uploads)
    if not ((size or further) and _shortage(store, size, further, panel)):
        return
    evict(store, spare=0)
    if shortage := _shortage(store, size, further, panel):
        elsewhere = "name another store" if store.data.url else "keep the data elsewhere"
        raise NoRoom(
            f"{shortage} {store.data.remedy}, let other jobs finish, {elsewhere} with --data-url, "
            "or pass workers=0."
        )


def hold(store: Store, header: MatrixHeader, job_id: str, *, pieces: bool = True) -> list[int]:
    """Renew a matrix in the name of a job, and list the chunks that are missing.

    Without `pieces`, only the broker's keys are renewed.
    """
    count = len(header.checksums)
    arguments = (header.digest, job_id, codec.encode(header), count, store.data.url, int(pieces))
    reply = store.script("hold", *arguments, _marks(store))
    attached = [name.decode(errors="replace") for name in reply]
    if not pieces:
        return []
    names = [keys.matrix_chunk(header.digest, index) for index in range(count)]
    missing = set(store.data.renew([*names, *attached]))
    return [index for index, name in enumerate(names) if name in missing]


def attach(
    store: Store, digest: str, pieces: Collection[str] = (), broker_keys: Collection[str] = ()
) -> None:
    """Have further pieces and keys renewed and evicted with a matrix. Do so before writing them."""
    store.script("attach", digest, "SADD", len(pieces), *pieces, *broker_keys)


def detach(store: Store, digest: str, pieces: Collection[str]) -> None:
    """Delete pieces that were attached to a matrix."""
    store.data.delete(pieces)
    store.script("attach", digest, "SREM", len(pieces), *pieces)


def evict(store: Store, spare: int = SPARE_MATRICES) -> None:
    garbage = store.script("evict", spare, store.data.url, _marks(store))
    store.data.delete([name.decode(errors="replace") for name in garbage])


def fetch(store: Store, header: MatrixHeader, caches: Caches | None = None) -> Matrix:
    """Download a whole matrix, in the type that the user gave it."""
    parts = _fetch_parts(store, header, caches)
    if header.layout == "csc":
        return csc_array(tuple(parts), shape=header.shape)
    return parts[0].reshape(header.shape, order=header.layout)


def fetch_lines(
    store: Store, header: MatrixHeader, start: int, stop: int, out: Array | None = None
) -> Array:
    """Download some lines of a dense matrix, as the rows of a C-contiguous array.

    `out` may be of a wider type than the matrix.
    """
    shape = (stop - start, header.line_length)
    if out is None:
        out = np.empty(shape, header.parts[0][0])
    elif out.shape != shape or not out.flags.c_contiguous:
        raise ValueError(f"out must be C-contiguous, with shape {shape}")
    _fetch_into(store, header, 0, start * shape[1], out.reshape(-1))
    return out


def fetch_columns(store: Store, header: MatrixHeader, start: int, stop: int) -> Array:
    """Download some columns of a dense matrix whose layout is F."""
    return fetch_lines(store, header, start, stop).T


def _fetch_parts(store: Store, header: MatrixHeader, caches: Caches | None = None) -> list[Array]:
    parts, cuts = [np.empty(length, dtype) for dtype, length in header.parts], _cuts(header)
    targets = [parts[part][start:stop] for part, start, stop in cuts]

    def read(index: int) -> None:
        _fetch_into(store, header, *cuts[index][:2], targets[index])

    if caches and header.nbytes > CHUNK_BYTES and caches.of_others():
        broadcast.read_together(store, caches, header, targets, read)
    else:
        for index in range(len(cuts)):
            read(index)
    return parts


def _fetch_into(store: Store, header: MatrixHeader, part: int, start: int, flat: Array) -> None:
    cuts, stop, dtype = _cuts(header), start + len(flat), np.dtype(header.parts[part][0])
    if stop > header.parts[part][1] or start < 0:
        raise ValueError("the matrix has no such entries")
    index = bisect.bisect_left(cuts, (part, start + 1)) - 1
    while start < stop:
        _, first, last = cuts[index]
        target, flat = np.split(flat, [min(last, stop) - start])
        direct = len(target) == last - first and target.dtype == dtype
        chunk = target if direct else np.empty(last - first, dtype)
        name = keys.matrix_chunk(header.digest, index)
        if not store.data.read_into(name, chunk, header.checksums[index]):
            store.data.delete([name])  # so that the next upload replaces it
            raise _lost(store, index)
        store.usage.count("from_store", chunk.nbytes)
        if not direct:
            target[:] = chunk[start - first : start - first + len(target)]
        start, index = last, index + 1


def _cuts(header: MatrixHeader) -> tuple[tuple[int, int, int], ...]:
    """List each chunk's part, and the range of that part's entries that it holds."""
    return _cut_parts(header.parts, header.group * header.line_length)


@functools.lru_cache(8)
def _cut_parts(parts: tuple[tuple[str, int], ...], run: int) -> tuple[tuple[int, int, int], ...]:
    cuts = []
    for part, (dtype, length) in enumerate(parts):
        step = CHUNK_BYTES // np.dtype(dtype).itemsize
        for first in range(0, length, run or length or 1):
            last = min(first + (run or length), length)
            cuts += [(part, start, min(start + step, last)) for start in range(first, last, step)]
    return tuple(cuts)


def _digest(header: MatrixHeader, data_url: str) -> str:
    """Name a matrix. In another store it has another name, so that the broker keeps them apart."""
    fields = {name: value for name, value in vars(header).items() if name != "group" or value}
    return codec.checksum(codec.encode(SimpleNamespace(**fields)) + data_url.encode()).hex()


def _marks(store: Store) -> str:
    return " ".join(store.data.marks())


def _lost(store: Store, index: int) -> InputLost:
    return InputLost(f"Chunk {index} of a matrix in {store.data} is missing or corrupt.")


def _no_copy(error: InputLost) -> ClusterError:
    return ClusterError(f"{error} Only its owner had a copy, so submit it again.")


def _shortage(store: Store, size: int, further: int, panel: int) -> str | None:
    data, memory = store.data, store.data.memory()
    if memory is None:
        return None
    buffer = min(size, CHUNK_BYTES)  # Redis keeps one for the connection that uploads.
    usage = f"it uses {size_text(memory.used)} of {size_text(memory.limit)}"
    if size + further and not memory.takes_input(size + further + buffer):
        parts = f" ({size_text(size)} of input and {size_text(further)} of factors)"
        return (
            f"The {'job' if further else 'upload'} needs {size_text(size + further)}"
            f"{parts if further else ''} in {data}, which has room for "
            f"{size_text(max(0, memory.input_limit - memory.used - buffer))}: {usage}, and "
            f"{size_text(memory.reserve)} is kept for results."
        )
    if panel > memory.panel_limit - size - further:
        return (
            f"One panel of the result needs {size_text(panel)} in {data}, beside "
            f"{size_text(size + further)} for the rest of the job: {usage}."
        )
    return None
