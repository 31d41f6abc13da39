"""What a user can say about a file, where the file itself leaves doubt."""

from dataclasses import dataclass
from typing import Literal

from codedinv.files.cell_range import CellRange


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file. None leaves the matter to detection."""

    header_rows: int | None = None
    label_columns: int | None = None
    skip_rows: int | None = None
    """Lines above the table, empty ones included."""
    skip_footer: int | None = None
    """Rows below the table, not counting empty ones."""
    range: CellRange | None = None
    triplets: bool | None = None
    """Whether each line is an entry: row, column, value."""
    index_base: int | None = None
    symmetric: bool | None = None
    """Whether the file holds a symmetric matrix, of which one triangle is enough."""
    delimiter: str | None = None
    """One character. A space stands for any run of white space."""
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    empty: Literal["error", "zero"] = "error"
    sheet: str | None = None
    variable: str | None = None
    max_size: int | None = None
    """The bytes that the content may take in memory."""
    flag_prefix: str = "--"
    """How the flags for this file begin, so that messages name the right ones."""
