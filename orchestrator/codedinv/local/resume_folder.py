"""What a command without a cluster keeps beside its output, so that it can go on when run again.

Format 1 is the private folder ``OUT.resume``. It has the lock file ``codedinv-resume-1``, an empty
file ``ID.job`` for each job that was begun from it, the server's snapshot, and the data folder.
"""

import contextlib
import logging
import os
import shutil
import stat
from dataclasses import replace
from pathlib import Path

import numpy as np

from codedinv.local import private_folders
from codedinv.local.storage import Storage, folder_url
from codedinv.request import estimates
from codedinv.request.request import Request
from codedinv.result.file_sink import partial_files, partial_jobs, partial_path
from codedinv.result.locked_file import LockedFile
from codedinv_tasks._errors import InputError
from codedinv_tasks._machine import size_text

logger = logging.getLogger("codedinv")

_LOCK = "codedinv-resume-1"


class Unusable(Exception):
    """The folder cannot be made, or is not ours to trust and remove."""


class ResumeFolder:
    """Held by one process at a time."""

    def __init__(self, out: Path) -> None:
        self._out = out
        self.path = out.with_name(f"{out.name}.resume")
        self.keeps_factors = True
        """Whether the steps of a distributed factorisation go where they outlast the command."""
        try:
            with contextlib.suppress(FileExistsError):
                self.path.mkdir(0o700)
            status = self.path.lstat()
            private = status.st_uid == os.geteuid() and not status.st_mode & 0o022
            if not (stat.S_ISDIR(status.st_mode) and private):
                raise Unusable(f"{self.path} is not a folder of this user's alone")
            if (names := os.listdir(self.path)) and _LOCK not in names:
                raise Unusable(f"{self.path} holds other files")
            self._lock = LockedFile(self.path / _LOCK)
        except BlockingIOError:
            raise InputError(f"Another process is writing {out}. Wait, or end it.") from None
        except OSError as error:
            raise Unusable(f"{self.path} cannot be made ({error.strerror})") from error

    def add(self, job_id: str) -> None:
        """Take charge of a job's partial file."""
        with contextlib.suppress(OSError):  # A full disk is reported by whoever fills it.
            (self.path / f"{job_id}.job").touch()

    def storage(self, request: Request, data_url: str | None) -> Storage:
        """Choose where the cluster's data go: here for a dense matrix, if there is room."""
        data, size = self.path / "data", estimates.stored_bytes(request)
        storage = Storage.for_any_job(data_url)
        if storage.url is None:
            needed = 1.25 * size + request.work.count * request.work.column_bytes
            free = private_folders.free_bytes(self.path)
            is_dense = isinstance(request.matrix, np.ndarray)
            self.keeps_factors = is_dense and (data.is_dir() or free > needed)
            if self.keeps_factors:
                storage = Storage(folder_url(data))
            else:
                storage = Storage.for_request(request, None)
            if is_dense and not self.keeps_factors:
                logger.warning(
                    "Keeping the factorisation beside the result takes %s, and %s has %s free. If "
                    "this run is stopped, the next keeps its columns but must factorise again.",
                    size_text(needed),
                    self.path.parent,
                    size_text(free),
                )
        if storage.url is None and storage.parent is None:
            # In Redis, they would be in every snapshot.
            storage = Storage(parent=private_folders.on_disk(size, self.path))
        return replace(storage, snapshots=self.path)

    def close(self, *, finished: bool) -> list[Path]:
        """Remove everything, unless there is unfinished work. Return the paths that are kept."""
        ours = (job for job in partial_jobs(self._out) if (self.path / f"{job}.job").exists())
        partials = [file for job in ours for file in partial_files(partial_path(self._out, job))]
        with self._lock:
            if partials and not finished:
                return [self.path, *partials]
            for partial in partials:
                partial.unlink(missing_ok=True)
            # The lock goes last, so that a folder that is half removed is still known for ours.
            for entry in self.path.glob("*"):
                if entry.is_dir():
                    shutil.rmtree(entry, ignore_errors=True)
                elif not entry.name.startswith(_LOCK):
                    entry.unlink(missing_ok=True)
        shutil.rmtree(self.path, ignore_errors=True)
        return []
