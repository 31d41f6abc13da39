"""Tables for the terminal."""

from collections.abc import Sequence


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a title and, if there are rows, a table. Cells stay text, whatever markup they hold."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    def column(name: str) -> Column:
        # In a narrow terminal, other cells are folded so that a job's ID can still be copied.
        return Column(name, overflow="fold", no_wrap=name in ("id", "job"))

    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    console.print(title)
    if rows:
        table = Table(*map(column, header), box=box.SIMPLE_HEAD)
        for row in rows:
            table.add_row(*map(str, row))
        console.print(table)
