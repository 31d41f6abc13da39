"""What a worker of a distributed factorisation is dealt, and what it reports in return."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Pieces:
    """Steps of the factorisation, and panels of the result."""

    steps: tuple[int, ...] = ()
    panels: tuple[int, ...] = ()


@dataclass(frozen=True)
class Pace:
    speed: float | None
    """Flops a second while computing, or None if that is not known yet. Workers of earlier releases
    count their reading too."""
    started: Pieces = Pieces()
    solved: tuple[float, ...] = ()
    """For each started result panel, the share of its work that is done."""
    overall_speed: float | None = None
    """As `speed`, but counting the time in which the worker stood still for a transfer."""
    bandwidth: float | None = None
    """The bytes a second at which it reads the factors."""
    replica: int = 0
    count: int = 0
    """Tells a new report from the last."""
