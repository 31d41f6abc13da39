"""From an operation and its arguments to the columns that must be solved."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from codedinv.conversion.libraries import computed
from codedinv.labels import data_arrays, frames
from codedinv.labels.labelled import Labelled
from codedinv.labels.result_axes import Container, ResultAxes, container_for
from codedinv.labels.square_block import square_block
from codedinv.request import inputs, selection
from codedinv.request.options import Options, choose
from codedinv.result.sinks import require_room
from codedinv_tasks._errors import InputError
from codedinv_tasks._work import Work
from codedinv_tasks.solvers.interface import Matrix, Settings

_SQUARE_ONLY = {"inv": "pinv", "solve": "lstsq", "inv_diagonal": "pinv_diagonal"}
"""Each operation that needs a square matrix, with its twin that does not."""
_OPERATIONS = (*_SQUARE_ONLY, *_SQUARE_ONLY.values())


@dataclass(frozen=True)
class Request:
    operation: str
    options: Options
    work: Work
    matrix: Matrix
    rhs: Matrix | None
    axes: ResultAxes

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to solve. Any entries that the result has are zero."""
        return 0 in (self.work.count, self.work.height, *self.matrix.shape)


def make_request(operation: str, a: Any, b: Any, arguments: Mapping[str, Any]) -> Request:
    """Check everything that can be checked before any work is done."""
    choose("operation", operation, _OPERATIONS)
    arguments = dict(arguments)
    rows, columns = arguments.pop("rows", None), arguments.pop("columns", None)
    if operation not in ("inv", "pinv") and not (rows is None and columns is None):
        raise InputError(f"rows and columns are for inv and pinv, not for {operation}.")
    options = Options.parse(arguments)
    solves = operation in ("solve", "lstsq")
    if solves != (b is not None):
        raise InputError(f"{operation} takes {'A and B' if solves else 'one matrix, A'}.")

    a, b = computed(a, "A"), computed(b, "B")
    table = inputs.checked(a, "A")
    height, width = table.values.shape
    if operation in _SQUARE_ONLY and height != width:
        raise InputError(
            f"A is {height}×{width}, but {operation} needs a square matrix. "
            f"{_square_hint(a, table)}Use {_SQUARE_ONLY[operation]} for any shape."
        )
    pseudo = operation not in _SQUARE_ONLY
    settings = options.settings(pseudo=pseudo, epsilon=inputs.epsilon(table.values))
    container = container_for(a, b)
    rhs = None
    if solves:
        work, axes, rhs = _solving(table, b, settings, container)
    elif operation.endswith("diagonal"):
        work, axes = _diagonal(table, settings, container)
    else:
        work, axes = _inverting(table, rows, columns, settings, container)
    require_room(work, options.out)
    return Request(operation, options, work, inputs.compacted(table.values), rhs, axes)


def _square_hint(a: Any, table: Labelled) -> str:
    if isinstance(a, Labelled):
        return table.square_hint and table.square_hint + " "
    if (order := square_block(table.rows, table.columns)) is None:
        return ""
    block = f"A{'.iloc' * frames.is_pandas(a)}[:{order}, :{order}]"
    return f"The first {order} rows and columns have matching labels: {block} is that block. "


def _inverting(
    table: Labelled, rows: Any, columns: Any, settings: Settings, container: Container
) -> tuple[Work, ResultAxes]:
    # The inverse's rows are labelled as A's columns are, and the other way round.
    all_columns, all_rows = table.values.shape
    rows = selection.positions(rows, all_rows, table.columns, "rows")
    columns = selection.positions(columns, all_columns, table.rows, "columns")
    height = all_rows if rows is None else len(rows)
    width = all_columns if columns is None else len(columns)
    # Solve along the shorter side. For a tall A this is Algorithm 2, which gives rows.
    transposed = height < width
    work = Work(
        settings,
        count=min(height, width),
        height=max(height, width),
        is_complex=np.iscomplexobj(table.values),
        transposed=transposed,
        units=rows if transposed else columns,
        keep=columns if transposed else rows,
    )
    axes = selection.subset(table.columns, rows), selection.subset(table.rows, columns)
    return work, ResultAxes(False, *axes, container)


def _diagonal(table: Labelled, settings: Settings, container: Container) -> tuple[Work, ResultAxes]:
    height, width = table.values.shape
    if table.rows and table.columns and selection.is_shuffle(table.rows, table.columns):
        raise InputError(
            "The rows and columns of A have the same labels in different orders, so its diagonal "
            "is unclear. Put them in one order, as A[A.index] does, or give A without labels."
        )
    count, is_complex = min(height, width), np.iscomplexobj(table.values)
    work = Work(settings, count, 1, is_complex, transposed=width < height, diagonal=True)
    axis = table.columns or (table.rows if height == width else None)
    labels = selection.subset(axis, None if count == width else range(count))
    return work, ResultAxes(True, labels, None, container)


def _solving(
    table: Labelled, b: Any, settings: Settings, container: Container
) -> tuple[Work, ResultAxes, Matrix]:
    given = data_arrays.rows_first(table, inputs.checked(b, "B", vector_allowed=True))
    height, width = table.values.shape
    if given.values.shape[0] != height:
        raise InputError(f"A has {height} rows and B has {given.values.shape[0]}. They must agree.")
    vector = given.values.ndim == 1
    rhs = given.values[:, None] if vector else given.values
    if (order := selection.alignment(table.rows, given.rows)) is not None:
        rhs = rhs[list(order), :]
    is_complex = np.iscomplexobj(table.values) or np.iscomplexobj(rhs)
    work = Work(settings, int(rhs.shape[1]), int(width), is_complex)
    return work, ResultAxes(vector, table.columns, given.columns, container), rhs
