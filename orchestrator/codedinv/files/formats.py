"""The formats, by extension. Each has a module that is imported when a file needs it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import BinaryIO

from codedinv._extras import how_to_install
from codedinv.files.source import Source
from codedinv.labels.labelled import Labelled
from codedinv_tasks._errors import InputError


@dataclass(frozen=True)
class Format:
    """A module with a `read` function and, if the format is written too, the name of its writer."""

    module: str
    writer: str | None = "write"
    keeps_labels: bool = False
    keeps_sparse: bool = False
    may_be_gzipped: bool = False
    packages: tuple[str, ...] = ()
    """What it needs from the `pandas` extra."""
    needs_distinct_columns: bool = False
    largest: tuple[int, int] | None = None

    @property
    def reads_labels(self) -> bool:
        return self.keeps_labels or self is _PLAIN_TEXT

    @property
    def has_cells(self) -> bool:
        return self.module in (".csv_text", ".xlsx")

    def read(self, source: Source) -> Labelled:
        read: Callable[[Source], Labelled] = import_module(self.module, __package__).read
        return read(source)

    def write(self, stream: BinaryIO, labelled: Labelled) -> None:
        assert self.writer is not None
        getattr(import_module(self.module, __package__), self.writer)(stream, labelled)


_PLAIN_TEXT = Format(".csv_text", writer=None, may_be_gzipped=True)
_HARWELL_BOEING = Format(".harwell_boeing", writer=None, may_be_gzipped=True)
_MATRIX_MARKET = Format(".matrix_market", keeps_sparse=True, may_be_gzipped=True)
_PARQUET = Format(
    ".parquet", keeps_labels=True, packages=("pandas", "pyarrow"), needs_distinct_columns=True
)
_FORMATS = {
    ".npy": Format(".npy"),
    ".npz": Format(".npz", keeps_sparse=True),
    ".mtx": _MATRIX_MARKET,
    ".mm": _MATRIX_MARKET,
    ".rb": _HARWELL_BOEING,
    ".hb": _HARWELL_BOEING,
    ".mat": Format(".matlab.mat", writer=None),
    ".csv": Format(".csv_text", "write_commas", keeps_labels=True, may_be_gzipped=True),
    ".tsv": Format(".csv_text", "write_tabs", keeps_labels=True, may_be_gzipped=True),
    ".txt": _PLAIN_TEXT,
    ".dat": _PLAIN_TEXT,
    ".tab": _PLAIN_TEXT,
    ".xlsx": Format(".xlsx", keeps_labels=True, packages=("openpyxl",), largest=(1 << 20, 1 << 14)),
    ".parquet": _PARQUET,
    ".pq": _PARQUET,
}
_MATRIX_TYPE = re.compile(r"\.[rcpi][suhzr][ae]")
"""A Harwell-Boeing file is usually named for its type, as in ``.rua``."""
_SPREADSHEET = "Open it in a spreadsheet program, and save it as .xlsx or .csv."
_ARCHIVE = "Unpack it, and name the matrix's file."
_REMEDIES = {
    **dict.fromkeys((".xls", ".xlsb", ".xlsm", ".ods", ".numbers"), _SPREADSHEET),
    **dict.fromkeys((".tar", ".tgz", ".zip", ".bz2", ".xz", ".7z"), _ARCHIVE),
}


def is_gzip_name(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def format_of(path: Path, *, writing: bool) -> Format:
    """Return the format that the extension names, if it can be used here."""
    usable = {name: form for name, form in _FORMATS.items() if form.writer or not writing}
    extension = (path.with_suffix("") if is_gzip_name(path) else path).suffix.lower()
    form = usable.get(".hb" if _MATRIX_TYPE.fullmatch(extension) else extension)
    if extension in _REMEDIES and not writing:
        raise InputError(f"{path}: cannot read {extension} files. {_REMEDIES[extension]}")
    if form is None or (is_gzip_name(path) and not form.may_be_gzipped):
        names = ", ".join(name + "[.gz]" * known.may_be_gzipped for name, known in usable.items())
        verb = "write" if writing else "read"
        raise InputError(f"{path}: cannot {verb} a file with this extension. Use one of {names}.")
    if missing := [package for package in form.packages if find_spec(package) is None]:
        raise InputError(
            f"{path}: this format needs {' and '.join(missing)}. " + how_to_install("pandas")
        )
    return form
