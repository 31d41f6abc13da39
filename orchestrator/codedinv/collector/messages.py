"""What the collector hears and what it asks for. Events may be lost, late or repeated."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

from codedinv_tasks._pace import Pace, Pieces


@dataclass(frozen=True, slots=True)
class Began:
    replica: int


@dataclass(frozen=True, slots=True)
class Ready:
    """The replica has prepared the matrix."""

    replica: int
    joining_seconds: float | None = None
    """The replica's estimate, if any, of another worker's time to prepare or read the factors."""


@dataclass(frozen=True, slots=True)
class Claimed:
    replica: int
    panel: int


@dataclass(frozen=True, slots=True)
class Delivered:
    """A replica has finished a panel. It is `kept` if this is the copy that Redis holds.

    The replica is None if it belongs to an earlier round.
    """

    replica: int | None
    panel: int
    kept: bool = True


@dataclass(frozen=True, slots=True)
class Ended:
    """The replica stopped by itself. It was `exhausted` if its block had nothing left to claim."""

    replica: int
    exhausted: bool = False


@dataclass(frozen=True, slots=True)
class Refused:
    """The replica's worker cannot do this job, though another might."""

    replica: int
    reason: str


@dataclass(frozen=True, slots=True)
class Vanished:
    """A live worker does not have the replica: its message was lost, or its process died."""

    replica: int


@dataclass(frozen=True, slots=True)
class Joined:
    worker: str
    name: str


@dataclass(frozen=True, slots=True)
class Lost:
    worker: str
    died: bool = True
    """False if it shut down between two panels."""


@dataclass(frozen=True, slots=True)
class Published:
    """A step is in the log of a distributed factorisation."""

    step: int


@dataclass(frozen=True, slots=True)
class Paced:
    """The reports that have come from the workers of a distributed job since the last poll."""

    paces: Mapping[str, Pace]


@dataclass(frozen=True, slots=True)
class Uploaded:
    """The store has the panels of A for so many steps of a distributed job, or with None all."""

    steps: int | None


@dataclass(frozen=True, slots=True)
class Tick:
    """Time has passed."""


Event: TypeAlias = (
    Began
    | Ready
    | Claimed
    | Delivered
    | Ended
    | Refused
    | Vanished
    | Joined
    | Lost
    | Published
    | Paced
    | Uploaded
    | Tick
)


@dataclass(frozen=True, slots=True)
class Dispatch:
    """Send a replica to a worker. With no `panels`, it shares the block's unclaimed ones."""

    replica: int
    worker: str
    block: int
    residue_class: int | None
    """None for a helper: an extra replica that the encoding matrix does not provide for."""
    panels: tuple[int, ...] | None


@dataclass(frozen=True, slots=True)
class Deal:
    """Tell a worker all the steps and result panels that it holds in a distributed job."""

    worker: str
    pieces: Pieces


@dataclass(frozen=True, slots=True)
class Straggled:
    """Another worker has had to finish this one's work."""

    worker: str


@dataclass(frozen=True, slots=True)
class Decode:
    """Every panel is delivered, and the scheme is satisfied."""

    residue_class: int | None
    suppliers: Mapping[int, str]
    """The worker that the decoding matrix picks for each panel. Empty for mixed classes."""


@dataclass(frozen=True, slots=True)
class Fail:
    reason: str


Action: TypeAlias = Dispatch | Deal | Straggled | Decode | Fail
