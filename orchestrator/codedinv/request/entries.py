"""From a pattern, or from pairs of rows and columns, to the entries that a job computes."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from codedinv.labels.labelled import Axis, Labelled
from codedinv.request import inputs, selected_inversion, selection
from codedinv.result.forms import position_table
from codedinv_tasks._errors import InputError, SingularMatrixError
from codedinv_tasks._work import Work
from codedinv_tasks.solvers.interface import Array, Settings


def chosen(matrix: Labelled, where: Any, settings: Settings) -> tuple[Work, Array]:
    """Resolve the second argument of `inv_entries`. Return the work, and its table of positions.

    The table has the row and the column of each entry of M⁺, sorted by column. For pairs it also
    has each one's place in the result. M is the transpose of A if that takes fewer solves.
    """
    are_pairs = isinstance(where, tuple)
    rows, columns = _pairs(matrix, where) if are_pairs else _pattern(matrix, where)
    distinct_rows, distinct_columns = (np.count_nonzero(np.bincount(a)) for a in (rows, columns))
    height, width = matrix.values.shape
    # A square matrix is left as it is unless that costs much, so that other jobs' factors serve.
    has_fewer_rows = bool((2 if height == width else 1) * distinct_rows < distinct_columns)
    if transposed := has_fewer_rows and inputs.may_transpose(matrix.values, settings):
        rows, columns = columns, rows
    order = np.argsort(columns, kind="stable")
    table = position_table(rows[order], columns[order], *([order] if are_pairs else []))
    solves = int(distinct_rows if transposed else distinct_columns)
    work = Work(
        settings,
        count=len(rows),
        height=1,
        is_complex=np.iscomplexobj(matrix.values),
        transposed=transposed,
        kind="entries",
        solves=solves,
    )
    if where is not None:
        return selected_inversion.planned(work, matrix.values, rows, columns, solves), table
    if height and not (solves or settings.pseudo):
        raise SingularMatrixError("The matrix is singular: it is all zeros.")
    return replace(work, on_pattern=sparse.issparse(matrix.values) and height == width), table


def _pairs(matrix: Labelled, pairs: tuple[Any, ...]) -> tuple[Array, Array]:
    if len(pairs) != 2 or any(part is None for part in pairs):
        raise InputError("Give the entries as (rows, columns), or as a matrix with their pattern.")
    width, height = matrix.values.shape
    rows = _positions(pairs[0], height, matrix.columns, "rows")
    columns = _positions(pairs[1], width, matrix.rows, "columns")
    if len(rows) != len(columns) and 1 not in (len(rows), len(columns)):
        raise InputError(
            f"There are {len(rows):,} rows and {len(columns):,} columns, but they are taken in "
            "pairs. For all their crossings, use inv(A, rows=..., columns=...)."
        )
    count = len(columns) if len(rows) == 1 else len(rows)
    return np.resize(rows, count), np.resize(columns, count)


def _positions(given: Any, size: int, axis: Axis | None, name: str) -> Array:
    if isinstance(given, np.ndarray) and given.ndim > 1:
        raise InputError(f"The {name} have shape {given.shape}, but must be a vector.")
    plain = isinstance(given, np.ndarray) and given.ndim == 1 and given.dtype.kind in "iu"
    if plain and axis is None and len(given) and 0 <= given.min() <= given.max() < size:
        return np.asarray(given, np.intp)
    return np.array(selection.positions(given, size, axis, name), np.intp)


def _pattern(matrix: Labelled, given: Any) -> tuple[Array, Array]:
    shape = matrix.values.shape[::-1]
    if given is None:
        selection.require_one_order(matrix, "pattern")
        own = matrix.values if shape[0] == shape[1] else matrix.values.T
        return _nonzeros(own)
    pattern = inputs.checked(given, "The pattern")
    moves = (
        _matched(pattern.rows, matrix.columns, "the pattern's rows"),
        _matched(pattern.columns, matrix.rows, "the pattern's columns"),
    )
    if any(
        m is None and a != b for m, a, b in zip(moves, pattern.values.shape, shape, strict=True)
    ):
        raise InputError(
            f"The pattern is {'×'.join(map(str, pattern.values.shape))}, and the result "
            f"{shape[0]}×{shape[1]}. They must agree. For a list of entries, give a tuple: "
            "(rows, columns)."
        )
    places = _nonzeros(pattern.values)
    if moves[0] is None and moves[1] is None:
        return places
    moved = [p if move is None else move[p] for p, move in zip(places, moves, strict=True)]
    # A label may stand twice in the pattern.
    return _nonzeros(sparse.csc_array((np.ones(len(moved[0]), bool), moved), shape))


def _matched(given: Axis | None, wanted: Axis | None, name: str) -> Array | None:
    """Return where a pattern's labels are in the result, or None to go by position."""
    if given is None or wanted is None or given.labels == wanted.labels:
        return None
    if selection.is_default(given) and not selection.is_numbered(wanted):
        return None
    if selection.is_default(wanted) and not selection.is_numbered(given):
        return None
    return np.array(selection.look_up(given.labels, wanted.labels, name), np.intp)


def _nonzeros(values: Any) -> tuple[Array, Array]:
    listed = sparse.csc_array(values != 0).tocoo()
    return listed.row, listed.col
