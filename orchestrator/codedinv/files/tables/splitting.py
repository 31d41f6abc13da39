"""From delimited text to rows.

The `csv` module forgets which cells were quoted, and that is how R, and we, tell the label "2019"
from a value.
"""

import re
from collections.abc import Iterator
from functools import cache
from itertools import islice

from codedinv.files.source import Source
from codedinv.files.tables.cells import Quoted, Row, looks_missing, looks_numeric, within
from codedinv_tasks._errors import InputError

_SAMPLE_ROWS = 40
_SAMPLE_CHARACTERS = 1 << 19


def split_rows(
    source: Source, text: str, delimiter: str, line: int = 1, number: int = 1
) -> Iterator[Row]:
    """Yield the rows that are not empty. A space as `delimiter` is any run of white space."""
    start, after_gap = 0, False
    while start < len(text):
        end = _line_end(text, start)
        cells: list[str] = []
        position: int | None = start
        while position is not None and text.find('"', position, end) >= 0:
            match = _cell_pattern(delimiter).match(text, position)
            if match is None:
                raise source.error(
                    "a quotation mark opens here and does not close at the end of a cell. "
                    f"Correct it, or give {source.flag('delimiter')}.",
                    f"line {line}, column {len(cells) + 1}",
                )
            quoted, bare, more = match.groups()
            cells.append(bare if quoted is None else Quoted(quoted.replace('""', '"').strip()))
            if match.end() > end:
                end = _line_end(text, match.end())
            position = match.end() if more else None
        if position is not None:
            cells += text[position:end].split(None if delimiter == " " else delimiter)
        row = Row.trimmed(line, cells, after_gap, number)
        after_gap = not row.cells
        if row.cells:
            yield row
        line += 1 + text.count("\n", start, end)
        start, number = end + 1, number + 1


def find_delimiter(source: Source, text: str, number: int) -> str:
    """Return the delimiter that cuts the first rows into numbers."""
    samples = {mark: _sample(source, text, mark, number) for mark in ";\t|, "}
    scores = {mark: _score(rows, mark) for mark, rows in samples.items()}
    best = max(scores.values())
    if best > 0:
        # Commas and spaces occur inside cells too, so the rarer marks come first.
        return next(mark for mark, score in scores.items() if 3 * score >= 2 * best)
    for mark, rows in samples.items():
        if mark != " " and 2 * sum(len(row.cells) > 1 for row in rows) > len(rows):
            return mark
    return "\t" if "\t" in text else ";" if ";" in text else ","


def _sample(source: Source, text: str, delimiter: str, number: int) -> list[Row]:
    rows: list[Row] = []
    size = 0
    wanted = source.options.range
    top = (wanted and wanted.top) or 0
    lower = (row for row in split_rows(source, text, delimiter, 1, number) if row.number >= top)
    try:
        for row in within(islice(lower, _SAMPLE_ROWS), wanted):
            rows.append(row)
            size += sum(map(len, row.cells))
            if size > _SAMPLE_CHARACTERS and len(rows) > 4:
                break
    except InputError:
        pass  # The quotes do not fit this delimiter; if it wins anyway, reading reports them.
    return rows


def _without_note(row: Row) -> list[str]:
    """Return the cells, but for a last one that is text with at most one number in it."""
    words = row.cells[-1].split()
    is_text = words[0][0].isalpha() and not (looks_numeric(words[0]) or looks_missing(words[0]))
    return row.cells[:-1] if is_text and sum(map(looks_numeric, words)) < 2 else row.cells


def _score(rows: list[Row], delimiter: str) -> int:
    """Count the rows that come apart into several cells and end in a number, a note apart."""
    score = 0
    for row in rows:
        cells = row.cells if delimiter == " " else _without_note(row)
        last = [cell.strip() for cell in cells[-3:]]
        if len(last) < 2 or not (looks_numeric(last[-1]) or looks_missing(last[-1])):
            continue
        bare = [cell.strip() for cell in cells[-3:] if not isinstance(cell, Quoted)]
        if any(cell.endswith((",", ";")) for cell in bare):
            continue
        # As in "1,5 2,5", or in columns aligned with both tabs and spaces.
        if any(_holds_several(cell, delimiter) for cell in bare[len(cells) <= 3 :]):
            continue
        score += 1
    return score


def _holds_several(cell: str, delimiter: str) -> bool:
    words = cell.split()
    grouped = delimiter != "," and looks_numeric(cell)
    return (
        len(words) > 1
        and not grouped
        and all(word[-1].isdigit() for word in words)
        and all(map(looks_numeric, words))
    )


def _line_end(text: str, start: int) -> int:
    end = text.find("\n", start)
    return len(text) if end < 0 else end


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    """Match one cell; the groups are its quoted text, its bare text and the delimiter after it."""
    quoted = r'"((?:[^"]++|"")*+)"'
    if delimiter == " ":
        return re.compile(rf'[^\S\n]*+(?:{quoted}|(?!")(\S*+))(?:([^\S\n]+)|(?=\n)|\Z)')
    mark = re.escape(delimiter)
    pad = rf"[^\S\n{mark}]*+"
    return re.compile(rf'{pad}(?:{quoted}{pad}|(?!")([^\n{mark}]*+))(?:({mark})|(?=\n)|\Z)')
