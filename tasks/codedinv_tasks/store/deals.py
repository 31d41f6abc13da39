"""The work assigned to each worker of a distributed factorisation, and the speed it reports."""

from collections.abc import Mapping

from codedinv_tasks._pace import Pace, Pieces
from codedinv_tasks.store import codec, keys
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.records import JobSpec, Outcome


class Deals:
    """The deals and the paces of one round."""

    def __init__(self, store: Store, spec: JobSpec, round_id: str) -> None:
        self._store, self._spec, self._round = store, spec, round_id
        self._seen: dict[bytes, bytes] = {}

    def deal(self, deals: Mapping[str, Pieces]) -> None:
        pairs = (item for worker, deal in deals.items() for item in (worker, codec.encode(deal)))
        self._store.script("deal", self._spec.id, self._round, *pairs)

    def report(self, worker: str, pace: Pace) -> Pieces | Outcome:
        """Leave a worker's pace. Return its deal, or why it should stop."""
        arguments = (worker, codec.encode(pace), len(self._spec.panels))
        answer, *deal = self._store.script("report", self._spec.id, self._round, *arguments)
        if answer != b"dealt":
            outcome: Outcome = answer.decode()
            return outcome
        return codec.decode(Pieces, deal[0]) if deal and deal[0] else Pieces()

    def new_paces(self) -> dict[str, Pace]:
        """Return the reports that have come since the last call, by worker."""
        with self._store.client() as client:
            before, self._seen = self._seen, client.hgetall(f"{keys.job(self._spec.id)}:paces")
        return {
            worker.decode(): codec.decode(Pace, packed)
            for worker, packed in self._seen.items()
            if packed != before.get(worker)
        }
