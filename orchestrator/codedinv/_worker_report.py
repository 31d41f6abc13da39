"""What one worker did in a job."""

from dataclasses import dataclass
from typing import Literal

SpanKind = Literal["prepare", "panel", "spare", "unfinished"]


@dataclass(frozen=True)
class Span:
    """A stretch of one worker's time, in seconds from the start of the job.

    Attributes
    ----------
    kind : str
        ``"prepare"``; ``"panel"`` for a panel that went into the result; ``"spare"`` for a copy
        that was not needed; ``"unfinished"`` for work that was still open at the end.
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
        Whether it was lost, never began, or held work for far longer than the others took.
    spans : tuple of Span
    """

    name: str
    block: int | None
    residue_class: int | None
    columns: int
    solving_seconds: float
    straggled: bool
    spans: tuple[Span, ...]
