"""The files of deleted pieces, kept to be written over.

In shared memory, getting and freeing a file's pages costs several times as much as copying into
them. A process that still reads such a file finds that it fails its checksum, as if it were gone.
"""

import contextlib
import os

from codedinv_tasks.store.chunks import CHUNK_BYTES

_SLOTS = 32
_AT_ONCE = 12
_SIZES = range(2**16, 2**23)


class SpareFiles:
    """Processes share the slots with no lock: of two that rename one file, only one succeeds."""

    def __init__(self, folder: str) -> None:
        self._slots = [os.path.join(folder, f"codedinv.{slot}.spare") for slot in range(_SLOTS)]

    def keep(self, path: str) -> bool:
        """Take over a file that is to go, and return whether there was a use for it."""
        if os.lstat(path).st_size in _SIZES:
            for slot in self._slots:
                if not os.path.lexists(slot):
                    os.rename(path, slot)
                    return True
        return False

    def vacancies(self, size: int) -> list[str]:
        """List a few slots to fill, as long as the spare files would not take `size` bytes."""
        empty = [slot for slot in self._slots if not os.path.lexists(slot)]
        return empty[: max(0, size // CHUNK_BYTES - (_SLOTS - len(empty)))][:_AT_ONCE]

    def take(self, path: str, size: int) -> bool:
        """Move a spare file to `path`, for `size` bytes, and return whether there was one."""
        for slot in self._slots if size in _SIZES else ():
            with contextlib.suppress(FileNotFoundError):
                os.rename(slot, path)
                return True
        return False
