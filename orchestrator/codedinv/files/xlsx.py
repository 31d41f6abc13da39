"""Excel workbooks."""

import math
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from typing import Any, BinaryIO
from zipfile import ZipFile, is_zipfile

from openpyxl import Workbook, load_workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.styles import Font

from codedinv.files.source import Source
from codedinv.files.tables.cells import Quoted, Row, Stored, are_whole, looks_numeric
from codedinv.files.tables.table import Table, read_table
from codedinv.files.tables.table_out import body_rows, complex_text, header_rows
from codedinv.labels.labelled import Labelled

_LAST_ROW = 1 << 20
_BOLD = Font(bold=True)


def read(source: Source) -> Labelled:
    if not is_zipfile(source.path):
        raise source.error(
            "it is cut short, has a password, or is not a workbook. Save it again as .xlsx."
        )
    with ZipFile(source.path) as archive:
        # zipfile never yields more than a member's declared size, so the sum is a true bound.
        source.check_size(sum(member.file_size for member in archive.infolist()), "unpacking it")
    with warnings.catch_warnings(), source.path.open("rb") as stream:
        warnings.simplefilter("ignore")  # About styles and extensions, which we do not use.
        with closing(load_workbook(stream, read_only=True, keep_links=False)) as book:
            source = replace(source, sheet=_choose_sheet(source, book))
            rows = list(_rows(source, book[source.sheet]))
        formulas = [(row, column) for row in rows for column in _formula_columns(row)]
        if (wanted := source.options.range) is not None:
            columns = range(_LAST_ROW)[wanted.columns]
            formulas = [(r, c) for r, c in formulas if wanted.has_row(r.number) and c in columns]
        if formulas:
            with closing(load_workbook(stream, read_only=True, data_only=True)) as book:
                rows = list(_rows(source, book[source.sheet]))
            _check_results(source, formulas, rows)
    width = max((len(row.cells) for row in rows), default=0)
    skipped = source.options.skip_rows or 0
    rows = [replace(row, length=width) for row in rows if row.line > skipped]
    return read_table(source, Table(lambda: iter(rows)))


def write(stream: BinaryIO, labelled: Labelled) -> None:
    book = Workbook(write_only=True)
    sheet = book.create_sheet("Matrix")
    for header in header_rows(labelled):
        sheet.append([_label_cell(sheet, label) for label in header])
    for labels, values in body_rows(labelled):
        cells = [_label_cell(sheet, label) for label in labels]
        sheet.append(cells + [_value_cell(sheet, value) for value in values])
    book.save(stream)


class _Formula(str):
    """Stands for a formula until its saved result is read."""


def _formula_columns(row: Row) -> list[int]:
    return [column for column, cell in enumerate(row.cells) if isinstance(cell, _Formula)]


def _check_results(source: Source, formulas: list[tuple[Row, int]], rows: list[Row]) -> None:
    by_line = {row.line: row for row in rows}
    for row, column in formulas:
        if row.line not in by_line or not by_line[row.line].cell(column):
            raise source.error(
                "this formula has no saved result. Open the workbook in a spreadsheet program and "
                "save it, or put a number there.",
                source.cell(row.line, column),
            )


def _choose_sheet(source: Source, book: Any) -> str:
    sheets = book.worksheets
    if source.options.sheet is None and len(sheets) > 1:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        sheets = [sheet for sheet in visible if _has_numbers(source, sheet)] or visible
        if len(sheets) == 1:
            source.note(f"read {sheets[0].title!r}, the only visible sheet with numbers.")
    return source.choose("sheet", source.options.sheet, [sheet.title for sheet in sheets])


def _has_numbers(source: Source, sheet: Any) -> bool:
    cells = (cell for row in _rows(source, sheet) for cell in row.cells)
    return any(isinstance(cell, Stored | _Formula) or looks_numeric(cell) for cell in cells)


def _rows(source: Source, sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # The stated size is often wrong, and would cut or pad the table.
    count, after_gap = 0, False
    for line, cells in enumerate(sheet.iter_rows(), 1):
        if line > _LAST_ROW:
            raise source.error("it numbers its rows beyond the end of a sheet. Save it again.")
        if not cells:
            after_gap = True
            continue
        count += len(cells)
        source.check_size(32 * count, "the sheet")
        row = Row.trimmed(line, [_content(cell) for cell in cells], after_gap, line)
        after_gap = not row.cells
        if row.cells:
            yield row


def _content(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if cell.data_type == "f":
        return _Formula("=")
    if isinstance(value, int | float):
        return Stored(repr(int(value) if isinstance(value, bool) else value))
    if isinstance(value, datetime):
        return str(value).removesuffix(" 00:00:00")
    # Values are often stored as text by accident, so the type alone does not make a label.
    text = str(value).strip()
    return Quoted(text) if are_whole([text]) or (cell.font and cell.font.b) else text


def _label_cell(sheet: Any, label: str) -> Any:
    if not label:
        return None
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", label))
    cell.data_type = "s"  # Or a label that begins with = would be a formula.
    cell.quotePrefix = label[0] in "=+-@"  # Keeps it text after someone edits the cell.
    cell.font = _BOLD
    return cell


def _value_cell(sheet: Any, value: float | complex) -> Any:
    if isinstance(value, complex):
        return complex_text(value)
    # Given a float, openpyxl writes 16 digits, which is one too few.
    cell = WriteOnlyCell(sheet, repr(value))
    cell.data_type = "n" if math.isfinite(value) else "s"
    return cell
