"""Which block is furthest behind, in a time that does not depend on the number of blocks."""

from collections import OrderedDict, defaultdict
from collections.abc import Sequence


class Backlog:
    """Ranks blocks by their unclaimed panels, less one for each replica that is on its way."""

    def __init__(self, blocks: Sequence[Sequence[int]]) -> None:
        self._unclaimed = [set(panels) for panels in blocks]
        self._promised = [0] * len(blocks)
        self._rank: dict[int, int] = {}
        self._ranks: defaultdict[int, OrderedDict[int, None]] = defaultdict(OrderedDict)
        self._top = 0
        for block in range(len(blocks)):
            self._file(block)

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
            self._file(block)

    def promise(self, block: int, replicas: int) -> None:
        self._promised[block] += replicas
        self._file(block)

    def exhaust(self, block: int) -> set[int]:
        """Note that a block has nothing left to claim. Return the panels thought unclaimed."""
        panels, self._unclaimed[block] = self._unclaimed[block], set()
        self._file(block)
        return panels

    def _file(self, block: int) -> None:
        if block in self._rank:
            del self._ranks[self._rank.pop(block)][block]
        if self._unclaimed[block]:
            # A promise may be a frozen worker's, so it lowers a block's rank but never hides it.
            rank = max(0, len(self._unclaimed[block]) - self._promised[block])
            self._rank[block] = rank
            self._ranks[rank][block] = None
            self._top = max(self._top, rank)
