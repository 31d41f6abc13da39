"""Where a local cluster keeps its bulk data: in shared memory, on a disk, or where it is told."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from codedinv.local import private_folders
from codedinv.request import estimates
from codedinv.request.request import Request
from codedinv_tasks import _machine


@dataclass(frozen=True)
class Storage:
    """With neither a `url` nor a `parent`, the data stay in Redis."""

    url: str | None = None
    parent: Path | None = None
    """Where to make a data folder that goes with the cluster."""
    limit: int | None = None
    """The most bytes for that folder."""
    snapshots: Path | None = None
    """A folder in which the state of the jobs outlasts the cluster."""

    @classmethod
    def for_any_job(cls, data_url: str | None) -> Self:
        """Follow the user's setting, or else take shared memory if there is enough."""
        if (url := _setting(data_url)) is not None:
            return cls(url)
        # A container's shared memory can be larger than the memory that it may use.
        return cls(parent=private_folders.in_memory(), limit=_machine.total_memory())

    @classmethod
    def for_request(cls, request: Request, data_url: str | None) -> Self:
        """Take a disk if the job would not fit in memory beside its data."""
        usual, size = cls.for_any_job(data_url), estimates.stored_bytes(request)
        if usual.url is not None:
            return usual
        fits = estimates.memory_bytes(request) < _machine.memory_share(_machine.free_memory())
        # A store keeps a quarter of its room for results.
        if fits and not (usual.parent and size > 0.75 * private_folders.free_bytes(usual.parent)):
            return usual
        out = request.options.out
        return cls(parent=private_folders.on_disk(size, *([out.parent] if out else [])))


def folder_url(folder: Path, limit: int | None = None) -> str:
    """Name a folder that only this machine uses, so that no file is worth waiting for."""
    return f"{folder.absolute().as_uri()}?wait=0&reuse=files" + (f"&max={limit}" if limit else "")


def _setting(data_url: str | None) -> str | None:
    if data_url is None or data_url == "":
        return os.environ.get("CODEDINV_DATA_URL", "").strip() or None
    return data_url
