"""The command line. Its commands and flags are public; its modules are internal."""

import io
import logging
import signal
import sys
from typing import Any

import click

from codedinv.cli import cluster, compute, demo, flower, paper, server, status
from codedinv.cli.wording import reworded
from codedinv_tasks._errors import CodedInvError, InputError, NotConvergedError, SingularMatrixError

_INTERRUPTED = 130


class _Commands(click.Group):
    """Turns our errors into a line on standard error and an exit code."""

    def main(self, *args: Any, **options: Any) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            # A redirected result is UTF-8 as a file is, so that no locale can spoil its labels.
            encoding = None if sys.stdout.isatty() else "utf-8"
            sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
        return super().main(*args, **options)

    def invoke(self, ctx: click.Context) -> Any:
        words = list(ctx.args)
        try:
            return super().invoke(ctx)
        except CodedInvError as error:
            # The wording depends on the command's flags, and its own context is closed by now.
            command = self.commands[ctx.invoked_subcommand or ""]
            with command.make_context(command.name, words, ctx, resilient_parsing=True):
                click.echo(f"Error: {reworded(str(error))}", err=True)
            ctx.exit(_exit_code(error))
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(_INTERRUPTED)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        click.echo(prefix + reworded(record.getMessage()), err=True)


def _exit_code(error: CodedInvError) -> int:
    if isinstance(error, SingularMatrixError | NotConvergedError):
        return 3
    return 2 if isinstance(error, InputError) else 4


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit codes: 0 done, 2 bad usage or input, 3 singular or not converged, "
    "4 cluster trouble or timeout.",
)
@click.version_option(package_name="codedinv")
@click.pass_context
def main(ctx: click.Context) -> None:
    """Inverses and pseudoinverses on Celery workers, on time when some of them are not."""
    if ctx.invoked_subcommand not in ("worker", "flower"):
        logger, handler = logging.getLogger("codedinv"), _Messages()
        logger.addHandler(handler)
        ctx.call_on_close(lambda: logger.removeHandler(handler))
        # Exit in order, which removes what cannot be resumed and leaves what can.
        usual = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
        ctx.call_on_close(lambda: signal.signal(signal.SIGTERM, usual))
        logging.getLogger("codedinv.files").setLevel(logging.INFO)


_OTHERS = (status.status, server.server, flower.flower, demo.demo, paper.paper)
for _command in (*compute.COMMANDS, *cluster.COMMANDS, *_OTHERS):
    main.add_command(_command)
