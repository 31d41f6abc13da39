"""The file being read: its options, its size limit, and how to speak of it."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from codedinv.files.cell_range import column_letters
from codedinv.files.options import ReadOptions
from codedinv_tasks._errors import InputError

logger = logging.getLogger("codedinv.files")

MAX_SIZE = 4 << 30
# Unless a limit is given, a small file may not grow far: that is how a lying header or a
# decompression bomb looks.
ALWAYS_ALLOWED = 256 << 20
MAX_EXPANSION = 100


@dataclass(frozen=True)
class Source:
    """A file and what the user said about it."""

    path: Path
    options: ReadOptions
    sheet: str | None = None
    """The sheet being read, if places are to be named as a spreadsheet names them."""
    margin: int = 0
    """The columns left of a table, which are empty or outside the range."""
    moved: tuple[int, ...] = ()
    """For each column as it is read, its place in the table, if the columns were put in order."""
    quiet: bool = False
    """Set while a reading is only being tried."""

    @property
    def is_matrix(self) -> bool:
        """Whether this is the file of A, and not that of the right-hand sides."""
        return self.options.flag_prefix == "--"

    @property
    def mirrors_table(self) -> bool:
        """Whether empty cells are to be read as NaN, and later filled from across the diagonal."""
        return bool(self.options.symmetric and not self.options.triplets)

    @property
    def triangle_hint(self) -> str:
        """What to say, ahead of a fault, of a table that looks like one triangle."""
        return (
            f"the table looks like one triangle of a symmetric matrix: give "
            f"{self.flag('symmetric')} to mirror it. As it stands, "
        )

    def flag(self, name: str) -> str:
        return self.options.flag_prefix + name

    def line(self, line: int) -> str:
        return f"line {line}" if self.sheet is None else f"row {line} of {self.sheet!r}"

    def cell(self, line: int, column: int) -> str:
        """Name a cell, given its column in the table, counted from zero."""
        number = (self.moved[column] if column < len(self.moved) else column) + self.margin + 1
        if self.sheet is None:
            return f"line {line}, column {number}"
        return f"cell {column_letters(number)}{line} of {self.sheet!r}"

    def error(self, problem: str, place: str | None = None) -> InputError:
        where = f"{self.path}, {place}" if place else self.path
        return InputError(f"{where}: {problem}")

    def note(self, remark: str) -> None:
        """Tell the user of something skipped or inferred."""
        if not self.quiet:
            logger.info("%s: %s", self.path, remark)

    @cached_property
    def limit(self) -> int:
        """The bytes that this file's content may take."""
        if self.options.max_size is not None:
            return self.options.max_size
        return min(MAX_SIZE, max(ALWAYS_ALLOWED, MAX_EXPANSION * self.path.stat().st_size))

    def check_size(self, size: int, what: str) -> None:
        if size > self.limit:
            raise self.error(
                f"{what} needs at least {_in_units(size)}, and the limit for this file is "
                f"{_in_units(self.limit)}. If the file is sound, raise {self.flag('max-size')}."
            )

    def choose(self, kind: str, wanted: str | None, names: Sequence[str]) -> str:
        """Pick the sheet or variable that the user named, or else the only one."""
        if wanted in names:
            return str(wanted)
        if not names:
            raise self.error(f"it holds no {kind} with numbers. Save the matrix again.")
        if wanted is None and len(names) == 1:
            return names[0]
        problem = f"it holds several {kind}s" if wanted is None else f"it has no {kind} {wanted!r}"
        choices = ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")
        raise self.error(f"{problem}. Give {self.flag(kind)} with one of {choices}.")


def _in_units(size: int) -> str:
    for unit, shift in (("TiB", 40), ("GiB", 30), ("MiB", 20), ("KiB", 10)):
        if size >> shift:
            return f"{min(size, 1 << 100) / (1 << shift):,.1f} {unit}"
    return f"{size} bytes"
