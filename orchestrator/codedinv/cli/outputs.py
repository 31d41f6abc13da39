"""Where a job's result, report and timeline go."""

import json
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import numpy as np
from scipy import sparse

from codedinv import files
from codedinv._job import Job
from codedinv.cli.wording import reworded
from codedinv.labels.labelled import Labelled
from codedinv.report import timeline
from codedinv.report.report import Report
from codedinv.result.file_sink import require_writable
from codedinv.result.forms import as_triplets
from codedinv_tasks._errors import InputError

_MOST_ENTRIES_SHOWN = 2500


@dataclass(frozen=True)
class Outputs:
    out: Path | None
    report: Path | None
    timeline: Path | None

    @classmethod
    def take_from(cls, options: dict[str, Any], inputs: Sequence[Path] = ()) -> "Outputs":
        """Remove the output flags from a command's options, and check them before any work."""
        outputs = cls(options.pop("out"), options.pop("report"), options.pop("timeline"))
        if outputs.out:
            files.check_output(outputs.out)
        if outputs.timeline:
            timeline.check(outputs.timeline)
        for path in filter(None, (outputs.report, outputs.timeline)):
            require_writable(path)
        paths = [path.resolve() for path in vars(outputs).values() if path]
        if len({*paths} - {path.resolve() for path in inputs}) < len(paths):
            raise InputError("--out, --report, --timeline and the input must be different files.")
        if outputs.out is None and sys.stdout is None:
            raise InputError("Standard output is closed. Name a file for the result with -o.")
        return outputs

    @property
    def stream(self) -> Path | None:
        """The file that the result can stream into, if it is of that kind."""
        return self.out if self.out and self.out.suffix.lower() == ".npy" else None

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if self.out:
            files.check_output(self.out, shape)
        elif sys.stdout.isatty() and np.prod(shape) > _MOST_ENTRIES_SHOWN:
            click.echo("Only the corners of the result will be shown. Keep it with -o.", err=True)

    def write(self, job: Job) -> None:
        """Wait for the job and write it out. It leaves Redis only once that has succeeded."""
        report = job.report
        result = job._labelled()
        if sparse.issparse(result.values) and not (self.out and files.keeps_sparse(self.out)):
            result = as_triplets(result)
        streamed = isinstance(result.values, np.memmap) and Path(result.values.filename or "")
        if report.operation == "slogdet" and (self.out is None or files.keeps_labels(self.out)):
            sign, logarithm = np.ravel(result.values).tolist()
            result = replace(result, values=np.array([[sign, logarithm.real]], object))
        if self.out is None and not streamed:
            _show(result)
        elif self.out and not (streamed and streamed.resolve() == self.out.resolve()):
            files.write_matrix(self.out, result)
            if streamed:
                click.echo(f"Finished {streamed}, where the job began, and copied it.", err=True)
        elif result.rows or result.columns:
            click.echo("Warning: a .npy file holds no labels. CSV, xlsx and Parquet do.", err=True)
        job._release()
        if self.report:
            with files.atomic_path(self.report) as temporary:
                temporary.write_text(json.dumps(report.to_dict(), indent=2) + "\n")
        if self.timeline:
            report.plot(self.timeline)
        if report.warning:
            click.echo(f"Warning: {reworded(report.warning)}", err=True)
        written = self.out or streamed
        click.echo(summary(report) + (f" Wrote {written}." if written else ""), err=True)
        if report.bottleneck:
            click.echo(report.bottleneck, err=True)


def summary(report: Report) -> str:
    rank = "" if report.rank is None else f", rank {report.rank}"
    stragglers = ", ".join(worker.name for worker in report.workers if worker.straggled)
    shape = "vector of " * (len(report.shape) == 1) + "×".join(map(str, report.shape))
    return (
        f"Done in {report.seconds:.2f} s: {shape}, solver "
        f"{report.solver}{rank}, residual {report.residual:.1e}."
        + (f" Straggled: {stragglers}." if stragglers else "")
    )


def _show(result: Labelled) -> None:
    if sys.stdout.isatty() and result.values.size > _MOST_ENTRIES_SHOWN:
        click.echo(np.array2string(result.values, precision=4))
        return
    try:
        files.write_csv(sys.stdout, result)
        sys.stdout.flush()
    except OSError as error:
        # Python would try the rest again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # as when `head` has had enough
            raise InputError(f"Cannot write the result ({error.strerror}). Try -o FILE.") from error
