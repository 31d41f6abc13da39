"""CSV, TSV and columns separated by white space."""

import re
from functools import partial
from itertools import islice
from typing import BinaryIO

from codedinv.files.matlab import octave
from codedinv.files.source import Source
from codedinv.files.tables.cells import Row, are_codes
from codedinv.files.tables.splitting import find_delimiter, split_rows
from codedinv.files.tables.table import Table, read_table
from codedinv.files.tables.table_out import FORMULA, delimited_lines
from codedinv.files.text import read_text
from codedinv.labels.labelled import Labelled

_DECLARED = re.compile(r"sep=(.)[^\w\n]*\n", re.IGNORECASE)
_FENCE = re.compile(r"^```.*", re.MULTILINE)
_COMMENTS = re.compile(r"(?:\s*+[#%]++(?: .*)?\n)+")


def read(source: Source) -> Labelled:
    options = source.options
    text = read_text(source)
    if text.lstrip()[:14].lower() == "%%matrixmarket":
        raise source.error("this is a Matrix Market file. Give it the extension .mtx.")
    if octave.is_octave(text):
        return octave.read(source, text)
    if text.lstrip().startswith("```"):
        text = _FENCE.sub("", text)
    start, declared = _start(source, text)
    line, text = text.count("\n", 0, start) + 1, text[start:]
    number = line - bool(declared)  # A spreadsheet does not show the line that declares it.
    delimiter = options.delimiter or declared or find_delimiter(source, text, number)
    if delimiter == "," and options.delimiter is None and '"' not in text:
        if "," in (options.decimal, options.thousands):
            delimiter = " " if re.search(r"[0-9] +[-+0-9]", text) else ";"
        else:
            _check_commas(source, list(islice(split_rows(source, text, ",", line), 50)))
    table = Table(
        rows=lambda: split_rows(source, text, delimiter, line, number),
        label=_unguarded,
        point_is_usual=delimiter != ";",
    )
    return read_table(source, table)


def _write(delimiter: str, stream: BinaryIO, labelled: Labelled) -> None:
    stream.writelines(line.encode() for line in delimited_lines(labelled, delimiter))


write_commas, write_tabs = partial(_write, ","), partial(_write, "\t")


def _start(source: Source, text: str) -> tuple[int, str | None]:
    """Return where the table may begin, and the delimiter if Excel's `sep=` line declares it."""
    declared = _DECLARED.match(text)
    start = declared.end() if declared else 0
    if source.options.skip_rows is not None:
        for _ in range(min(source.options.skip_rows - bool(declared), text.count("\n") + 1)):
            start = text.find("\n", start) + 1 or len(text)
    elif comments := _COMMENTS.match(text, start):
        source.note(f"skipped the comment at the top, {comments[0].strip()[:60]!r}.")
        start = comments.end()
    return start, declared[1] if declared else None


def _check_commas(source: Source, rows: list[Row]) -> None:
    """Stop where two columns of integers could be one column with decimal commas."""
    body = rows[1:] if rows and len(rows[0].cells) == 1 else rows
    split = [row for row in body if len(row.cells) > 1]
    if not split or not all(
        re.fullmatch(r"\s*[-−]?[0-9]+(,[0-9]+([eE][-+]?[0-9]+)?)?\s*", ",".join(row.cells))
        for row in body
    ):
        return
    tall = len(body) > 2
    if (
        are_codes([row.cells[1] for row in split])
        or any(row.cell(0) == "-0" for row in split)
        or (tall and len(body) < len(rows))
    ):
        raise source.error(
            f"{','.join(split[0].cells)!r} could be one number or two. "
            f"Give {source.flag('decimal')} ',' for one, "
            f"or {source.flag('delimiter')} ',' for two.",
            f"line {split[0].line}",
        )


def _unguarded(label: str) -> str:
    return label[1:] if label.startswith("'") and FORMULA.match(label) else label
