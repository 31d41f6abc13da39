"""Matrices in Redis: raw chunks with checksums, keyed by content."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.sparse import csc_array

from codedinv_tasks._errors import ClusterError, InputError
from codedinv_tasks._machine import size_text
from codedinv_tasks.solvers.interface import Array, Checkpoint, Matrix
from codedinv_tasks.store import codec, keys
from codedinv_tasks.store.chunks import CHUNK_BYTES, raw_bytes, read_into
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.records import MatrixHeader

SPARE_MATRICES = 4
"""How many matrices stay after their last job, so that the next need not upload them."""


class InputLost(ClusterError):
    """A chunk of a matrix is missing or fails its checksum."""


class Upload:
    """A matrix of the user's, cut into chunks without being copied whole."""

    def __init__(self, matrix: Matrix, *, by_columns: bool = False) -> None:
        layout: Literal["C", "F", "csc"]
        if not isinstance(matrix, np.ndarray):
            layout = "csc"
            parts = [part[:, None] for part in (matrix.data, matrix.indices, matrix.indptr)]
        elif by_columns or abs(matrix.strides[0]) < abs(matrix.strides[1]):
            layout, parts = "F", [matrix.T]
        else:
            layout, parts = "C", [matrix]
        self._parts: list[Array] = parts
        header = MatrixHeader(
            digest="",
            shape=(int(matrix.shape[0]), int(matrix.shape[1])),
            layout=layout,
            parts=tuple((part.dtype.str, part.size) for part in parts),
            checksums=(),
            nbytes=sum(part.nbytes for part in parts),
        )
        self._cuts = list(_cuts(header))
        checksums = (codec.checksum(self._chunk(index)) for index in range(len(self._cuts)))
        header = replace(header, checksums=tuple(checksums))
        self.header = replace(header, digest=codec.checksum(codec.encode(header)).hex())

    @classmethod
    def of_stored(cls, store: Store, header: MatrixHeader) -> "Upload":
        """Download a matrix so that it can be uploaded again, chunk for chunk."""
        try:
            parts = _fetch_parts(store, header)
        except InputLost as error:
            raise ClusterError(f"{error} Only its owner had a copy, so submit it again.") from error
        upload = cls.__new__(cls)
        upload.header, upload._cuts = header, list(_cuts(header))
        upload._parts = [part[:, None] for part in parts]
        return upload

    def send(self, store: Store, job_id: str, *, verify: bool, check: Checkpoint) -> None:
        """Upload the chunks that Redis lacks. With `verify`, see that the matrix is as it was."""
        missing = hold(store, self.header, job_id)
        if missing:
            _make_room(store, sum(self._chunk_size(index) for index in missing))
        for index in missing:
            check()
            chunk = self._chunk(index)
            if verify and codec.checksum(chunk) != self.header.checksums[index]:
                raise InputError(
                    "The matrix must be uploaded again, but was changed after it was submitted. "
                    "Leave it alone until the job is done, or submit a copy."
                )
            with store.client() as client:
                key = keys.matrix_chunk(self.header.digest, index)
                client.set(key, chunk, px=round(1000 * store.timings.keep))

    def _chunk_size(self, index: int) -> int:
        part, start, stop = self._cuts[index]
        return (stop - start) * self._parts[part].itemsize

    def _chunk(self, index: int) -> memoryview:
        part, start, stop = self._cuts[index]
        array = self._parts[part]
        length = array.shape[1]
        first = start // length
        flat = np.ascontiguousarray(array[first : -(-stop // length)]).reshape(-1)
        return raw_bytes(flat[start - first * length : stop - first * length])


def hold(store: Store, header: MatrixHeader, job_id: str) -> list[int]:
    """Renew a matrix in the name of a job, and list the chunks that are missing."""
    arguments = (header.digest, job_id, codec.encode(header), len(header.checksums))
    return list(store.script("hold", *arguments))


def evict(store: Store, spare: int = SPARE_MATRICES) -> None:
    store.script("evict", spare)


def fetch(store: Store, header: MatrixHeader) -> Matrix:
    """Download a whole matrix, in the type that the user gave it."""
    parts = _fetch_parts(store, header)
    if header.layout == "csc":
        return csc_array(tuple(parts), shape=header.shape)
    return parts[0].reshape(header.shape, order=header.layout)


def fetch_columns(store: Store, header: MatrixHeader, start: int, stop: int) -> Array:
    """Download some columns of a dense matrix that was uploaded by columns."""
    rows = header.shape[0]
    return _fetch_part(store, header, 0, start * rows, stop * rows).reshape((rows, -1), order="F")


def _fetch_parts(store: Store, header: MatrixHeader) -> list[Array]:
    return [_fetch_part(store, header, part, 0, n) for part, (_, n) in enumerate(header.parts)]


def _fetch_part(store: Store, header: MatrixHeader, part: int, start: int, stop: int) -> Array:
    flat = np.empty(stop - start, header.parts[part][0])
    for index, (owner, first, last) in enumerate(_cuts(header)):
        low, high = max(first, start), min(last, stop)
        if owner != part or low >= high:
            continue
        key = keys.matrix_chunk(header.digest, index)
        inside = (low, high) == (first, last)
        chunk = flat[low - start : high - start] if inside else np.empty(last - first, flat.dtype)
        if not read_into(store, key, chunk, header.checksums[index]):
            with store.client() as client:
                client.delete(key)  # so that the next upload replaces it
            raise InputLost(f"Chunk {index} of a matrix in Redis is missing or corrupt.")
        if not inside:
            flat[low - start : high - start] = chunk[low - first : high - first]
    return flat


def _cuts(header: MatrixHeader) -> Iterator[tuple[int, int, int]]:
    """Yield each chunk's part, and the range of that part's entries that it holds."""
    for part, (dtype, length) in enumerate(header.parts):
        step = CHUNK_BYTES // np.dtype(dtype).itemsize
        for start in range(0, length, step):
            yield part, start, min(start + step, length)


def _make_room(store: Store, size: int) -> None:
    # Redis keeps a buffer of one chunk for the connection that uploads.
    buffer = min(size, CHUNK_BYTES)
    memory = store.memory()
    if memory and not memory.takes_input(size + buffer):
        evict(store, spare=0)
        memory = store.memory()
    if memory and not memory.takes_input(size + buffer):
        raise ClusterError(
            f"The upload needs {size_text(size)} in Redis, which has room for "
            f"{size_text(max(0, memory.input_limit - memory.used - buffer))}: it uses "
            f"{size_text(memory.used)} of {size_text(memory.limit)}, and a quarter is kept for "
            "results. Raise its maxmemory, let other jobs finish, or pass workers=0."
        )
