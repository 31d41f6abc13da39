"""Bulk data as files in a folder that every process can see.

Piece format 1 is the piece's bytes, then ``codedinv piece 1`` and the lifetime in seconds as a
little-endian double. The lifetime runs from the file's last change, by the file server's clock.
Nothing is flushed: a file that a crash has spoilt fails its checksum, like any other damage.
"""

import contextlib
import errno
import math
import os
import re
import secrets
import stat
import struct
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import xxhash

from codedinv_tasks import _machine
from codedinv_tasks._errors import ClusterError
from codedinv_tasks._timings import Timings
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store.chunks import CHUNK_BYTES, raw_bytes
from codedinv_tasks.store.data.interface import RENEWALS, DataStore, Memory
from codedinv_tasks.store.data.spare_files import SpareFiles
from codedinv_tasks.store.errors import StoreFull, StoreUnavailable

_NAME = re.compile(r"codedinv(:[0-9a-z_-]+)+", re.ASCII)
_FILE = re.compile(r"codedinv(\.[0-9a-z_-]+)+\.(piece|unfinished)", re.ASCII)
_MARK_FILE = "codedinv.folder"
_MARK = re.compile(r"codedinv data folder 1 ([0-9a-f]{16})\n")
_MAGIC = b"codedinv piece 1"
_TRAILER = struct.Struct("<16sd")
_OPEN = os.O_NOFOLLOW | os.O_NONBLOCK
_CACHED_BYTES = 2**20
"""So much is read at a time, and is still in the cache when the checksum takes it."""
_MOST_RESERVE = 2**30
_RECOUNT_SECONDS = 60.0
_UNSEEN = (errno.ENOENT, errno.ESTALE, errno.ELOOP, errno.EISDIR)


@dataclass(frozen=True)
class Folder:
    path: str
    limit: int | None = None
    """The most bytes that its pieces may take, as under a quota."""
    group: bool = False
    """Whether the folder's group may read and write the files."""
    wait: float | None = None
    """The seconds that a file from another host may take to appear."""
    reuse: bool = False
    """Whether to write over the files of deleted pieces, which suits only a local folder."""


class FolderData(DataStore):
    def __init__(self, url: str, folder: Folder, timings: Timings) -> None:
        super().__init__(timings.keep)
        self.url = url
        self.remedy = "Raise max in the data URL" if folder.limit else "Free some space there"
        self.is_local = folder.reuse
        self._folder = folder
        self._wait = timings.silence / 2 if folder.wait is None else folder.wait
        self._mark = secrets.token_hex(8)
        self._spares = SpareFiles(folder.path) if folder.reuse else None
        self._used, self._counted, self._counting = 0, -math.inf, 0.0
        self._free = 0
        """What the disk had free at the last count."""
        self._next_sweep = 0.0

    def __str__(self) -> str:
        return f"the data folder {self._folder.path}"

    def put(self, name: str, piece: memoryview) -> None:
        path = self._path(name)
        if path is None:
            raise ValueError(f"{name!r} is not the name of a piece")
        with self._translating(), self._unfinished(piece, self._trailer()) as written:
            os.rename(written, path)
        self._used += piece.nbytes + _TRAILER.size

    def read_into(
        self, name: str, target: Array, checksum: bytes, offset: int | None = None
    ) -> bool:
        path, buffer = self._path(name), raw_bytes(target)
        if path is None:
            return False
        with self._translating():
            if _read(path, buffer, offset or 0) == checksum:
                return True
            # This host may remember that the file was not there, or an older file of that name.
            deadline, pause = time.monotonic() + self._wait, 0.002
            while True:
                self._revalidate()
                found = _read(path, buffer, offset or 0)
                if found is not None or time.monotonic() >= deadline:
                    return found == checksum
                time.sleep(pause := min(2 * pause, 0.1))

    def delete(self, names: Iterable[str]) -> None:
        self._remove(filter(None, map(self._path, names)))

    def renew(self, names: Sequence[str]) -> list[str]:
        with self._translating():
            self._revalidate()
            return [name for name in names if not self._renew(self._path(name))]

    def memory(self) -> Memory:
        with self._translating():
            self._make_folder()
            disk, began = os.statvfs(self._folder.path), time.monotonic()
            free = disk.f_bavail * disk.f_frsize
            # Counting takes a file server's time, and matters only when room may be short.
            room = min(free, (self._folder.limit or 2**63) - self._used)
            ample = room > 4 * max(_MOST_RESERVE, self._used, 2 * abs(free - self._free))
            if began - self._counted >= max(50 * self._counting, ample * _RECOUNT_SECONDS):
                self._used = sum(status.st_size for _, status in self._statuses())
                self._counted, self._counting, self._free = began, time.monotonic() - began, free
        used = max(0, self._used)
        return Memory(used, min(used + free, self._folder.limit or 2**63), True, _MOST_RESERVE)

    def expect(self, size: int) -> None:
        """Get the pages of spare files now, if there is time and plenty of room for that."""
        if (
            self._spares
            and _machine.has_idled()
            and self.memory().takes_input(size + _MOST_RESERVE)
        ):
            with contextlib.suppress(OSError):  # Whoever writes will meet the trouble, and tell.
                for slot in self._spares.vacancies(size):
                    with self._unfinished(bytes(CHUNK_BYTES), reuse=False) as written:
                        os.rename(written, slot)

    def purge(self, prefix: str) -> None:
        start = prefix.replace(":", ".")
        with self._translating():
            self._remove([entry.path for entry in self._entries() if entry.name.startswith(start)])

    def _path(self, name: str) -> str | None:
        """Map a name, which may have come from Redis, to a file of ours in this folder."""
        if len(name) > 200 or not _NAME.fullmatch(name):
            return None
        return os.path.join(self._folder.path, f"{name.replace(':', '.')}.piece")

    def _trailer(self) -> bytes:
        return _TRAILER.pack(_MAGIC, self.lifetime)

    @contextlib.contextmanager
    def _unfinished(self, *parts: bytes | memoryview, reuse: bool = True) -> Iterator[str]:
        """Write a file under a name that no reader looks for, and remove it after a failure."""
        path = os.path.join(self._folder.path, f"codedinv.{secrets.token_hex(8)}.unfinished")
        size = sum(map(len, parts))
        reused = reuse and self._spares is not None and self._spares.take(path, size)
        flags = os.O_WRONLY | (_OPEN if reused else os.O_CREAT | os.O_EXCL)
        try:
            file = os.open(path, flags, 0o600)
        except FileNotFoundError:
            self._make_folder()
            file = os.open(path, flags, 0o600)
        try:
            try:
                if self._folder.group:
                    os.fchmod(file, 0o660)
                written = os.writev(file, parts)
                for part in (memoryview(part) for part in parts):
                    while written < len(part):
                        written += os.write(file, part[written:])
                    written -= len(part)
                if reused:
                    os.ftruncate(file, size)
            finally:
                os.close(file)  # NFS sends the data now, and reports a full disk now.
            yield path
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(path)
            raise

    def _make_folder(self) -> None:
        if not os.path.isdir(self._folder.path):
            os.makedirs(self._folder.path, 0o700, exist_ok=True)
            if self._folder.group:
                os.chmod(self._folder.path, 0o2770)

    def _renew(self, path: str | None) -> bool:
        with _opened(path, os.O_RDWR) as file:
            if file is None or _lifetime(file) is None:
                return False
            os.pwrite(file, self._trailer(), os.fstat(file).st_size - _TRAILER.size)
            return True

    def _remove(self, paths: Iterable[str]) -> None:
        with self._translating():
            for path in paths:
                with _if_seen():
                    if stat.S_ISREG((status := os.lstat(path)).st_mode):
                        if not (self._spares and self._spares.keep(path)):
                            os.unlink(path)
                        self._used -= status.st_size

    def _revalidate(self) -> None:
        """Open the folder, upon which an NFS client asks its server whether that has changed."""
        with _if_seen():
            os.close(os.open(self._folder.path, os.O_RDONLY | os.O_DIRECTORY))

    def _entries(self) -> list[os.DirEntry[str]]:
        self._make_folder()
        with os.scandir(self._folder.path) as entries:
            return [
                entry
                for entry in entries
                if _FILE.fullmatch(entry.name) and entry.is_file(follow_symlinks=False)
            ]

    def _statuses(self) -> Iterator[tuple[str, os.stat_result]]:
        for entry in self._entries():
            with _if_seen():
                yield entry.path, entry.stat(follow_symlinks=False)

    def _read_marks(self) -> tuple[str, ...]:
        """Read the folder's mark, and now and then remove what has expired."""
        with self._translating():
            self._mark_folder()
            if time.monotonic() >= self._next_sweep:
                self._next_sweep = time.monotonic() + self.keep / RENEWALS
                self._sweep()
        return (self._mark,)

    def _mark_folder(self) -> None:
        """The first to come marks the folder. One that was emptied gets its old mark again."""
        path = os.path.join(self._folder.path, _MARK_FILE)
        if not os.path.lexists(path):
            with self._unfinished(f"codedinv data folder 1 {self._mark}\n".encode()) as written:
                try:
                    os.link(written, path)
                except FileExistsError:
                    pass
                except OSError:  # Some file systems have no links.
                    os.rename(written, path)
                with _if_seen():
                    os.unlink(written)
        with open(path, errors="replace") as file:
            found = _MARK.fullmatch(file.read(100))
        if not found:
            raise ClusterError(
                f"{path} is damaged, or from a later codedinv. Remove it, or choose another folder."
            )
        self._mark = found[1]

    def _sweep(self) -> None:
        try:
            with self._unfinished(b"") as probe:
                now = os.stat(probe).st_mtime
                os.unlink(probe)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            os.utime(mark := os.path.join(self._folder.path, _MARK_FILE))
            now = os.stat(mark).st_mtime
        for path, status in self._statuses():
            age = now - status.st_mtime
            if age > self.lifetime:
                # Another user's files are that user's to remove.
                with contextlib.suppress(PermissionError), _opened(path, os.O_RDONLY) as file:
                    lifetime = None if file is None else _lifetime(file)
                    if path.endswith(".unfinished") or (lifetime is not None and age > lifetime):
                        with _if_seen():
                            os.unlink(path)

    @contextlib.contextmanager
    def _translating(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            where = f"The data folder {self._folder.path}"
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise StoreFull(
                    f"{where} is full ({error.strerror}). Free some space there, or let other jobs "
                    "finish."
                ) from error
            if error.errno in (errno.EACCES, errno.EPERM):
                raise ClusterError(
                    f"{where} cannot be used ({error.strerror}). Its files are private: run every "
                    "process as one user, or give them one group and add ?share=group to the "
                    "data URL."
                ) from error
            lasting = (errno.EROFS, errno.ENOTDIR, errno.EEXIST, errno.ENAMETOOLONG)
            raise (ClusterError if error.errno in lasting else StoreUnavailable)(
                f"{where} cannot be used ({error.strerror}). Check the data URL, and that its file "
                "system is mounted."
            ) from error


@contextlib.contextmanager
def _if_seen() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSEEN:
            raise


@contextlib.contextmanager
def _opened(path: str | None, mode: int) -> Iterator[int | None]:
    file = None
    with _if_seen():
        file = None if path is None else os.open(path, mode | _OPEN)
    try:
        yield file
    finally:
        if file is not None:
            os.close(file)


def _read(path: str, buffer: memoryview, offset: int) -> bytes | None:
    """Fill `buffer`, and return the checksum of what was read, or None if there is no file."""
    with _if_seen(), _opened(path, os.O_RDONLY) as file:
        if file is not None:
            digest, done = xxhash.xxh3_128(), 0
            while count := os.preadv(file, [buffer[done : done + _CACHED_BYTES]], offset + done):
                digest.update(buffer[done : done + count])
                done += count
            return digest.digest() if done == len(buffer) else b""
    return None


def _lifetime(file: int) -> float | None:
    """Read a piece's lifetime. A file that is not a whole piece has none."""
    trailer = os.pread(file, _TRAILER.size, max(0, os.fstat(file).st_size - _TRAILER.size))
    if len(trailer) < _TRAILER.size or not trailer.startswith(_MAGIC):
        return None
    return float(_TRAILER.unpack(trailer)[1])
