"""What happened in a job."""

import os
from dataclasses import asdict, dataclass
from typing import Any

from codedinv.report import timeline
from codedinv.report.timeline import WorkerReport

_FORMAT = 1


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
        The part of that until the input was uploaded. A distributed factorisation begins sooner.
    work_ratio : float
        Columns that workers set out to solve, over columns needed.
    warning : str or None
        Why the rank is in doubt, if it is. `Job.result` gives this as a ``RankWarning``.
    bottleneck : str or None
        If the workers mostly waited for the store or the network: which, and the remedy.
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
    bottleneck: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the report as plain values for JSON, with its ``format`` version."""
        workers = [
            {**asdict(worker), "spans": [asdict(span) for span in worker.spans]}
            for worker in self.workers
        ]
        return {"format": _FORMAT, **vars(self), "shape": list(self.shape), "workers": workers}

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw each worker's panels over time, and its `Usage`. Needs the ``plot`` extra.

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
        return timeline.draw(
            self.workers, title, self.residue_class, self.seconds, path, self.bottleneck
        )
