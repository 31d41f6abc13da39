"""The orchestrator's part in a distributed factorisation: trying methods, and equilibrating A."""

import contextlib
import logging
from collections.abc import Callable

from codedinv_tasks._errors import ClusterError
from codedinv_tasks.solvers.distributed_dense import survey
from codedinv_tasks.solvers.distributed_dense.log import Unsuited
from codedinv_tasks.solvers.distributed_dense.plan import SCALES, FactorPlan
from codedinv_tasks.solvers.interface import Array
from codedinv_tasks.store import matrices
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.factors import FactorLog
from codedinv_tasks.store.records import JobSpec

logger = logging.getLogger("codedinv")


def furthest_log(store: Store, digest: str, first: FactorPlan) -> tuple[FactorPlan, FactorLog]:
    """Return the last method that any job has begun on a matrix, or else the `first`."""
    later = furthest_log(store, digest, first.fallback) if first.fallback else None
    if later and later[1].steps:
        return later
    log = FactorLog(store, digest, first.name)
    log.refresh()
    return first, log


class DistributedFactors:
    """`plan` is None if the job distributes no factorisation, or no method suits the matrix."""

    def __init__(self, store: Store, spec: JobSpec, stored: Array | None) -> None:
        self._store, self._header, self._stored = store, spec.matrix, stored
        self.plan = spec.shared
        self.log = FactorLog(store, spec.matrix.digest, "")
        """Empty until the first `look`."""
        self.remark = ""
        """Opens an error message: why a matrix that is too large for one worker is left to one."""

    @property
    def steps_done(self) -> int:
        return max(0, len(self.log.steps) - 1)

    @property
    def progress(self) -> tuple[int, int] | None:
        """The steps that are published, and the steps in all."""
        return (self.steps_done, self.plan.steps) if self.plan else None

    def look(self) -> int:
        """Take a new view of the log, and return the bytes that are still to be written to it."""
        if self.plan is None:
            return 0
        self.plan, self.log = furthest_log(self._store, self._header.digest, self.plan)
        return int(self.plan.log_bytes * (1 - self.steps_done / self.plan.steps))

    def begin(self, check: Callable[[], None], *, trust_matrix: bool) -> None:
        """Publish the scales that equilibrate the matrix, unless the log has them already.

        They come from the user's array only if `trust_matrix`, since that may be changed once the
        job is submitted. Otherwise they come from the store's copy.
        """
        stored, self._stored = self._stored if trust_matrix else None, None

        def columns(start: int, stop: int) -> Array:
            check()
            if stored is not None:
                return stored[:, start:stop]
            return matrices.fetch_lines(self._store, self._header, start, stop).T

        while self.plan and SCALES not in self.log.steps:
            try:
                self.log.publish(SCALES, survey.scales(self.plan, columns))
            except Unsuited as reason:
                self.give_up(str(reason))
                self.look()

    def give_up(self, reason: str) -> None:
        """Go on to the next method. The last is for each worker to factorise all of the matrix."""
        assert self.plan is not None
        logger.info("The distributed %s factorisation does not suit: %s", self.plan.method, reason)
        if self.plan.fallback and SCALES in self.log.steps:
            with contextlib.suppress(ClusterError):  # It then takes up room, and does no more.
                self.log.cut(SCALES)
        if not (self.plan.fallback or self.plan.optional):
            self.remark = f"This matrix must be factorised by one worker, since {reason}. "
        self.plan = self.plan.fallback

    def forgo(self) -> bool:
        """Let each worker factorise all of the matrix. Return False if none has the memory."""
        if not (self.plan and self.plan.optional):
            return False
        self.plan = None
        return True
