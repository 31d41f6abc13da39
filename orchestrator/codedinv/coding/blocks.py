"""Cutting columns into blocks, and blocks into panels."""

from collections.abc import Sequence
from itertools import pairwise


def block_edges(columns: int, blocks: int) -> list[int]:
    """Cut `columns` into `blocks` runs, of which the first rem(n, k) are one wider."""
    width, wider = divmod(columns, blocks)
    return [block * width + min(block, wider) for block in range(blocks + 1)]


def panel_edges(blocks: Sequence[int], width: int) -> tuple[int, ...]:
    """Cut each block into panels of `width` columns, the last taking what is left."""
    starts = [start for first, stop in pairwise(blocks) for start in range(first, stop, width)]
    return (*starts, blocks[-1])
