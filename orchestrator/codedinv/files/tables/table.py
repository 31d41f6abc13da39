"""From the rows of a table to a labelled matrix. Text files and sheets both come this way."""

import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, pairwise
from unicodedata import normalize

import numpy as np

from codedinv.files.cell_range import CellRange
from codedinv.files.options import ReadOptions
from codedinv.files.source import Source
from codedinv.files.tables.cells import Row, looks_numeric, within
from codedinv.files.tables.doubts import check_first_column, check_first_row, check_last_row
from codedinv.files.tables.headers import Headers, find_layout
from codedinv.files.tables.hints import hints
from codedinv.files.tables.triangles import looks_like_triangle, padding
from codedinv.files.tables.values import CellError, ValueReader, find_notation
from codedinv.files.triplets import check_not_triplets, could_be_triplets, value_last
from codedinv.labels.labelled import Axis, Labelled
from codedinv.labels.square_block import square_block
from codedinv_tasks._errors import InputError
from codedinv_tasks.solvers.interface import Array

_HEAD_ROWS = 200
_HEAD_CELLS = 50_000
_FOOTNOTE = re.compile(r"(source|note)s?\b.*:|[#%*] ", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """What a format tells of its table."""

    rows: Callable[[], Iterator[Row]]
    """Starts again from the top at each call, so that the cells are never all held at once."""
    label: Callable[[str], str] = str
    point_is_usual: bool = True
    rearranged: Callable[[Row], Row] = lambda row: row
    """Puts a row's cells in their places, once the range and the margin have been cut off."""


def read_table(source: Source, table: Table) -> Labelled:
    try:
        return _read(source, table)
    except CellError as error:
        sample = _sample(source, table, error.row)
        unsaid = source.options.symmetric is None and not source.options.triplets
        if unsaid and looks_like_triangle(sample):
            raise source.error(source.triangle_hint + error.problem, error.place) from None
        found = hints(error, sample, partial(_fits, source, replace(table, rows=sample.__iter__)))
        raise InputError(" ".join([str(error), *found])) from None


def _sample(source: Source, table: Table, faulty: Row | None) -> list[Row]:
    """Return the first rows and the faulty one, with all their columns."""
    wanted = source.options.range
    rows = within(_above_footer(source, table), wanted and replace(wanted, left=None, right=None))
    sample: list[Row] = []
    with suppress(InputError):  # A later fault is left for later.
        sample += _head(rows)
        if faulty is not None and faulty.line > sample[-1].line:
            sample += islice((row for row in rows if row.line == faulty.line), 1)
    return sample


def _fits(source: Source, sample: Table, options: ReadOptions) -> bool:
    """Say whether these options put every cell in its place, whatever else may be amiss."""
    try:
        _read(replace(source, options=replace(options, skip_footer=0), quiet=True), sample)
    except InputError as error:
        return not (isinstance(error, CellError) and error.misplaced)
    return True


def _read(source: Source, table: Table) -> Labelled:
    options = source.options
    head = _head(_rows(source, table, 0))
    if not head:
        chosen = f"and {source.flag('range')}" if options.range else "and any rows that you skip"
        raise source.error(f"it holds no table. Check the file, {chosen}.")
    margin = min((row.indent for row in head if not row.is_caption), default=0)
    source = replace(source, margin=margin + (options.range or CellRange()).columns.start)
    source, table = _rearranging(source, table, margin, head)
    head = _head(_rows(source, table, margin))
    widest = None
    if options.empty == "zero" or source.mirrors_table:
        rows = _rows(source, table, margin)
        widest = max((len(row.cells) for row in rows if looks_numeric(row.cells[-1])), default=None)
    layout = find_layout(head, options, widest)
    if options.triplets:
        # Whether the rest are positions or labels is settled when all have been seen.
        keyed = replace(options, label_columns=layout.width - 1)
        layout = find_layout(head, keyed, widest)
        if options.header_rows is None and layout.header:
            # An entry with a spoilt value must not pass for a header.
            count = int(not all(map(looks_numeric, layout.header[0].cells[:2])))
            layout = find_layout(head, replace(keyed, header_rows=count), widest)
    depth, first = layout.label_columns, head[layout.body_start :]
    if not first or depth >= layout.width:
        raise CellError(
            source,
            layout,
            f"no numbers were found. Check {source.flag('header-rows')}, "
            f"{source.flag('label-columns')} and {source.flag('delimiter')}.",
        )
    for row in layout.header:
        if row.length < layout.width and options.header_rows and not row.cell(layout.width - 1):
            raise CellError(
                source,
                layout,
                f"the header is {row.length} wide where the table is {layout.width}. Correct it, "
                f"or give {source.flag('skip-rows')} {row.line} {source.flag('header-rows')} 0.",
                row,
            )
    if layout.is_shifted and depth > 1:
        source.note("the header is shorter than the rows, and was aligned with their ends.")
    for title in layout.titles:
        source.note(f"skipped {source.line(title.line)}, {title.excerpt}, as a title.")

    def body() -> Iterator[Row]:
        return islice(_rows(source, table, margin), layout.body_start, None)

    notation = find_notation(source, body, depth, table.point_is_usual)
    values, labels, places = _read_body(source, ValueReader(source, layout, notation), body())
    if options.triplets:
        check_last_row(source, places[-1].line, labels[-1], values)
        for place, label in zip(places, labels, strict=True):
            if not all(label[-1:]):
                problem = "this entry has no column. Fill it in, or leave the line out."
                raise source.error(problem, source.line(place.line))
    labelled = Labelled(values, _row_axis(table, layout, labels), _column_axis(table, layout))
    if options.triplets:
        return labelled
    check_not_triplets(source, labelled)
    check_first_row(source, layout, first[: len(values)], len(values))
    if options.triplets is None or not could_be_triplets(labelled):
        check_first_column(source, layout, first[: len(values)], len(values))
    if depth:
        check_last_row(source, places[-1].line, labels[-1], values)
    return replace(labelled, square_hint=_square_hint(source, layout, labelled, places))


def _rearranging(
    source: Source, table: Table, margin: int, head: list[Row]
) -> tuple[Source, Table]:
    """Square off a ragged triangle, or move the values of a list of entries to the last column."""
    if source.mirrors_table:
        return source, replace(table, rearranged=padding(_rows(source, table, margin)))
    header = next((row for row in head if len(row.cells) > margin + 2), head[0])
    if not (order := value_last(source, header.cells[margin:])):
        return source, table

    def rearranged(row: Row) -> Row:
        if row.line < header.line or row.is_caption:
            return row
        # R's write.table puts no name above its numbers of the lines.
        extra = max(0, len(row.cells) - len(order))
        cells = row.cells + [""] * len(order)
        return replace(row, cells=cells[:extra] + [cells[extra + column] for column in order])

    return replace(source, moved=order), replace(table, rearranged=rearranged)


def _square_hint(source: Source, layout: Headers, table: Labelled, places: list[Row]) -> str:
    flag, (height, width) = source.flag("range"), table.values.shape
    order = square_block(table.rows, table.columns)
    # Under a header with no corner, a spreadsheet shows labels and values in different columns.
    if order is not None and not layout.is_shifted:
        right = source.margin + layout.label_columns + order
        block = CellRange(
            source.margin + 1, layout.header[0].number, right, places[order - 1].number
        )
        hint = (
            f"The first {order} rows and columns have matching labels: {flag} {block} reads them."
        )
        if order < height == width:
            source.note(f"its last rows and columns are named differently. {hint}")
        return hint
    if width == 1 and could_be_triplets(table):
        return f"If each line is a row, a column and a value, give {source.flag('triplets')}."
    if table.rows or table.columns:
        return f"To leave out totals or other cells around a square block, give {flag}."
    return ""


def _above_footer(source: Source, table: Table) -> Iterator[Row]:
    held: deque[Row] = deque()
    for row in table.rows():
        held.append(row)
        if len(held) > (source.options.skip_footer or 0):
            yield held.popleft()


def _rows(source: Source, table: Table, margin: int) -> Iterator[Row]:
    """Yield the rows that the user asked for, without the empty columns at the left."""
    for row in within(_above_footer(source, table), source.options.range):
        cut = min(margin, row.indent) if margin else 0
        if cut < margin and not row.is_caption:
            raise source.error(
                f"{row.excerpt} begins to the left of the table. Remove it, or leave it out with "
                f"{source.flag('skip-footer')}.",
                source.line(row.line),
            )
        inside = replace(row, cells=row.cells[cut:], length=row.length - cut) if cut else row
        yield table.rearranged(inside)


def _head(rows: Iterator[Row]) -> list[Row]:
    head, cells = [], 0
    for row in islice(rows, _HEAD_ROWS):
        head.append(row)
        cells += len(row.cells)
        if cells > _HEAD_CELLS and len(head) >= 20:
            break
    return head


def _read_body(
    source: Source, reader: ValueReader, rows: Iterator[Row]
) -> tuple[Array, list[list[str]], list[Row]]:
    """Return the values, each row's labels, and the rows without their cells."""
    values: list[Array] = []
    labels: list[list[str]] = []
    gaps, places = [], []
    for row in rows:
        source.check_size(8 * (len(values) + 1) * reader.layout.width, "the matrix")
        try:
            numbers = reader.read(row)
        except InputError:
            if not values or not _begins_notes(row, reader.layout):
                raise
            if any(looks_numeric(later.cell(reader.layout.width - 1)) for later in rows):
                raise
            source.note(f"skipped the notes from {source.line(row.line)} on, {row.excerpt}.")
            break
        if row.after_gap and (values or (reader.layout.width == 1 and reader.layout.header)):
            gaps.append(row.line - 1)
        values.append(numbers)
        places.append(replace(row, cells=[]))
        labels.append([row.cell(column) for column in range(reader.layout.label_columns)])
    if gaps:
        source.note(f"skipped empty rows among the values, first at {source.line(gaps[0])}.")
    if reader.zeros:
        source.note(f"read {reader.zeros:,} empty cells as zero.")
    if reader.negatives:
        source.note(f"read {reader.negatives:,} cells such as (2.5) or 2.5- as negative.")
    return np.array(values), labels, places


def _begins_notes(row: Row, layout: Headers) -> bool:
    """Tell a note under the table from a last row that is damaged or cut short."""
    if _FOOTNOTE.match(" ".join(row.cells).strip()):
        return True
    if any(map(looks_numeric, row.cells)) or not any(map(str.isalpha, row.cell(0))):
        return False
    return row.after_gap or (layout.label_columns == 0 and len(row.cells) == 1 < layout.width)


def _row_axis(table: Table, layout: Headers, labels: list[list[str]]) -> Axis | None:
    if layout.label_columns == 0:
        return None
    corner = layout.header[0] if len(layout.header) == 1 else layout.names
    names = [corner.cell(column) if corner else "" for column in range(layout.label_columns)]
    return _axis(table, labels, names)


def _column_axis(table: Table, layout: Headers) -> Axis | None:
    header, depth = layout.header, layout.label_columns
    if not header:
        return None
    labels = [[row.cell(column) for row in header] for column in range(depth, layout.width)]
    names = [next(filter(None, map(row.cell, range(depth))), "") for row in header]
    return _axis(table, labels, names if len(header) > 1 else [""])


def _axis(table: Table, labels: Sequence[list[str]], names: list[str]) -> Axis:
    # An outer level is left empty, or merged, where it repeats.
    for before, label in pairwise(labels):
        for level in range(len(names) - 1):
            if label[level]:
                break
            label[level] = before[level]
    # macOS stores accents apart from their letters, and such a label would equal nothing typed.
    levels = [tuple(normalize("NFC", table.label(part)) for part in label) for label in labels]
    return Axis(
        tuple(label if len(names) > 1 else label[0] for label in levels),
        tuple(table.label(name) or None for name in names),
    )
