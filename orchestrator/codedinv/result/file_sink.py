"""Streaming a result into a ``.npy`` file, by way of a partial file that a resume can go on with.

Partial format 1 is the ``.npy`` file with two differences. In place of its header stands the line
``codedinv partial result 1 JOB``, so NumPy refuses it. After the data come 16 bytes a panel: its
checksum once it is written. A resume trusts only panels that match theirs, so nothing is flushed
on the way. Last may come 16 bytes for the rank at which the panels were solved, and after
them 1,024 for the warning that came with it, in UTF-8 and padded with zeros.
"""

import io
import os
import re
import shutil
import struct
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import xxhash
from numpy.lib import format as npy

from codedinv.result.findings import Findings
from codedinv.result.locked_file import LockedFile, owner_path
from codedinv_tasks._errors import InputError
from codedinv_tasks._machine import size_text
from codedinv_tasks._work import Work
from codedinv_tasks.solvers.interface import Array, Symmetry
from codedinv_tasks.store.chunks import raw_bytes

_CHECKSUM_BYTES = 16
_READ_BYTES = 2**22
_FINDINGS = struct.Struct("<8sq1024s")
"""`_RANK_MARK` once the rank is settled, the rank or -1 for None, and the warning."""
_RANK_MARK = b"of rank "


def partial_path(out: Path, job_id: str) -> Path:
    return out.with_name(f"{out.name}.{job_id}.partial")


def partial_jobs(out: Path) -> list[str]:
    """List the jobs that have left a partial file for `out`."""
    name = re.compile(rf"{re.escape(out.name)}\.([0-9a-f]{{12}})\.partial")
    with suppress(OSError):
        return sorted(found[1] for found in map(name.fullmatch, os.listdir(out.parent)) if found)
    return []


def partial_files(path: Path) -> list[Path]:
    """List a partial file, and the owner file that stands in for its lock, where they exist."""
    return [file for file in (path, owner_path(path)) if os.path.lexists(file)]


def remove_partial(path: Path) -> None:
    for file in partial_files(path):
        file.unlink(missing_ok=True)


def require_writable(path: Path) -> None:
    folder = path.parent
    if os.path.isdir(path) or not (os.path.isdir(folder) and os.access(folder, os.W_OK | os.X_OK)):
        raise InputError(f"Cannot write {path}. Name a file in a folder that you can write to.")


def require_disk(out: Path, work: Work) -> None:
    require_writable(out)
    size, free = work.count * work.column_bytes, shutil.disk_usage(out.parent).free
    if size > free and size > free + _most_written(out):
        raise InputError(
            f"The result needs {size_text(size)}, but {out.parent} has {size_text(free)} free. "
            "Choose another disk, or ask for part of it with columns=, rows= or the diagonal."
        )


def _most_written(out: Path) -> int:
    """Count the bytes of the fullest partial file, which the job may be about to go on with."""
    with suppress(OSError):
        blocks = (partial_path(out, job).stat().st_blocks for job in partial_jobs(out))
        return 512 * max(blocks, default=0)
    return 0


class FileSink:
    durable = True

    def __init__(
        self,
        work: Work,
        shape: tuple[int, ...],
        edges: tuple[int, ...],
        out: Path,
        job_id: str,
        places: Array | None = None,
    ) -> None:
        self._places = places
        self._work = work
        self._edges = edges
        self._out = out
        self._path = partial_path(out, job_id)
        self._dtype = work.dtype.newbyteorder("<")
        header = io.BytesIO()
        by_columns = len(shape) == 2 and not work.transposed
        description = {"descr": self._dtype.str, "fortran_order": by_columns, "shape": shape}
        npy.write_array_header_1_0(header, description)
        self._header = header.getvalue()
        self._mark = f"codedinv partial result 1 {job_id}\n".encode().ljust(len(self._header))
        self._end = self._offset(work.count)
        self._findings_offset = self._end + _CHECKSUM_BYTES * (len(edges) - 1)
        self._hash = xxhash.xxh3_128()
        with self._writing():
            try:
                self._file = LockedFile(self._path)
            except BlockingIOError:
                raise InputError(
                    f"Another process is still writing job {job_id} to {out}. Wait, or end it."
                ) from None
            self._resumed = self._read(0, len(self._mark)) in (self._mark, self._header)
            self._write(0, self._mark)
            self._file.truncate(self._findings_offset + _FINDINGS.size)
            self.findings = self._read_findings()

    def remove_at_exit(self) -> None:
        """Leave no partial file, since nobody could resume it."""
        weakref.finalize(self, _remove, self._path, os.getpid())

    def recover(self) -> set[int]:
        return set(filter(self._is_whole, range(len(self._edges) - 1))) if self._resumed else set()

    def write(self, first: int, columns: Array) -> None:
        data = raw_bytes(np.ascontiguousarray(columns, self._dtype))
        if first in self._edges:
            self._hash.reset()
        self._hash.update(data)
        with self._writing():
            self._write(self._offset(first), data)

    def seal(self, panel: int, symmetry: Symmetry | None) -> None:
        with self._writing():
            self._write_findings()
            self._write(self._end + _CHECKSUM_BYTES * panel, self._hash.digest())

    def finish(self) -> Array:
        with self._writing(), self._file:
            if self._places is not None:
                self._reorder(self._places)
            os.fsync(self._file.fileno())
            try:
                self._write(0, self._header)
                os.fsync(self._file.fileno())
                self._path.replace(self._out)
            except OSError:
                self._write(0, self._mark)
                raise
            self._file.truncate(self._end)
        result: Array = np.load(self._out, mmap_mode="r" if self._end > len(self._header) else None)
        return result

    def abandon(self, *, keep: bool) -> None:
        self._file.close()
        if not keep:
            self._path.unlink(missing_ok=True)

    def _read_findings(self) -> Findings:
        mark, rank, warning = _FINDINGS.unpack(self._read(self._findings_offset, _FINDINGS.size))
        found = Findings(self._work)
        found.is_rank_settled = mark == _RANK_MARK
        found.rank = rank if found.is_rank_settled and rank >= 0 else None
        found.warning = warning.rstrip(b"\0").decode(errors="replace") or None
        return found

    def _write_findings(self) -> None:
        found = self.findings
        mark, warning = _RANK_MARK if found.is_rank_settled else b"", found.warning or ""
        rank = -1 if found.rank is None else found.rank
        self._write(self._findings_offset, _FINDINGS.pack(mark, rank, warning.encode()))

    def _reorder(self, places: Array) -> None:
        """Move the values to their places. If that is cut short, a resume solves them again."""
        self._file.seek(self._offset(0))
        values = np.empty(len(places), self._dtype)
        values[places] = np.fromfile(self._file, self._dtype, len(places))
        self._write(self._offset(0), raw_bytes(values))

    def _is_whole(self, panel: int) -> bool:
        recorded = self._read(self._end + _CHECKSUM_BYTES * panel, _CHECKSUM_BYTES)
        if not any(recorded):
            return False
        found = xxhash.xxh3_128()
        start, stop = map(self._offset, self._edges[panel : panel + 2])
        for offset in range(start, stop, _READ_BYTES):
            found.update(self._read(offset, min(_READ_BYTES, stop - offset)))
        return found.digest() == recorded

    def _offset(self, column: int) -> int:
        return len(self._header) + column * self._work.column_bytes

    def _read(self, offset: int, size: int) -> bytes:
        return os.pread(self._file.fileno(), size, offset)

    def _write(self, offset: int, data: bytes | memoryview) -> None:
        written = 0
        while written < len(data):
            written += os.pwrite(self._file.fileno(), memoryview(data)[written:], offset + written)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OutputError(
                f"Cannot write {self._path} ({error.strerror}). Free some space or mend its folder."
            ) from error


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:
        remove_partial(path)


class OutputError(InputError):
    """The disk failed the job. What was written before is kept."""
