"""What is stored. A change to any of these that old readers cannot pass over needs a new format."""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from codedinv_tasks._machine import memory_share
from codedinv_tasks._work import Work
from codedinv_tasks.solvers.distributed_dense.plan import FactorPlan, Method, Precision
from codedinv_tasks.solvers.interface import Symmetry
from codedinv_tasks.store.usage import Usage

Scheme: TypeAlias = Literal["shared", "paper"]


@dataclass(frozen=True)
class MatrixHeader:
    """All that is needed to fetch a matrix and to know that it is whole."""

    digest: str
    shape: tuple[int, int]
    layout: Literal["C", "F", "csc"]
    parts: tuple[tuple[str, int], ...]
    """The type and length of each flat array: one if dense; data, indices and indptr if sparse."""
    checksums: tuple[bytes, ...]
    """One for each chunk. Every part starts a new chunk."""
    nbytes: int
    group: int = 0
    """If set, a new chunk also starts at every multiple of this many lines."""

    @property
    def line_length(self) -> int:
        """The entries in a line: a row if the layout is C, and otherwise a column."""
        return self.shape[1 if self.layout == "C" else 0]


@dataclass(frozen=True)
class JobSpec:
    """Everything about a job that stays the same, whoever collects it."""

    id: str
    operation: str
    work: Work
    matrix: MatrixHeader
    rhs: MatrixHeader | None
    edges: tuple[int, ...]
    """Panel p is the columns from ``edges[p]`` up to ``edges[p + 1]``."""
    scheme: Scheme
    stragglers: int
    vector: bool
    """Whether the result has one dimension."""
    mirror: bool
    """Whether half of a symmetric inverse may be sent for the whole."""
    out: str | None
    data_url: str = ""
    """The `DataStore.url` of its bulk data. It is shown and compared, and never opened."""
    data_marks: tuple[str, ...] = ()
    shared: FactorPlan | None = None
    """The first method to try, if the workers share the factorisation."""
    few_factorisers: bool = False
    """Whether the job is mostly its factorisation, so that only s + 1 workers begin."""

    @property
    def needs(self) -> tuple[str, ...]:
        """The `codec.FEATURES` that its workers and orchestrators must have."""
        wanted = {
            "data-url": self.data_url,
            "shared-dense": self.shared,
            "mixed-precision": self.shared and self.shared.precision == "mixed",
            "line-groups": any(header.group for header in self.inputs),
        }
        return (*(feature for feature, needed in wanted.items() if needed), *self.work.needs)

    @property
    def panels(self) -> range:
        return range(len(self.edges) - 1)

    @property
    def inputs(self) -> tuple[MatrixHeader, ...]:
        return (self.matrix,) if self.rhs is None else (self.matrix, self.rhs)

    @property
    def panel_bytes(self) -> int:
        return max(map(self.width, self.panels)) * self.work.column_bytes

    def span(self, panel: int) -> tuple[int, int]:
        return self.edges[panel], self.edges[panel + 1]

    def width(self, panel: int) -> int:
        return self.edges[panel + 1] - self.edges[panel]


@dataclass(frozen=True)
class JobLabels:
    """The labels and level names of a result's two axes. Workers never read them."""

    rows: tuple[tuple[object, ...], tuple[object, ...]] | None
    columns: tuple[tuple[object, ...], tuple[object, ...]] | None
    as_frame: bool
    dimensions: tuple[tuple[object, bool] | None, ...] | None = None
    """For a DataArray: each axis's name, and whether it has an index."""


@dataclass(frozen=True)
class ReplicaSpec:
    """The arguments of one replica's Celery task."""

    job: str
    round: str
    replica: int
    worker: str
    name: str
    block: int
    panels: tuple[int, ...] | None
    """The panels to solve, or None to share the block with its other replicas."""
    columns: int
    """How many columns a worker can expect in this job."""
    neighbours: int
    """How many workers share this one's machine, itself included."""
    method: Method | None = None
    """That of the distributed factorisation in this round, if there is one."""
    interval: float = 0.0
    """The seconds between its reports of pace in a distributed factorisation."""
    progress: bool = False
    """Whether the orchestrator knows ``progress`` events. That of the first release does not."""
    reserve: int = 0
    """How many workers were held back from factorising, and might read the factors."""
    short: bool = False
    """Whether a busy worker should try it in a side process. It may then end as ``deferred``."""
    precision: Precision = "double"
    """That of the distributed factorisation in this round."""

    @property
    def task_id(self) -> str:
        return f"{self.job}-{self.round}-{self.replica}"


@dataclass(frozen=True)
class Receipt:
    """A delivered panel: where its chunks are, who solved it and how well."""

    panel: int
    attempt: str
    checksums: tuple[bytes, ...]
    chunk_columns: int
    symmetry: Symmetry | None
    """If set, each column starts at the panel's first diagonal entry, and the rest is mirrored."""
    worker: str
    name: str
    solver: str
    residual: float
    iterations: int
    rank: int | None
    claimed: float
    """When work on it began, by the Redis server's clock."""
    seconds: float
    column_chunks: int = 1
    """Above one, each column is so long that it is cut into this many chunks."""
    any_rank: bool = False
    warning: str | None = None
    """These two are as in `CheckedPanel`."""


Outcome: TypeAlias = Literal[
    "done", "not needed", "leaving", "input lost", "unable", "unsuited", "deferred", "failed"
]


@dataclass(frozen=True)
class Ending:
    """Why a replica stopped. ``unable`` is about one worker; ``failed`` holds for any.

    ``unsuited`` calls for the next method of a distributed factorisation. ``deferred`` means that
    the job was not short after all, and must wait its turn.
    """

    outcome: Outcome
    error: str = ""
    message: str = ""


@dataclass(frozen=True)
class Event:
    """One entry in a job's log."""

    number: int
    time: float
    kind: Literal[
        "began", "progress", "published", "ready", "claimed", "delivered", "repeated", "ended"
    ]
    round: str
    replica: int
    panel: int
    """Or the step that was ``published``, the percent of ``progress`` in factorising, or with
    ``ready`` the milliseconds in which another worker could be ready too."""
    receipt: Receipt | None = None
    ending: Ending | None = None
    usage: Usage | None = None
    """That of its replica up to now. Workers of release 0.1.0 send none."""


@dataclass(frozen=True)
class CacheAddress:
    """Where other workers reach a worker's cache."""

    host: str
    port: int
    password: str = field(repr=False)


@dataclass(frozen=True)
class Heartbeat:
    """A worker's sign of life. Every format keeps the fields ``format`` and ``name``."""

    id: str
    name: str
    host: str
    pid: int
    threads: int
    solvers: tuple[str, ...]
    beat: int
    tasks: tuple[str, ...]
    """The Celery tasks that it is running or holding."""
    features: tuple[str, ...] = ()
    """The `codec.FEATURES` of its release."""
    memory_limit: int | None = None
    """Its ``--memory``, in bytes."""
    free_memory: int | None = None
    """The bytes free on its machine at this beat, within cgroup limits."""
    free_under_ulimit: int | None = None
    """The bytes that its ``ulimit`` leaves each of its processes."""
    data_url: str = ""
    """The `DataStore.url` of its data store."""
    data_marks: tuple[str, ...] = ()
    cache: CacheAddress | None = None

    started: tuple[str, ...] | None = None
    """Those of its tasks that it has begun. Releases that begin one at a time do not say."""

    @property
    def running(self) -> tuple[str, ...]:
        """The tasks that it is working on. The rest of `tasks` wait, in that order."""
        return self.tasks[:1] if self.started is None else self.started

    def memory_budget(self, neighbours: int) -> int | None:
        """Return what `_machine.memory_budget` gives there. The first release does not say."""
        if self.memory_limit or self.free_memory is None:
            return self.memory_limit
        return memory_share(self.free_memory, neighbours, self.free_under_ulimit)
