"""The scheme of Section IV of the paper, exactly as it is given there.

Every replica solves its whole block. The result is decoded once all the workers of one residue
class have reported.
"""

from collections.abc import Mapping

from codedinv.coding.placement import Plan
from codedinv.collector.base import Collector, ReplicaState
from codedinv.collector.messages import Fail

_GRACE_SECONDS = 2.0
"""How long to wait once no residue class can complete: if Redis was slow, workers reappear."""


class PaperSchemeCollector(Collector):
    def __init__(self, plan: Plan, names: Mapping[str, str], patience: float) -> None:
        super().__init__(plan, names, patience)
        self._owed = [set(plan.panels(index)) for index in range(len(plan.workers))]
        self._reported: set[int] = set()
        self._covered: list[set[int]] = [set() for _ in range(plan.code.classes)]
        self._complete = False
        self._hopeless: bool | None = False

    def _own_panels(self, index: int) -> tuple[int, ...]:
        # Panels that are still missing are asked for again, whoever says it has sent them.
        block = self._blocks[self._plan.code.block_of(index)]
        return tuple(p for p in block if p in self._owed[index] or p in self._missing)

    def _on_delivered(self, replica: ReplicaState | None, panel: int, new: bool) -> None:
        if new:
            self._missing.remove(panel)
        if replica is None:
            return
        replica.claims.pop(panel, None)
        code, index = self._plan.code, self._index[replica.order.worker]
        self._owed[index].discard(panel)
        if not self._owed[index]:
            self._reported.add(index)
            covered = self._covered[code.class_of(index)]
            covered.add(code.block_of(index))
            self._complete |= len(covered) == code.blocks
            if self._hopeless:
                self._hopeless = None

    def _on_free(self, worker: str) -> None:
        if self._hopeless:
            self._hopeless = None
        if worker in self._index and self._own_panels(self._index[worker]):
            self._dispatch_own(worker)

    def _on_unusable(self, worker: str) -> None:
        self._hopeless = None

    def _advance(self) -> None:
        code = self._plan.code
        if self._complete and not self._missing:
            residue = code.complete_class(self._reported)
            assert residue is not None
            return self._decode_class(self._reported, residue)
        if self._hopeless is None:
            able = {index for worker, index in self._index.items() if worker in self._usable}
            self._hopeless = code.complete_class(able | self._reported) is None
        if self._seconds_without_workers(self._hopeless) > _GRACE_SECONDS:
            self._finish(
                Fail(
                    "No residue class can complete any more "
                    f"({self._casualties(self._index.keys() - self._usable)}). "
                    "Raise `stragglers`, or use scheme='shared', which needs only one worker."
                )
            )
