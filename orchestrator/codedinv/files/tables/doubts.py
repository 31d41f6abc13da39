"""Stop where a row or column of numbers could as well be labels or totals."""

import numpy as np

from codedinv.files.source import Source
from codedinv.files.tables.cells import (
    Row,
    are_codes,
    are_fractional,
    are_rising,
    are_whole,
    are_years,
    count_from,
)
from codedinv.files.tables.headers import Headers
from codedinv.labels.square_block import TOTAL
from codedinv_tasks.solvers.interface import Array


def check_first_row(source: Source, layout: Headers, body: list[Row], height: int) -> None:
    """Raise if the first row of values looks like column labels. `body` is the first few rows."""
    if source.options.header_rows is not None or len(body) < 2:
        return
    depth, first = layout.label_columns, body[0]
    cells = first.cells[max(depth, first.indent == 1) :]
    fractional = are_fractional([cell for row in body[1:6] for cell in row.cells[depth:]])
    one_too_many = height == layout.width - depth + 1
    if layout.header:
        labels = [layout.header[-1].cell(column) for column in range(depth, layout.width)]
        doubt = len(set(labels)) < len(labels) and are_whole(cells) and (fractional or one_too_many)
    elif depth or first.indent:
        doubt = are_whole(cells) and len(set(cells)) == len(cells) > 1
        doubt = doubt and (are_rising(cells) or fractional or one_too_many)
    else:
        doubt = _looks_like_labels(cells, fractional) or (count_from(0, cells) and one_too_many)
    if doubt:
        flag = source.flag("header-rows")
        raise source.error(
            f"{first.excerpt} could be column labels or values. Give {flag} "
            f"{len(layout.header) + 1} for labels, or {flag} {len(layout.header)} for values.",
            source.line(first.line),
        )


def check_first_column(source: Source, layout: Headers, body: list[Row], height: int) -> None:
    """Raise if the first column of values looks like row labels."""
    depth = layout.label_columns
    if source.options.label_columns is not None or len(body) < 2 or layout.width - depth < 2:
        return
    cells = [row.cell(depth) for row in body]
    fractional = are_fractional([cell for row in body[:6] for cell in row.cells[depth + 1 :]])
    one_too_many = bool(layout.header) and layout.width - depth == height + 1
    if depth:
        doubt = are_codes(cells) or (fractional and are_years(cells))
        doubt = doubt or (are_whole(cells) and one_too_many)
        doubt = doubt and not (layout.header and layout.header[-1].indent == depth)
        # Only an outer level of labels has merged cells, so there must be an inner one.
        doubt = doubt or (are_whole(cells) and not all(row.cell(depth - 1) for row in body))
    else:
        distinct = are_whole(cells) and len(set(cells)) == len(cells)
        doubt = _looks_like_labels(cells, fractional) or (distinct and one_too_many)
    if doubt:
        flag = source.flag("label-columns")
        raise source.error(
            f"{', '.join(cells[:3])}, ... could be row labels or values. "
            f"Give {flag} {depth + 1} for labels, or {flag} {depth} for values.",
            source.cell(body[0].line, depth),
        )


def check_last_row(source: Source, line: int, label: list[str], values: Array) -> None:
    """Raise if the last row is called a total and is one."""
    options = source.options
    if (
        options.skip_footer is not None
        or (options.range and options.range.bottom)
        or len(values) < 3
    ):
        return
    name = " ".join(label).strip()
    if TOTAL.search(name) and np.allclose(values[:-1].sum(axis=0), values[-1], rtol=0.01, atol=0):
        flag = source.flag("skip-footer")
        raise source.error(
            f"{name!r} is the sum of the rows above. "
            f"Give {flag} 1 to leave it out, or {flag} 0 to keep it.",
            source.line(line),
        )


def _looks_like_labels(cells: list[str], others_are_fractional: bool) -> bool:
    if are_codes(cells) or (are_rising(cells) and are_years(cells)):
        return True
    return others_are_fractional and are_rising(cells) and (len(cells) > 2 or count_from(0, cells))
