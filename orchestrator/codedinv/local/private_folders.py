"""Temporary folders for this user alone: where they can go, and removing those left behind."""

import contextlib
import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil

from codedinv_tasks import _machine
from codedinv_tasks._errors import ClusterError

_PREFIX = "codedinv-"
_LOCK = "codedinv-temporary.lock"
_SHARED_MEMORY = Path("/dev/shm")
_LEAST_SHARED = 0.4
"""Of the free memory. Linux allows half by default, but a container often gets only 64 MB."""


def make(parent: Path) -> tuple[Path, int]:
    """Make a folder, and return it with the descriptor of a lock that marks it as in use."""
    _remove_abandoned(parent)
    try:
        folder = Path(tempfile.mkdtemp("", _PREFIX, parent))
        lock = os.open(folder / "new.lock", os.O_CREAT | os.O_RDWR, 0o600)
    except OSError as error:
        raise ClusterError(
            f"Cannot make a folder in {parent} ({error.strerror}). Set TMPDIR to another."
        ) from error
    # The file gets its name only once it is locked. Without locks, nothing counts as abandoned.
    with contextlib.suppress(OSError):
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        (folder / "new.lock").rename(folder / _LOCK)
    return folder, lock


def in_memory() -> Path | None:
    """Return where shared memory is, unless this machine has none or too little."""
    _remove_abandoned(_SHARED_MEMORY)
    needed = _LEAST_SHARED * _machine.free_memory()
    return _SHARED_MEMORY if free_bytes(_SHARED_MEMORY) > needed else None


def on_disk(size: int, *also: Path) -> Path:
    """Return a folder on a disk with room for `size` bytes: a temporary one, or one of `also`."""
    usual = (Path(tempfile.gettempdir()), Path("/var/tmp"))
    disks = [folder for folder in dict.fromkeys((*usual, *also)) if not _is_memory(folder)]
    for folder in disks:
        _remove_abandoned(folder)
        if free_bytes(folder) > size:
            return folder
    free = "".join(f" {folder} has {_machine.size_text(free_bytes(folder))}." for folder in disks)
    raise ClusterError(
        f"The matrix is too large for memory, and needs {_machine.size_text(size)} on a disk.{free}"
        " Set TMPDIR to a folder on a larger one."
    )


def free_bytes(folder: Path) -> int:
    """Count the bytes that this user could write in a folder."""
    with contextlib.suppress(OSError):
        if os.access(folder, os.W_OK | os.X_OK):
            return shutil.disk_usage(folder).free
    return 0


def _is_memory(folder: Path) -> bool:
    kinds = {Path(mount.mountpoint): mount.fstype for mount in psutil.disk_partitions(all=True)}
    folder = folder.resolve()
    kind = next((kinds[path] for path in (folder, *folder.parents) if path in kinds), "")
    return kind in ("tmpfs", "ramfs")


def _remove_abandoned(parent: Path) -> None:
    """Remove the folders whose janitor was killed with their owner, as a scheduler does."""
    for folder in _ours(parent):
        with contextlib.suppress(OSError), (folder / _LOCK).open("r+b") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(folder)


def _ours(parent: Path) -> Iterator[Path]:
    with contextlib.suppress(OSError):
        for folder in parent.glob(f"{_PREFIX}*"):
            with contextlib.suppress(OSError):
                if not folder.is_symlink() and folder.lstat().st_uid == os.geteuid():
                    yield folder
