"""The flags that say how to read a file."""

import functools
import re
from collections.abc import Callable
from typing import Any

import click

from codedinv.files import CellRange, ReadOptions

Command = Callable[..., Any]


class _Size(click.ParamType):  # type: ignore[type-arg]
    name = "size"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        match = re.fullmatch(r"(\d{1,18}(?:\.\d+)?) *(?:([KMGT])I?)?B?", str(value).strip().upper())
        if match is None:
            self.fail(f"{value!r} is not a size such as 500M or 16G.", param, ctx)
        return int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " "))


class _Character(click.ParamType):  # type: ignore[type-arg]
    name = "char"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        words = {
            "tab": "\t",
            "\\t": "\t",
            "space": " ",
            "comma": ",",
            "semicolon": ";",
            "point": ".",
        }
        character = words.get(value, str(value))
        if len(character) != 1 or character.isalnum() or character in '"+-\r\n':
            self.fail(f"{value!r} is not one punctuation mark, 'tab' or 'space'.", param, ctx)
        return character


class _Range(click.ParamType):  # type: ignore[type-arg]
    name = "range"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> CellRange:
        try:
            return CellRange.parse(str(value))
        except ValueError as error:
            self.fail(f"{error}.", param, ctx)


_COUNT = {"type": click.IntRange(min=0), "metavar": "N"}
_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "header_rows": ("Rows of column labels; 0 for none.", _COUNT),
    "label_columns": ("Columns of row labels; 0 for none.", _COUNT),
    "skip_rows": ("Lines to skip above the table.", _COUNT),
    "skip_footer": ("Rows to skip below the table.", _COUNT),
    "range": ("The cells to read, labels included, such as A1:AY51.", {"type": _Range()}),
    "triplets": ("Whether each line is an entry: row, column, value.", {"is_flag": True}),
    "index_base": (
        "The number of the triplets' first row and column.",
        {"type": click.IntRange(0, 1), "metavar": "0|1"},
    ),
    "symmetric": ("Whether to mirror one triangle into a symmetric matrix.", {"is_flag": True}),
    "delimiter": ("Between cells: a character, 'tab' or 'space'.", {"type": _Character()}),
    "decimal": ("The decimal mark.", {"type": click.Choice([".", ","])}),
    "thousands": ("The mark between groups of digits.", {"type": _Character()}),
    "encoding": ("The text encoding, such as cp1250.", {"metavar": "NAME"}),
    "empty": (
        "What an empty cell is.  [default: error]",
        {"type": click.Choice(["error", "zero"])},
    ),
    "sheet": ("The sheet of an .xlsx file.", {"metavar": "NAME"}),
    "variable": (
        "The array of a .mat, .npz or Octave file, such as Problem.A.",
        {"metavar": "NAME"},
    ),
    "max_size": ("The most that the content may take, such as 16G.", {"type": _Size()}),
}


def file_options(command: Command) -> Command:
    """Add the reading flags to a command, which receives them as `read_options`."""
    return _with_flags(command, "read_options", "")


def rhs_file_options(command: Command) -> Command:
    """Add the same flags for B, each beginning `--b-`. The command receives `rhs_options`."""
    return _with_flags(command, "rhs_options", "b-")


def pattern_file_options(command: Command) -> Command:
    """Add them for a pattern, each beginning `--pattern-`, as `pattern_options`."""
    return _with_flags(command, "pattern_options", "pattern-", "the pattern")


def null_space_file_options(command: Command) -> Command:
    """Add them unlisted for a null space, each beginning `--null-space-`, as `null_options`."""
    return _with_flags(command, "null_options", "null-space-", None)


def _with_flags(command: Command, keyword: str, prefix: str, subject: str | None = "B") -> Command:
    @functools.wraps(command)
    def gathered(*args: Any, **kwargs: Any) -> Any:
        values = {field: kwargs.pop(f"{keyword}_{field}") for field in _FLAGS}
        given = {field: value for field, value in values.items() if value is not None}
        kwargs[keyword] = ReadOptions(**given, flag_prefix=f"--{prefix}")
        return command(*args, **kwargs)

    decorated: Command = gathered
    for field, (summary, settings) in reversed(_FLAGS.items()):
        flag = field.replace("_", "-")
        text = f"As --{flag}, for {subject}." if prefix else summary
        name = f"--{prefix}{flag}" + (f"/--{prefix}no-{flag}" if "is_flag" in settings else "")
        option = click.option(
            name, f"{keyword}_{field}", default=None, help=text, hidden=not subject, **settings
        )
        decorated = option(decorated)
    return decorated
