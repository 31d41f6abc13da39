"""Files that appear whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from codedinv_tasks._errors import InputError


def check_destination(path: Path) -> None:
    """Raise `InputError` unless a file can be put at `path`."""
    with _translated(path):
        _create_beside(_resolve(path)).unlink()


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same extension, and rename it to `path` on success.

    A file that is replaced keeps its permissions, and a symbolic link is written through.
    """
    with _translated(Path(path)):
        target = _resolve(Path(path))
        temporary = _create_beside(target, Path(path).suffix)
        try:
            if target.exists():
                shutil.copymode(target, temporary)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)


def _resolve(path: Path) -> Path:
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise InputError(f"{path} is a folder. Name a file in it.")
    if not target.parent.is_dir():
        raise InputError(f"{path}: there is no folder {target.parent}. Create it first.")
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not a regular file. Choose another name.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"{path} is read-only. Choose another name, or make it writable.")
    return target


def _create_beside(target: Path, suffix: str = "") -> Path:
    # Not mkstemp, whose files only their owner can read.
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{suffix}")
    temporary.touch(exist_ok=False)
    return temporary


@contextmanager
def _translated(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"{path} cannot be written: {reason}. Choose another place.") from error
