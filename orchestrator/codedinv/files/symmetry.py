"""Symmetric matrices of which a file holds only one triangle."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from codedinv.files.source import Source
from codedinv.labels.labelled import Labelled
from codedinv_tasks.solvers.interface import Array

_AGREEMENT = 1e-12
"""The relative difference up to which an entry and its mirror image count as equal."""


def mirror_triangle(source: Source, table: Labelled) -> Labelled:
    """Return the symmetric matrix of which a table holds one triangle, or two that agree."""
    values, flag = table.values, source.flag("symmetric")
    if values.shape != (values.shape[0],) * 2:
        shape = " x ".join(map(str, values.shape))
        problem = f"{flag} needs a square matrix, and this is {shape}. {table.square_hint}"
        raise source.error(problem.rstrip())
    rows, columns = table.rows, table.columns
    if rows and columns and rows.labels != columns.labels and {*rows.labels} & {*columns.labels}:
        row, column = next(p for p in zip(rows.labels, columns.labels, strict=True) if p[0] != p[1])
        raise source.error(
            f"{flag} needs the same labels in one order on both axes, but row {row!r} meets column "
            f"{column!r} on the diagonal. Sort them alike, and add the diagonal if it is missing."
        )
    floating = values if values.dtype.kind in "fc" else values.astype(np.float64)
    table = Labelled(floating, rows or columns, columns or rows)
    mirror = _mirror_array if isinstance(values, np.ndarray) else _mirror_sparse
    return replace(table, values=mirror(source, table))


def note_if_one_triangle(source: Source, values: Any) -> None:
    """Say how a file was read whose missing entries could be those of a symmetric matrix."""
    is_square = values.shape == (values.shape[0],) * 2
    if source.options.symmetric is not None or not (source.is_matrix and is_square):
        return
    below, above = _halves(sparse.csr_array(values != 0))
    if bool(below.nnz) != bool(above.nnz):
        kind = f"{'a lower' if below.nnz else 'an upper'} triangular"
    elif below.nnz and source.options.triplets and not below.multiply(above).nnz:
        kind = "an unsymmetric"
    else:
        return
    source.note(
        f"no entry has a partner across the diagonal, so it was read as {kind} matrix. If it is "
        f"one triangle of a symmetric matrix, give {source.flag('symmetric')}."
    )


def _halves(matrix: Any) -> tuple[Any, Any]:
    """Return the part below the diagonal, and the transpose of the part above it."""
    return sparse.tril(matrix, -1, "csr"), sparse.tril(matrix.T, -1, "csr")


def _mirror_sparse(source: Source, table: Labelled) -> sparse.csc_array:
    matrix = table.values
    below, above = _halves(matrix)
    # A list may name each pair in either order, as lists of edges do.
    lists_pairs_once = source.options.triplets and not below.multiply(above != 0).count_nonzero()
    if lists_pairs_once or not (below.count_nonzero() and above.count_nonzero()):
        below = below + above
    else:
        rows, columns = (abs(below - above) > _tolerance(matrix) * abs(below)).nonzero()
        if len(rows):
            raise _disagreement(source, table, rows[0], columns[0])
    return sparse.csc_array(below + below.T + sparse.diags_array(matrix.diagonal()))


@np.errstate(invalid="ignore")  # Infinite entries are refused later, with their place.
def _mirror_array(source: Source, table: Labelled) -> Array:
    """NaN stands for an empty cell. A half that is all zeros is empty too, if the other is not."""
    matrix = np.array(table.values)
    lower, nonzero = np.tri(len(matrix), k=-1, dtype=bool), np.abs(matrix) > 0
    if (below := (nonzero & lower).any()) != (nonzero & lower.T).any():
        matrix[lower.T if below else lower] = np.nan
    # Row by row, so that no second matrix is made.
    for row in range(len(matrix)):
        left, above = matrix[row, : row + 1], matrix[: row + 1, row]
        if (differs := np.abs(left - above) > _tolerance(matrix) * np.abs(left)).any():
            raise _disagreement(source, table, row, differs.argmax())
        entries = np.where(np.isnan(left), above, left)
        if (empty := np.isnan(entries)).any() and source.options.empty == "error":
            raise source.error(
                f"neither half has a value at {_position(table, row, empty.argmax())}. "
                f"Fill it in, or give {source.flag('empty')} zero."
            )
        left[:] = above[:] = np.where(empty, 0, entries)
    return matrix


def _tolerance(matrix: Any) -> float:
    return max(_AGREEMENT, 4 * float(np.finfo(matrix.dtype).eps))


def _disagreement(source: Source, table: Labelled, row: Any, column: Any) -> Exception:
    one, other = (
        f"{table.values[i, j]} at {_position(table, i, j)}"
        for i, j in ((row, column), (column, row))
    )
    could_be_list = table.values.shape == (3, 3) and source.options.triplets is None
    return source.error(
        f"its two halves disagree: it has {one}, but {other}. Correct them, or leave out "
        f"{source.flag('symmetric')}."
        + f" If each line is an entry, add {source.flag('triplets')}."
        * could_be_list
    )


def _position(table: Labelled, row: Any, column: Any) -> str:
    """Name an entry by its labels, or else by its numbers."""
    if table.rows and table.columns:
        return f"row {table.rows.labels[row]!r}, column {table.columns.labels[column]!r}"
    return f"row {row + 1}, column {column + 1} (counted from 1)"
