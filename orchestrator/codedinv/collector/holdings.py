"""Who holds which pieces of work, and how much that adds up to."""

from collections import defaultdict
from collections.abc import Iterable, Sequence, Set


class Holdings:
    """Pieces are numbered, and each has a cost. One may have several holders, or none."""

    def __init__(self, costs: Sequence[float]) -> None:
        self.costs = costs
        self._holders: defaultdict[int, set[str]] = defaultdict(set)
        self._pieces: defaultdict[str, set[int]] = defaultdict(set)
        self._changed: set[str] = set()

    def holders(self, piece: int) -> Set[str]:
        return self._holders[piece]

    def pieces(self, worker: str, among: range | None = None) -> Set[int]:
        pieces = self._pieces[worker]
        return pieces if among is None else {piece for piece in pieces if piece in among}

    def load(self, worker: str, among: range) -> float:
        return sum(self.costs[piece] for piece in self.pieces(worker, among))

    def give(self, worker: str, piece: int) -> None:
        self._holders[piece].add(worker)
        self._pieces[worker].add(piece)
        self._changed.add(worker)

    def take(self, worker: str, piece: int) -> None:
        self._holders[piece].discard(worker)
        self._pieces[worker].discard(piece)
        self._changed.add(worker)

    def touch(self, pieces: Iterable[int]) -> None:
        """Count the holders of these pieces as changed."""
        self._changed.update(*map(self.holders, pieces))

    def changed(self) -> list[str]:
        """Return the workers whose pieces have changed since the last call."""
        changed, self._changed = self._changed, set()
        return sorted(changed)
