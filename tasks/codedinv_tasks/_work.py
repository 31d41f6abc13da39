"""What a job computes, and how one panel of it is computed. The same on a worker and in-process."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import sparse

from codedinv_tasks._errors import NotConvergedError
from codedinv_tasks.solvers import quadratic_forms
from codedinv_tasks.solvers.analysis import patterns
from codedinv_tasks.solvers.interface import (
    Array,
    CheckedPanel,
    Checkpoint,
    Matrix,
    Problem,
    Settings,
    UnitColumns,
)
from codedinv_tasks.solvers.primitives.float_range import require_single_range
from codedinv_tasks.solvers.primitives.magnitudes import (
    is_single,
    single_precision,
    widened,
    working_type,
)

if TYPE_CHECKING:
    from codedinv_tasks.solvers.distributed_dense.streamed import StreamedSolver
    from codedinv_tasks.solvers.engine import Prepared

_KEPT_COLUMNS = 256
"""A guess at the solves that kept factors will serve. It must not depend on the job at hand."""

ColumnSource = Callable[[int, int], Matrix]
"""Gives the columns from `start` up to `stop` of the right-hand sides."""


@dataclass(frozen=True)
class Work:
    """Every operation is some columns of M⁺B, where M is A or its transpose.

    B is the user's, or else columns of the identity. The other kinds of work travel as if they
    were columns too, so that panels, receipts and resumes serve them all.
    """

    settings: Settings
    count: int
    """How many columns there are to solve."""
    height: int
    """How many entries of each are kept."""
    is_complex: bool
    transposed: bool = False
    """Whether M is the transpose, so that the columns solved are the rows of the result."""
    units: tuple[int, ...] | None = None
    """Which columns of the identity B holds, if not the first `count`."""
    keep: tuple[int, ...] | None = None
    """Which entries of each column are kept, if not all."""
    diagonal: bool = False
    """Whether each column is wanted for its diagonal entry alone."""
    kind: Literal["columns", "entries", "sparse", "slogdet", "quad"] = "columns"
    """With ``entries``, each column of B has the row and the column of one entry of M⁺, which is
    the whole of a column of the result. ``sparse`` adds the group of columns that it may be solved
    with. ``slogdet`` gives one column: the sign and the logarithm. ``quad`` gives the one entry
    bᴴ M⁺ b for each column b of B."""
    solves: int | None = None
    """How many right-hand sides the entries lie in."""
    on_pattern: bool = False
    """Whether nearly all the entries lie on the diagonal, or at nonzeros of M or its transpose."""
    extended_fill: int = field(default=0, metadata={"since": "0.2.0"})
    """If not 0, the pattern of M is extended by the wanted entries before it is analysed, so that
    selected inversion gives them all. This is the predicted number of nonzeros in the factors."""
    by_entries: bool = field(default=False, metadata={"since": "0.2.0"})
    """Whether quadratic forms are summed from entries of M⁺, instead of each taking a solve."""
    kept: bool = field(default=False, metadata={"since": "0.2.0"})
    """Whether the factors are to serve later jobs of every kind, and so belong in the store."""

    @property
    def needs(self) -> tuple[str, ...]:
        """The features without which a worker would take this for other work."""
        wanted = {
            self.kind: self.kind != "columns",
            "rank": self.settings.rank,
            "null-space": self.settings.null_space is not None,
            "pseudo-slogdet": self.settings.pseudo and self.kind == "slogdet",
            "single-precision": self.settings.single,
        }
        return tuple(feature for feature, needed in wanted.items() if needed)

    @property
    def selected(self) -> bool:
        """Whether selected inversion would give the result."""
        return self.diagonal or self.on_pattern or bool(self.extended_fill)

    def preparation(self, columns: int) -> tuple[int, bool]:
        """Return `Problem.columns` and `Problem.selected`, for a worker with so many columns."""
        if self.kept and not self.extended_fill:
            return _KEPT_COLUMNS, False
        return columns, self.selected

    @property
    def unit(self) -> str:
        """What `count` counts."""
        units = {"columns": "columns", "quad": "columns", "slogdet": "determinants"}
        return units.get(self.kind, "entries")

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the result."""
        double = np.dtype(np.complex128 if self.is_complex else np.float64)
        return single_precision(double) if self.settings.single else double

    @property
    def column_bytes(self) -> int:
        return self.height * self.dtype.itemsize


def prepare(
    work: Work,
    matrix: Matrix,
    *,
    columns: int,
    threads: int,
    memory: int,
    checkpoint: Checkpoint,
    progress: Callable[[float], None] = lambda fraction: None,
    exported: list[Array] | None = None,
    rhs: Matrix | None = None,
) -> "Prepared":
    """Factorise or precondition the user's matrix, which may be of any numeric type.

    The job's `rhs` is needed only with `Work.extended_fill`. If the extended factors and their
    selected inverse might not fit in memory, the plain factors are made instead.
    """
    from codedinv_tasks.solvers import engine

    dtype = working_type(matrix.dtype, work.settings, dense=not sparse.issparse(matrix))
    matrix = (matrix.T if work.transposed else matrix).astype(dtype, copy=False)
    if sparse.issparse(matrix):
        matrix = sparse.csc_array(matrix)
    elif not matrix.flags.forc:
        matrix = np.ascontiguousarray(matrix)
    columns, selected = work.preparation(columns)
    problem = Problem(matrix, work.settings, columns, threads, memory, checkpoint, selected)
    if rhs is not None and 0 < 3 * work.extended_fill * matrix.dtype.itemsize <= memory:
        wanted = (
            patterns.of_outer_products(rhs)
            if work.kind == "quad"
            else patterns.of_pairs(rhs[0], rhs[1], matrix.shape[0])
        )
        problem = replace(problem, wanted=wanted)
    return engine.prepare(replace(problem, progress=progress), exported)


def columns_of(work: Work, shape: tuple[int, ...], rhs: Matrix | None) -> ColumnSource | int:
    """Return the `rhs` for `solve_panel`, given the shape of A and the user's B, if any."""
    return shape[work.transposed] if rhs is None else lambda start, stop: rhs[:, start:stop]


def solve_panel(
    work: Work,
    prepared: "Prepared | StreamedSolver",
    rhs: ColumnSource | int,
    span: tuple[int, int],
    checkpoint: Checkpoint,
) -> CheckedPanel:
    """Solve and check the columns in `span`. An integer `rhs` is the order of the identity."""
    start, stop = span
    if work.kind == "slogdet":
        panel = prepared.slogdet(checkpoint)
    elif isinstance(rhs, int):
        indices = np.arange(start, stop) if work.units is None else np.array(work.units[start:stop])
        if work.diagonal:
            panel = prepared.diagonal(indices, checkpoint)
        else:
            panel = prepared.solve(UnitColumns(rhs, indices), checkpoint)
    elif work.by_entries and sparse.issparse(vectors := rhs(start, stop)):
        panel = quadratic_forms.by_entries(prepared, widened(vectors), checkpoint)
    elif work.kind == "quad":
        panel = quadratic_forms.by_solves(prepared, _dense(widened(rhs(start, stop))), checkpoint)
    elif work.kind != "columns":
        panel = _entries(work, prepared, np.asarray(rhs(start, stop), np.intp), checkpoint)
    else:
        panel = prepared.solve(_dense(widened(rhs(start, stop))), checkpoint)
    return finished(work, panel)


def finished(work: Work, panel: CheckedPanel) -> CheckedPanel:
    """Keep the wanted entries of a solved panel, in the type of the result."""
    values = panel.values
    if work.settings.single and not is_single(values.dtype):
        # Entries far from the diagonal may underflow, as they would within a column.
        are_entries = work.kind in ("entries", "sparse")
        require_single_range(np.abs(values).max(axis=None if are_entries else 0), "The answer")
    values = values if work.keep is None else values[list(work.keep)]
    return replace(panel, values=values.astype(work.dtype, copy=False))


def solve_together(
    work: Work,
    solver: "StreamedSolver",
    rhs: ColumnSource | int,
    spans: Sequence[tuple[int, int]],
    checkpoint: Checkpoint,
) -> list[CheckedPanel]:
    """Solve several panels as one, so that the factors are read once for them all."""
    cuts = list(accumulate(stop - start for start, stop in spans))
    if isinstance(source := rhs, int):
        units = work.units or range(work.count)
        work = replace(work, units=tuple(unit for span in spans for unit in units[slice(*span)]))
    else:
        joined = np.hstack([_dense(source(*span)) for span in spans])
        rhs = lambda start, stop: joined  # noqa: E731
    whole = solve_panel(work, solver, rhs, (0, cuts[-1]), checkpoint)
    return [replace(whole, values=values) for values in np.hsplit(whole.values, cuts[:-1])]


def require_one_rank(work: Work, first: int | None, later: int | None) -> None:
    """Refuse to join panels of a pseudoinverse that were cut off at different ranks.

    An iteration, whose rank is None, makes a cut of its own.
    """
    if work.settings.pseudo and first != later:
        if None in (first, later):
            raise NotConvergedError(
                "Some panels were iterated and others factorised, and the two may differ on the "
                "rank. Choose one: solver='direct' or solver='lsmr'."
            )
        raise NotConvergedError(
            f"One panel has rank {first} and another rank {later}: a singular value lies at the "
            "cutoff. Give another rtol."
        )


def _entries(
    work: Work, prepared: "Prepared | StreamedSolver", table: Array, checkpoint: Checkpoint
) -> CheckedPanel:
    from codedinv_tasks.solvers.sparse import compressed_columns

    rows, columns, groups = table[0], table[1], table[-1]
    scaling = getattr(prepared, "scaling", None) if work.kind == "sparse" else None
    if scaling and compressed_columns.is_worthwhile(scaling, columns, groups):
        return compressed_columns.entries(
            lambda rhs: prepared.solve(rhs, checkpoint), scaling, rows, columns, groups
        )
    return prepared.entries(rows, columns, checkpoint)


def _dense(columns: Matrix) -> Array:
    return columns if isinstance(columns, np.ndarray) else np.asarray(columns.toarray())
