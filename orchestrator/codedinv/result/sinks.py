"""Where panels go as they come: into an array, or into a ``.npy`` file."""

from pathlib import Path
from typing import Protocol

import numpy as np

from codedinv.labels.result_axes import ResultAxes
from codedinv.result import prefault
from codedinv.result.file_sink import FileSink, require_disk
from codedinv.result.findings import Findings
from codedinv.result.forms import PairAxes
from codedinv_tasks import _machine
from codedinv_tasks._errors import InputError
from codedinv_tasks._work import Work
from codedinv_tasks.solvers.interface import Array, Symmetry

_SURELY_FITS = 2**24


class Sink(Protocol):
    """Holds each solved column as a row, so that a panel is one run of memory or of the file.

    Given `places`, it moves each column to its place at the end.
    """

    durable: bool
    """Whether what it holds outlives this process."""
    findings: Findings
    """Each panel is added before it is written. A durable sink keeps the rank and the warning."""

    def recover(self) -> set[int]:
        """Return the panels that an earlier process left in it."""

    def write(self, first: int, columns: Array) -> None:
        """Put columns in place. Short ones lack their top, which is mirrored in `seal`."""

    def seal(self, panel: int, symmetry: Symmetry | None) -> None:
        """Note that all of a panel is written."""

    def finish(self) -> Array:
        """Return the result, once every panel is sealed."""

    def abandon(self, *, keep: bool) -> None:
        """Let go of an unfinished result. With `keep`, a resume can use what is durable."""


def open_sink(
    work: Work,
    axes: ResultAxes,
    edges: tuple[int, ...],
    out: Path | None,
    job_id: str,
    *,
    resumable: bool,
    in_one_piece: bool = False,
) -> Sink:
    places = axes.places if isinstance(axes, PairAxes) else None
    if out is None:
        return MemorySink(work, axes.shape(work), edges, places, in_one_piece=in_one_piece)
    sink = FileSink(work, axes.shape(work), edges, out, job_id, places)
    if not resumable:
        sink.remove_at_exit()
    return sink


def require_room(work: Work, out: Path | None) -> None:
    """Refuse a result that cannot fit where it is to go."""
    if out is not None:
        return require_disk(out, work)
    size = work.count * work.column_bytes
    if size > _SURELY_FITS and size > (free := _machine.free_memory()):
        raise InputError(
            f"The result has {work.count:,}×{work.height:,} entries and needs "
            f"{_machine.size_text(size)}, but {_machine.size_text(free)} of memory is free. Stream "
            "it to a file with out='result.npy', ask for part of it with columns= or rows=, or "
            "use inv_diagonal or pinv_diagonal."
        )


class MemorySink:
    durable = False

    def __init__(
        self,
        work: Work,
        shape: tuple[int, ...],
        edges: tuple[int, ...],
        places: Array | None = None,
        *,
        in_one_piece: bool = False,
    ) -> None:
        """With `in_one_piece`, no memory is touched yet, since `adopt` is likely to be called."""
        self._work = work
        self.findings = Findings(work)
        self._places = places
        self._shape = shape
        self._edges = edges
        self._columns: Array = np.empty((work.count, work.height), work.dtype)
        if not in_one_piece:
            prefault.populate_in_background(self._columns)
        self._sealed: list[tuple[slice, Symmetry | None]] = []

    def recover(self) -> set[int]:
        return set()

    def adopt(self, columns: Array) -> None:
        """Take all the columns without a copy. Writing them again, in place, then costs nothing."""
        self._columns = columns

    def write(self, first: int, columns: Array) -> None:
        self._columns[first : first + len(columns), -columns.shape[1] :] = columns

    def seal(self, panel: int, symmetry: Symmetry | None) -> None:
        ours = slice(*self._edges[panel : panel + 2])
        for theirs, their_symmetry in self._sealed:
            if theirs.start < ours.start and symmetry:
                self._mirror(theirs, ours, symmetry)
            elif theirs.start > ours.start and their_symmetry:
                self._mirror(ours, theirs, their_symmetry)
        self._sealed.append((ours, symmetry))

    def finish(self) -> Array:
        if self._places is not None:
            self._columns[self._places] = self._columns.copy()
        columns = self._columns if self._work.transposed else self._columns.T
        return columns.reshape(self._shape)

    def abandon(self, *, keep: bool) -> None:
        self._columns = np.empty((0, 0))

    def _mirror(self, earlier: slice, later: slice, symmetry: Symmetry) -> None:
        """Fill a tile of the later panel above the diagonal from its twin in the earlier one."""
        twin = self._columns[earlier, later].T
        self._columns[later, earlier] = twin.conj() if symmetry == "hermitian" else twin
