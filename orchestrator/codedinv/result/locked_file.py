"""A file that one process at a time may write, even where the file system has no locks.

The lock is ``flock``'s. Where that fails, as on some NFS, Lustre and DVS mounts, an *owner file*
named ``NAME.owner`` stands in for it. That holds the host and ID of the process, which touches it
every second. An owner file is stale once its process is gone or, if that is on another host, once
it has missed ten touches.
"""

import contextlib
import fcntl
import io
import os
import re
import socket
import threading
import time
from pathlib import Path

import psutil

_TOUCH_SECONDS = 1.0
_STALE_TOUCHES = 10


class LockedFile(io.FileIO):
    """Opens a file to read and write, and makes it if it is missing. Closing it unlocks it.

    Raises
    ------
    BlockingIOError
        If another process has it.
    """

    def __init__(self, path: Path) -> None:
        self._owner_file: Path | None = None
        super().__init__(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b")
        try:
            self._lock(owner_path(path))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        super().close()
        owner_file, self._owner_file = self._owner_file, None
        if owner_file:
            with contextlib.suppress(OSError):
                owner_file.unlink()

    def _lock(self, owner_file: Path) -> None:
        # Locks may have failed for another process, though they work for this one.
        if os.path.lexists(owner_file):
            _remove_if_stale(owner_file)
        try:
            fcntl.flock(self, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise
        except OSError:
            try:
                with owner_file.open("x") as note:
                    note.write(_describe(os.getpid()))
            except FileExistsError:
                raise BlockingIOError from None
            self._owner_file = owner_file
            threading.Thread(target=self._touch, name="codedinv-lock", daemon=True).start()

    def _touch(self) -> None:
        while owner_file := self._owner_file:
            with contextlib.suppress(OSError):
                os.utime(owner_file)
            time.sleep(_TOUCH_SECONDS)


def owner_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.owner")


def _remove_if_stale(owner_file: Path) -> None:
    """Raise `BlockingIOError` if the owner is alive. No two hosts' clocks are compared."""
    with contextlib.suppress(FileNotFoundError):
        first = _read(owner_file)
        if found := re.fullmatch(rf"{re.escape(socket.gethostname())} (\d{{1,9}}) .*", first[0]):
            if first[0] == _describe(int(found[1])):
                raise BlockingIOError
        else:
            for _ in range(_STALE_TOUCHES):
                time.sleep(_TOUCH_SECONDS)
                if _read(owner_file) != first:
                    raise BlockingIOError
        owner_file.unlink()


def _describe(pid: int) -> str:
    """Identify a live process of this host. Its start tells it from a later one with its ID."""
    with contextlib.suppress(psutil.Error):
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            return f"{socket.gethostname()} {pid} {process.create_time() - psutil.boot_time():.2f}"
    return ""


def _read(owner_file: Path) -> tuple[str, float]:
    """Return the text and the time of the last touch. Opening a file makes NFS look at it anew."""
    with owner_file.open(errors="replace") as note:
        return note.read(300), os.fstat(note.fileno()).st_mtime
