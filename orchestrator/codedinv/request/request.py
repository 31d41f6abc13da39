"""From an operation and its arguments to the columns that must be solved."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from codedinv.conversion.libraries import computed
from codedinv.labels import data_arrays, frames
from codedinv.labels.labelled import Labelled
from codedinv.labels.result_axes import Container, ResultAxes, container_for
from codedinv.labels.square_block import square_block
from codedinv.request import (
    entries,
    inputs,
    inverse_pattern,
    null_space,
    precision,
    selected_inversion,
    selection,
    singular_parts,
)
from codedinv.request.options import Options, choose, true_or_false
from codedinv.result import forms
from codedinv.result.sinks import require_room
from codedinv_tasks._errors import InputError, SingularMatrixError
from codedinv_tasks._work import Work
from codedinv_tasks.solvers.interface import Matrix, Settings

PSEUDO_TWINS = {
    "inv": "pinv",
    "solve": "lstsq",
    "inv_diagonal": "pinv_diagonal",
    "inv_entries": "pinv_entries",
    "inv_quad": "pinv_quad",
}
"""Each operation that needs a nonsingular matrix, with its twin that does not."""
_OPERATIONS = (*PSEUDO_TWINS, *PSEUDO_TWINS.values(), "slogdet")


@dataclass(frozen=True)
class Request:
    operation: str
    options: Options
    work: Work
    matrix: Matrix
    rhs: Matrix | None
    axes: ResultAxes
    table: Labelled
    """A with its labels, by which an error can name a row."""

    @property
    def is_empty(self) -> bool:
        """Whether there is nothing to solve. Its entries are zero, and a determinant is 1."""
        return 0 in (self.work.count, self.work.height, *self.matrix.shape)


def make_request(operation: str, a: Any, b: Any, arguments: Mapping[str, Any]) -> Request:
    """Check everything that can be checked before any work is done."""
    choose("operation", operation, _OPERATIONS)
    arguments = dict(arguments)
    rows, columns = arguments.pop("rows", None), arguments.pop("columns", None)
    if operation not in ("inv", "pinv") and not (rows is None and columns is None):
        raise InputError(f"rows and columns are for inv and pinv, not for {operation}.")
    if (pattern := arguments.pop("pattern", None)) is not None:
        if b is not None or not operation.endswith("entries"):
            raise InputError("pattern is for inv_entries and pinv_entries, in the place of B.")
        b = pattern
    sparse = _wants_sparse(operation, arguments.pop("sparse", None), rows, columns)
    is_pseudo_determinant = true_or_false("pseudo", arguments.pop("pseudo", False))
    if is_pseudo_determinant and operation != "slogdet":
        raise InputError(f"`pseudo` is for slogdet. Use {PSEUDO_TWINS.get(operation, operation)}.")
    options = Options.parse(arguments)
    picks, is_quad = operation.endswith("entries"), operation.endswith("quad")
    solves = is_quad or operation in ("solve", "lstsq")
    if solves != (b is not None) and not picks:
        raise InputError(f"{operation} takes {'A and B' if solves else 'one matrix, A'}.")

    kept = a if isinstance(a, inputs.KeptMatrix) else None
    a, b = kept.table if kept else computed(a, "A"), computed(b, "B")
    table = a if kept else inputs.checked(a, "A")
    height, width = table.values.shape
    pseudo = operation in PSEUDO_TWINS.values()
    if (is_quad or not pseudo) and height != width:
        has_twin = operation in PSEUDO_TWINS and not is_quad
        twin = f"Use {PSEUDO_TWINS[operation]} for any shape." if has_twin else ""
        raise InputError(
            f"A is {height}×{width}, but {operation} needs a square matrix. "
            f"{_square_hint(a, table)}{twin}".rstrip()
        )
    if options.out and (sparse or (picks and not isinstance(b, tuple))):
        forms.refuse_npy()
    if is_pseudo_determinant:
        null_space.require_hermitian(table, "`pseudo`")
    pseudo = pseudo or is_pseudo_determinant
    settings = options.settings(pseudo=pseudo, epsilon=inputs.epsilon(table.values))
    if (settings.rank or 0) > min(height, width):
        raise InputError(f"rank={settings.rank} is too high for a {height}×{width} matrix.")
    matrix, rhs = table.values if kept else inputs.compacted(table.values), None
    matrix, settings = precision.of_matrix(options, matrix, settings)
    table = replace(table, values=matrix)
    if options.null_space is not None:
        settings = replace(settings, null_space=null_space.packed(table, options.null_space))
    settings = _factorising(settings) if kept else settings
    container = container_for(a, b, known=kept.container if kept else "array")
    if picks or sparse:
        work, rhs = entries.chosen(table, b, settings) if picks else _sparse(table, settings)
        axes = ResultAxes(isinstance(b, tuple), table.columns, table.rows, container)
    elif operation == "slogdet":
        work, axes = _determinant(table, settings), ResultAxes(True, None, None, container)
    elif is_quad:
        work, axes, rhs = _quadratic(table, b, settings)
    elif solves:
        work, axes, rhs = _solving(table, b, settings, container)
    elif operation.endswith("diagonal"):
        work, axes = _diagonal(table, settings, container)
    else:
        work, axes = _inverting(table, rows, columns, settings, container)
    if rhs is not None:
        rhs = precision.of_rhs(options, rhs, matrix, settings)
    require_room(work, options.out)
    axes = forms.shaped(axes, work, (height, width), rhs)
    return Request(operation, options, replace(work, kept=bool(kept)), matrix, rhs, axes, table)


def _wants_sparse(operation: str, sparse: Any, rows: Any, columns: Any) -> bool:
    sparse = sparse is not None and true_or_false("sparse", sparse)
    if sparse and operation != "inv":
        raise InputError(f"sparse is for inv, not for {operation}.")
    if sparse and not (rows is None and columns is None):
        raise InputError(
            "sparse=True gives the whole inverse. Drop it, or drop rows= and columns=."
        )
    return bool(sparse)


def _sparse(table: Labelled, settings: Settings) -> tuple[Work, Matrix]:
    try:
        pattern = inverse_pattern.of(table.values)
    except SingularMatrixError as error:
        raise singular_parts.located(error, table) from None
    work = Work(
        _factorising(settings),
        count=pattern.table.shape[1],
        height=1,
        is_complex=np.iscomplexobj(table.values),
        transposed=pattern.transposed,
        kind="sparse",
        solves=int(pattern.table[2].max(initial=0)) + 1,
    )
    return work, pattern.table


def _determinant(table: Labelled, settings: Settings) -> Work:
    if settings.solver not in ("auto", "direct"):
        raise InputError(
            f"slogdet needs a factorisation, which solver={settings.solver!r} does not give. "
            "Leave that out."
        )
    selection.require_one_order(table, "determinant's sign")
    return Work(_factorising(settings), 1, 2, np.iscomplexobj(table.values), kind="slogdet")


def _factorising(settings: Settings) -> Settings:
    return replace(settings, solver="direct") if settings.solver == "auto" else settings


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
    transposed = height < width and inputs.may_transpose(table.values, settings)
    work = Work(
        settings,
        count=height if transposed else width,
        height=width if transposed else height,
        is_complex=np.iscomplexobj(table.values),
        transposed=transposed,
        units=rows if transposed else columns,
        keep=columns if transposed else rows,
    )
    axes = selection.subset(table.columns, rows), selection.subset(table.rows, columns)
    return work, ResultAxes(False, *axes, container)


def _diagonal(table: Labelled, settings: Settings, container: Container) -> tuple[Work, ResultAxes]:
    height, width = table.values.shape
    selection.require_one_order(table, "diagonal")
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
        hint = " B's columns are its vectors, so it may need transposing."
        raise InputError(
            f"A has {height} rows and B has {given.values.shape[0]}. They must agree."
            + (hint if given.values.shape[1:] == (height,) else "")
        )
    vector = given.values.ndim == 1
    rhs = given.values[:, None] if vector else given.values
    if (order := selection.alignment(table.rows, given.rows)) is not None:
        rhs = rhs[list(order), :]
    is_complex = np.iscomplexobj(table.values) or np.iscomplexobj(rhs)
    work = Work(settings, int(rhs.shape[1]), int(width), is_complex)
    return work, ResultAxes(vector, table.columns, given.columns, container), rhs


def _quadratic(table: Labelled, b: Any, settings: Settings) -> tuple[Work, ResultAxes, Matrix]:
    selection.require_one_order(table, "quadratic form")
    work, axes, rhs = _solving(table, b, settings, container_for(b))
    work, vectors = replace(work, height=1, kind="quad"), inputs.compacted(rhs)
    work = selected_inversion.for_quadratic_forms(work, table.values, vectors)
    return work, replace(axes, rows=axes.columns, columns=None), vectors
