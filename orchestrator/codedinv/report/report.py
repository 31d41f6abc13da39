"""What happened in a job."""

import os
from dataclasses import asdict, dataclass
from typing import Any, Literal

from codedinv.report import timeline

_FORMAT = 1

SpanKind = Literal["prepare", "factorise", "panel", "spare", "unfinished"]


@dataclass(frozen=True)
class Span:
    """A stretch of one worker's time, in seconds from the start of the job.

    Attributes
    ----------
    kind : str
        ``"prepare"``; ``"factorise"`` for a share of a factorisation, up to a step of its own or to
        the end; ``"panel"`` for a panel that went into the result; ``"spare"`` for a copy that was
        not needed; ``"unfinished"`` for work that was still open at the end.
    start, end : float
    block : int or None
        None for work from before a resume.
    columns : int
    """

    kind: SpanKind
    start: float
    end: float
    block: int | None
    columns: int


@dataclass(frozen=True)
class WorkerReport:
    """What one worker did.

    Attributes
    ----------
    name : str
    block, residue_class : int or None
        Its place in the code. None if it joined later.
    columns : int
        How many columns of the result it supplied.
    solving_seconds : float
        Its time spent solving and checking the panels that were collected, without sending them.
    straggled : bool
        Whether it was lost, still held overdue work at the end, or was overdue for a quarter of
        the job. Work is overdue once it has taken four times as long as usual.
    spans : tuple of Span
    """

    name: str
    block: int | None
    residue_class: int | None
    columns: int
    solving_seconds: float
    straggled: bool
    spans: tuple[Span, ...]


@dataclass(frozen=True)
class Report:
    """How a job went.

    Attributes
    ----------
    job, operation : str
    shape : tuple of int
        Of the result.
    solver : str
        The method used, never ``"auto"``. If workers differed, the names are joined by ``+``.
    scheme : str
    stragglers : int
    workers : tuple of WorkerReport
    residue_class : int or None
        The class that was decoded, or None if the panels came from mixed classes.
    residual : float
        The largest relative residual of any panel.
    iterations : int
        The most that any panel took.
    rank : int or None
        The matrix's rank, where the solver knows it.
    seconds : float
        From submitting or attaching to the result.
    upload_seconds : float
        The part of that before the first replica was sent.
    work_ratio : float
        Columns that workers set out to solve, over columns needed.
    warning : str or None
        Why the rank is in doubt, if it is. `Job.result` gives this as a ``RankWarning``.
    """

    job: str
    operation: str
    shape: tuple[int, ...]
    solver: str
    scheme: str
    stragglers: int
    workers: tuple[WorkerReport, ...]
    residue_class: int | None
    residual: float
    iterations: int
    rank: int | None
    seconds: float
    upload_seconds: float
    work_ratio: float
    warning: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the report as plain values for JSON, with its ``format`` version."""
        workers = [
            {**asdict(worker), "spans": [asdict(span) for span in worker.spans]}
            for worker in self.workers
        ]
        return {"format": _FORMAT, **vars(self), "shape": list(self.shape), "workers": workers}

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw each worker's panels over time. Needs the ``plot`` extra.

        Parameters
        ----------
        path : path, optional
            Also save the picture there, as PNG, SVG or PDF.

        Returns
        -------
        matplotlib.figure.Figure
        """
        shape = "×".join(map(str, self.shape))
        title = f"{self.operation} {shape}, {self.scheme}, s={self.stragglers}"
        return timeline.draw(self.workers, title, self.residue_class, self.seconds, path)
