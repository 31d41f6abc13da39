"""Which block is furthest behind, in a time that does not depend on the number of blocks."""

from collections import OrderedDict, defaultdict
from collections.abc import Sequence


class Backlog:
    """Ranks each block by its number of unclaimed panels, less its number of pending replicas.

    A replica is pending from when it is dispatched until it claims its first panel.
    """

    def __init__(self, blocks: Sequence[Sequence[int]]) -> None:
        self._unclaimed = [set(panels) for panels in blocks]
        self._pending = [0] * len(blocks)
        self._rank: dict[int, int] = {}
        self._ranks: defaultdict[int, OrderedDict[int, None]] = defaultdict(OrderedDict)
        self._top = 0
        for block in range(len(blocks)):
            self._rerank(block)

    def furthest_behind(self) -> int | None:
        """Return the block most in need of a helper, if any has a panel unclaimed."""
        if not self._rank:
            return None
        while not self._ranks[self._top]:
            self._top -= 1
        return next(iter(self._ranks[self._top]))

    def claim(self, block: int, panel: int) -> None:
        if panel in self._unclaimed[block]:
            self._unclaimed[block].remove(panel)
            self._rerank(block)

    def add_pending(self, block: int, replicas: int) -> None:
        self._pending[block] += replicas
        self._rerank(block)

    def exhaust(self, block: int) -> set[int]:
        """Note that a block has nothing left to claim. Return the panels thought unclaimed."""
        panels, self._unclaimed[block] = self._unclaimed[block], set()
        self._rerank(block)
        return panels

    def _rerank(self, block: int) -> None:
        if block in self._rank:
            del self._ranks[self._rank.pop(block)][block]
        if self._unclaimed[block]:
            # A pending replica's worker may be frozen, so the block stays eligible for a helper.
            rank = max(0, len(self._unclaimed[block]) - self._pending[block])
            self._rank[block] = rank
            self._ranks[rank][block] = None
            self._top = max(self._top, rank)
