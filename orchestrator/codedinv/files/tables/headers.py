"""Find the titles, the header rows and the label columns in the first rows of a table."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from codedinv.files.options import ReadOptions
from codedinv.files.tables.cells import (
    Quoted,
    Row,
    are_fractional,
    are_rising,
    are_whole,
    are_years,
    count_from,
    looks_missing,
    looks_numeric,
)
from codedinv.files.tables.numbers import Notation, reads_two_ways


@dataclass(frozen=True)
class Headers:
    """The parts of a table, from the top down."""

    titles: list[Row]
    header: list[Row]
    names: Row | None
    """The row that pandas puts under a header of several levels, to name the row levels."""
    label_columns: int
    width: int
    """Label columns included."""
    first_line: int | None
    """Where the values begin."""
    is_shifted: bool
    """Whether the header lacked cells above the row labels, and was moved to the right."""

    @property
    def body_start(self) -> int:
        return len(self.titles) + len(self.header) + (self.names is not None)


def find_layout(head: list[Row], options: ReadOptions, width: int | None = None) -> Headers:
    """Take as labels only what is evidently not a value. The rest is left to fail as a value."""
    return _Finder(head, options, width).layout()


class _Finder:
    def __init__(self, head: list[Row], options: ReadOptions, width: int | None) -> None:
        self.head, self.options = head, options
        # Quotes mean nothing in a file that quotes its values too.
        ends = [row.cells[-1] for row in head if not isinstance(row.cells[-1], Quoted)]
        self.quotes_mark_text = any(map(looks_numeric, ends))
        self.has_points = any(
            re.search("[.eE]|inf|nan", cell) for cell in ends if looks_numeric(cell)
        )
        numeric = [row for row in head if self.is_numeric(row)] or head
        self.padded_width = Counter(row.length for row in reversed(numeric)).most_common(1)[0][0]
        usual = [row for row in numeric if row.length == self.padded_width]
        self.width = width or max(len(row.cells) for row in usual)
        self.body = [row for row in numeric if width or len(row.cells) == self.width]
        self.depth = self.text_columns() if options.label_columns is None else options.label_columns

    def layout(self) -> Headers:
        head, start = self.head, 0
        while self.options.skip_rows is None and start + 1 < len(head) and self.is_title(start):
            start += 1
        if self.options.header_rows and start and self.is_misfit_header(start - 1):
            start -= 1
        if self.options.header_rows is not None:
            end = min(start + self.options.header_rows, len(head))
        else:
            end = start
            while end + 1 < len(head) and self.is_header(start, end):
                end += 1
        header = head[start:end]
        names = head[end] if len(header) > 1 and self.is_names_row(end) else None
        body = head[end + (names is not None) :]
        depth = self.depth
        if header and self.options.label_columns is None:
            depth = max(depth, self.corner(header, body), len(names.cells) if names else 0)
        moved = [self.with_corner(row, depth) for row in header]
        width = max([self.width, *(len(row.cells) for row in moved)])
        first_line = body[0].line if body else None
        return Headers(head[:start], moved, names, depth, width, first_line, moved != header)

    def is_text(self, cell: str) -> bool:
        if isinstance(cell, Quoted) and self.quotes_mark_text:
            # A number with a comma in it is quoted too, because it must be.
            if "," not in cell:
                return bool(cell)
            if self.has_points and not reads_two_ways(cell) and Notation().number(cell) is None:
                return True
        return bool(cell.strip()) and not looks_numeric(cell) and not looks_missing(cell)

    def is_numeric(self, row: Row) -> bool:
        return not self.is_text(row.cells[-1])

    def text_columns(self) -> int:
        """Count the columns up to the last that is mostly text, passing over codes: 11, 21, G."""
        count = 0
        for column in range(self.width - 1):
            cells = [row.cells[column] for row in self.body if row.cell(column)]
            if 2 * sum(map(self.is_text, cells)) > len(cells):
                count = column + 1
            elif not all(self.is_text(cell) or are_whole([cell]) for cell in cells[1:] or cells):
                break
        return count

    def is_title(self, position: int) -> bool:
        """Say whether a row begins with text and yet is neither a header nor a labelled row."""
        row, below = self.head[position], self.head[position + 1]
        if not self.is_text(row.cells[row.indent]):
            return False
        filled = sum(bool(cell.strip()) for cell in row.cells)
        above_header = not self.is_numeric(below) or below.indent > row.indent
        if above_header and below.after_gap:
            return True
        if filled == 1 and row.indent == 0:
            names_the_column = self.width == 1 or (self.width == 2 and self.lacks_corner(row))
            return not names_the_column or not self.is_numeric(below)
        if len(row.cells) == self.width or (not above_header and self.lacks_corner(row)):
            return False
        if self.padded_width >= len(row.cells) and row.length == self.padded_width:
            # As wide as the table: a header with merged or empty cells, unless centred above it.
            lone = filled == 1 or (filled == 2 and row.indent == 0 and self.is_numeric(row))
            return lone and above_header and not 0 < row.indent == max(self.depth, below.indent)
        values = row.cells[self.depth :]
        return above_header or 2 * sum(map(self.is_text, values)) >= max(1, len(values))

    def is_misfit_header(self, position: int) -> bool:
        """Say whether a seeming title must be the header that the user says is there."""
        row, below = self.head[position], self.head[position + 1]
        values = below.cells[self.depth :]
        return (
            len(row.cells) > 1
            and not any(map(self.is_text, values))
            and not are_whole(values)
            and not self.is_header(position + 1, position + 1)
        )

    def lacks_corner(self, row: Row) -> bool:
        """Say whether a header lacks cells above the row labels, as in R's `write.table`."""
        numbered = count_from(1, [row.cell(0) for row in self.body])
        depth = self.depth or (numbered and self.options.label_columns is None)
        return 0 < self.padded_width - row.length <= depth and row.indent == 0

    def with_corner(self, row: Row, depth: int) -> Row:
        missing = self.padded_width - row.length
        if not 0 < missing <= depth:
            return row
        return replace(row, cells=[""] * missing + row.cells, length=self.padded_width)

    def is_names_row(self, position: int) -> bool:
        if position + 1 >= len(self.head):
            return False
        row = self.head[position]
        return (
            len(row.cells) < self.width
            and all(self.is_text(cell) or not cell.strip() for cell in row.cells)
            and len(row.cells) <= max(self.depth, self.numbered_columns())
        )

    def numbered_columns(self) -> int:
        """Count the columns at the left that could hold labels, be they whole numbers."""
        last = self.body[-1].cells[:-1]
        could = [self.is_text(cell) or not cell.strip() or are_whole([cell]) for cell in last]
        return [*could, False].index(False)

    def is_header(self, start: int, position: int) -> bool:
        """Say whether a row holds column labels, given that those from `start` up to it do."""
        row, below = self.head[position], self.head[position + 1 :]
        if position > start + 1 and self.is_names_row(position):
            return False
        cells = row.cells[self.depth :]
        if self.lacks_corner(row):
            cells = row.cells[max(0, self.depth - self.padded_width + row.length) :]
        texts = sum(map(self.is_text, cells))
        numbers = [cell for cell in cells if not self.is_text(cell) and looks_numeric(cell)]
        if texts and not numbers:
            return True
        if not numbers:
            return False
        # The row has numbers in it, so something else must show that they are labels.
        if position > start:
            above = self.head[position - 1]
            no_labels = min(row.indent, above.indent) >= max(1, self.depth)
            return no_labels or (self.is_text(row.cells[0]) and self.is_names_row(position + 1))
        if row.indent >= self.depth > 0 or (texts > len(numbers) and are_whole(numbers)):
            return True
        if self.is_text(row.cells[0]) and not self.is_numeric(below[0]) and len(below) > 1:
            return len(below[0].cells) == self.width and are_whole(numbers)
        if row.indent == 0:
            return self.is_text(row.cells[0]) and _mirrors(row, below, max(1, self.depth))
        if texts:
            return True
        return self.options.empty == "error" and _numbered_like_labels(row, below)

    def corner(self, header: list[Row], body: list[Row]) -> int:
        """Count the label columns that the header shows."""
        last = header[-1]
        if self.lacks_corner(last):
            return 1
        if len(header) > 1:
            # pandas puts the name of each level in one cell of the corner.
            gaps = [column for column in range(len(last.cells)) if not last.cell(column)]
            return gaps[-1] + 1 if gaps and len(gaps) >= gaps[-1] else 0
        return last.indent or int(_mirrors(last, body, 1))


def _mirrors(header: Row, body: list[Row], depth: int) -> bool:
    """Say whether the labels across the top are those down the side."""
    across = [cell.strip() for cell in header.cells[depth:]]
    down = [row.cell(depth - 1) for row in body]
    shared = min(len(across), len(down))
    return shared > 1 and across[:shared] == down[:shared] and len(set(across)) == len(across)


def _numbered_like_labels(row: Row, below: list[Row]) -> bool:
    """Tell an empty corner from a missing first value."""
    across, down = row.cells[row.indent :], [other.cell(0) for other in below]
    values = [cell for other in below[:5] for cell in other.cells[row.indent :]]
    if not are_whole(across):
        return False
    return (
        count_from(0, across)
        or (len(down) > 1 and count_from(0, down))
        or _mirrors(row, below, row.indent)
        or (are_rising(across) and are_years(across))
        or ((are_whole(down) or below[0].indent > 0) and are_fractional(values))
    )
