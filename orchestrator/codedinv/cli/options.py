"""Flags that several commands share."""

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from codedinv.cli.file_options import null_space_file_options
from codedinv.request.options import DTYPES
from codedinv.request.selection import Words

Command = TypeVar("Command", bound=Callable[..., Any])

FILE = click.Path(path_type=Path)


def _together(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _words(_: click.Context, __: click.Parameter, text: str | None) -> Words | None:
    if text is None:
        return None
    rows = csv.reader(text.splitlines(), skipinitialspace=True)
    words = [word.strip() for row in rows for word in row]
    if not words:
        raise click.BadParameter("name at least one.")
    return Words(tuple(words))


url_option = click.option("--url", metavar="URL", help="Of Redis. Default: $CODEDINV_URL.")

data_url_option = click.option(
    "--data-url",
    metavar="URL",
    help="For matrices, factors and panels: file:///FOLDER or redis+cluster://HOST:PORT. Default: "
    "$CODEDINV_DATA_URL, or else Redis.",
)

rank_options = _together(
    click.option("--rtol", type=float, help="Rank cutoff, relative to the largest σ."),
    click.option("--rank", type=int, metavar="R", help="Keep R singular values, units apart."),
    click.option(
        "--null-space",
        type=FILE,
        help="Its columns span the null space of a symmetric matrix. It takes the flags for "
        "reading too, as in --null-space-sheet.",
    ),
    null_space_file_options,
)

part_options = _together(
    *(
        click.option(
            f"--{axis}",
            metavar="A,B,...",
            callback=_words,
            help=f"Only these {axis} of the result: labels, or positions from 0.",
        )
        for axis in ("columns", "rows")
    )
)

output_options = _together(
    click.option(
        "-o",
        "--out",
        type=FILE,
        help="A .npy (streamed), .npz, .mtx, .csv, .tsv, .xlsx or .parquet file. Default: CSV on "
        "standard output.",
    ),
    click.option("--report", type=FILE, help="Write the report there, as JSON."),
    click.option("--timeline", type=FILE, help="Draw who did what: a .png, .svg or .pdf file."),
    click.option("--timeout", type=float, metavar="SECONDS", help="A deadline."),
    click.option("--progress/--no-progress", default=True, help="A bar, on a terminal."),
    url_option,
    data_url_option,
)

job_options = _together(
    output_options,
    click.option("--workers", type=int, help="Use a local cluster of this size; 0 for none."),
    click.option("-s", "--stragglers", type=int, help="Workers that may fail. Default: 1."),
    click.option("--scheme", type=click.Choice(["shared", "paper"]), help="Default: shared."),
    click.option("--solver", help="auto (default), direct, sd, cg, block-cg, lsmr or a plug-in."),
    click.option("--tol", type=float, help="The relative residual to reach, or the paper's ε."),
    click.option("--stop", type=click.Choice(["residual", "gradient", "step"])),
    click.option("--max-iterations", type=int),
    click.option("--dtype", type=click.Choice(DTYPES), help="Of the result. Default: double."),
    click.option("--scale", type=float, help="The paper's scalar preconditioner d."),
)
