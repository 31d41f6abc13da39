"""The square block at the top left of an input-output table, as its labels show it."""

import re
from collections.abc import Sequence
from itertools import product, takewhile

from codedinv.labels.labelled import Axis

TOTAL = re.compile(r"\b(totals?|sum|summe|gesamt|all)\b", re.IGNORECASE)


def square_block(rows: Axis | None, columns: Axis | None) -> int | None:
    """Count the leading rows and columns that name the same things, totals apart."""
    if not (rows and columns and rows.labels and columns.labels):
        return None
    alike = len(rows.names) == len(columns.names)
    pairs = product(_spellings(rows, alike), _spellings(columns, alike))
    order = max(_matching(down, across) for down, across in pairs)
    return order if order > 1 else None


def _spellings(axis: Axis, whole: bool) -> list[list[str]]:
    """Return the labels as text: whole, or else each level by itself."""
    labels = [label if isinstance(label, tuple) else (label,) for label in axis.labels]
    if whole:
        return [["/".join(map(str, label)).casefold() for label in labels]]
    return [[str(part).casefold() for part in level] for level in zip(*labels, strict=False)]


def _matching(down: Sequence[str], across: Sequence[str]) -> int:
    # Each side may have a prefix of its own, as in TTL_01 and D01.
    cut = next(n for n in range(len(down[0]) + 1) if across[0].endswith(down[0][n:]))
    row_prefix, column_prefix = down[0][:cut], across[0].removesuffix(down[0][cut:])
    pairs = list(
        takewhile(
            lambda pair: pair[0].removeprefix(row_prefix) == pair[1].removeprefix(column_prefix),
            zip(down, across, strict=False),
        )
    )
    if row_prefix != column_prefix and len(pairs) == min(len(down), len(across)):
        return 0  # As with r1, r2, r3 and c1, c2, which are only numbered alike.
    return len(pairs) - bool(pairs and TOTAL.search(pairs[-1][0]))
