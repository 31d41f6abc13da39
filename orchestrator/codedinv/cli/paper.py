"""`codedinv paper`: the paper's four tables beside our own figures."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from rich.table import Table

    from codedinv.paper.experiments import Experiment, Summary


@click.command()
@click.option("--quick", is_flag=True, help="Fewer runs and a lower cap: seconds, not minutes.")
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    help="Seed of the random matrices.",
)
def paper(quick: bool, seed: int) -> None:
    """Reproduce the paper's four tables of errors.

    Runs in this process, and needs no cluster. The full 20 runs take several minutes.
    """
    from rich.console import Console
    from rich.progress import track
    from threadpoolctl import threadpool_limits

    from codedinv.paper import experiments

    effort = experiments.QUICK if quick else experiments.FULL
    console, stderr = Console(highlight=False), Console(stderr=True)
    console.print(
        f"{effort.runs} runs a table, seed {seed}, at most {effort.max_iterations:,} iterations a "
        "run. Errors are squared norms, over the runs that met the stopping rule."
    )
    if quick:
        console.print(
            "Steepest descent often needs more iterations than that, which leaves gaps (–) in "
            "Table I. Run without --quick to fill them."
        )
    for experiment in experiments.EXPERIMENTS:
        outcomes = experiments.runs(experiment, effort, seed)
        if stderr.is_terminal:
            label = experiment.title.partition(":")[0]
            outcomes = iter(track(outcomes, label, effort.runs, console=stderr, transient=True))
        # The matrices are too small for BLAS threads to pay.
        with threadpool_limits(1):
            summaries = experiments.summarise(list(outcomes))
        console.print()
        console.print(experiment.title, style="bold")
        console.print(_table(experiment, summaries))


def _table(experiment: "Experiment", summaries: "list[Summary]") -> "Table":
    from rich import box
    from rich.table import Table

    table = Table("ε", box=box.HORIZONTALS)
    for epsilon in experiment.epsilons:
        table.add_column(f"{epsilon:.0e}", justify="right")

    def add(label: str, values: Iterable[float | None], form: str) -> None:
        table.add_row(label, *("–" if value is None else format(value, form) for value in values))

    for name, powers in experiment.published.items():
        add(f"{name}, paper", (10.0**power for power in powers), ".0e")
        add("  mean", (summary.mean[name] for summary in summaries), ".1e")
        add("  median", (summary.median[name] for summary in summaries), ".1e")
        table.add_section()
    add("Median iterations", (summary.median_iterations for summary in summaries), ",.0f")
    add("Runs that hit the cap", (summary.capped for summary in summaries), "d")
    add("Runs that broke down", (summary.broken for summary in summaries), "d")
    if experiment.solver == "sd":
        add("Largest err_F / bound", (summary.bound_ratio for summary in summaries), ".1e")
    return table
