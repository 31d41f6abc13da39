"""The commands that run a job."""

from pathlib import Path
from typing import Any

import click

from codedinv import files
from codedinv._client import Client, has_partial
from codedinv.cli import rerun
from codedinv.cli.file_options import file_options, pattern_file_options, rhs_file_options
from codedinv.cli.options import FILE, job_options, output_options, part_options, rank_options
from codedinv.cli.outputs import Outputs
from codedinv.labels.labelled import Labelled
from codedinv.labels.result_axes import ResultAxes
from codedinv.request.request import make_request
from codedinv.result import forms
from codedinv.run.clock import Clock
from codedinv_tasks._errors import InputError
from codedinv_tasks.store import jobs


@click.command()
@click.argument("a", metavar="FILE", type=FILE)
@job_options
@part_options
@click.option("--sparse", is_flag=True, help="Keep only the nonzeros, where most entries are zero.")
@file_options
def inv(**options: Any) -> None:
    """Invert a square matrix."""
    _compute("inv", options)


@click.command()
@click.argument("a", metavar="FILE", type=FILE)
@job_options
@rank_options
@part_options
@file_options
def pinv(**options: Any) -> None:
    """Compute the pseudoinverse of any matrix."""
    _compute("pinv", options)


@click.command()
@click.argument("a", type=FILE)
@click.argument("b", type=FILE)
@job_options
@file_options
@rhs_file_options
def solve(**options: Any) -> None:
    """Solve AX = B for a square A."""
    _compute("solve", options)


@click.command()
@click.argument("a", type=FILE)
@click.argument("b", type=FILE)
@job_options
@rank_options
@file_options
@rhs_file_options
def lstsq(**options: Any) -> None:
    """Solve AX = B by least squares, for any A."""
    _compute("lstsq", options)


@click.command()
@click.argument("a", metavar="FILE", type=FILE)
@click.option("--pinv", "pseudo", is_flag=True, help="Of the pseudoinverse.")
@job_options
@rank_options
@file_options
def diagonal(pseudo: bool, **options: Any) -> None:
    """Compute the diagonal of the inverse."""
    _compute("pinv_diagonal" if pseudo else "inv_diagonal", options)


@click.command()
@click.argument("a", metavar="FILE", type=FILE)
@click.option("--pattern", type=FILE, help="At the nonzeros of this matrix. Default: FILE.")
@click.option("--pinv", "pseudo", is_flag=True, help="Of the pseudoinverse.")
@job_options
@rank_options
@file_options
@pattern_file_options
def entries(pseudo: bool, **options: Any) -> None:
    """Compute chosen entries of the inverse.

    A .mtx or .npz file gets a sparse matrix, and a table a line for each entry.
    """
    _compute("pinv_entries" if pseudo else "inv_entries", options)


@click.command()
@click.argument("a", type=FILE)
@click.argument("b", type=FILE)
@click.option("--pinv", "pseudo", is_flag=True, help="With the pseudoinverse.")
@job_options
@rank_options
@file_options
@rhs_file_options
def quad(pseudo: bool, **options: Any) -> None:
    """Compute b'A^-1 b for each column b of B."""
    _compute("pinv_quad" if pseudo else "inv_quad", options)


@click.command()
@click.argument("a", metavar="FILE", type=FILE)
@click.option("--pseudo", is_flag=True, help="Of the nonzero eigenvalues of a symmetric matrix.")
@job_options
@rank_options
@file_options
def slogdet(**options: Any) -> None:
    """Compute the determinant's sign and logarithm."""
    _compute("slogdet", options)


@click.command()
@click.argument("job_id", metavar="ID")
@output_options
def resume(job_id: str, url: str | None, data_url: str | None, **options: Any) -> None:
    """Carry on a job whose orchestrator has stopped.

    A job that streams to a .npy file finishes that file, and -o makes a copy. For any other job,
    give -o again.
    """
    outputs = Outputs.take_from(options)
    with Client(url, data_url=data_url) as client:
        spec, labels = jobs.load(client._store, job_id)
        if spec.work.solves and not spec.vector and outputs.stream:
            forms.refuse_npy()
        if spec.out is None:
            outputs.check_shape(ResultAxes.restore(spec.vector, labels).shape(spec.work))
        elsewhere = spec.out is not None and not has_partial(spec)
        job = client.job(job_id, out=outputs.stream if elsewhere else None, **options)
        job._runner.clock.keeps_work = True
        with rerun.paused_if_interrupted(client):
            outputs.write(job)


def _compute(operation: str, options: dict[str, Any]) -> None:
    url, workers = options.pop("url"), options.pop("workers")
    data_url = options.pop("data_url")
    if url and workers is not None:
        raise InputError("--workers asks for a local cluster and --url for another. Give one.")
    inputs = [options[name] for name in ("a", "b", "pattern", "null_space") if options.get(name)]
    outputs = Outputs.take_from(options, inputs)
    a_file = options.pop("a"), options.pop("read_options")
    a, b = _read(*a_file), None
    if "b" in options:
        b_file = options.pop("b"), options.pop("rhs_options")
        b = _read(*b_file)
        files.check_keys(*a_file, a, b)
        files.check_keys(*b_file, b, a)
    pattern_file = options.pop("pattern", None), options.pop("pattern_options", None)
    if pattern_file[0]:
        b = _read(*pattern_file)
    null_file = options.pop("null_space", None), options.pop("null_options", None)
    if null_file[0]:
        options["null_space"] = _read(*null_file)
    clock = Clock()
    request = make_request(operation, a, b, {**options, "out": outputs.stream})
    outputs.check_shape(request.axes.shape(request.work))
    with rerun.started(request, clock, workers, url, data_url) as job:
        outputs.write(job)


def _read(path: Path, options: files.ReadOptions) -> Labelled:
    table = files.read_matrix(path, options)
    click.echo(f"Read {path}: {files.describe(table)}", err=True)
    return table


COMMANDS = (inv, pinv, solve, lstsq, diagonal, entries, quad, slogdet, resume)
