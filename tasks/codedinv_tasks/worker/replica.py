"""One replica: prepare the matrix, then claim, solve and deliver panels until none is left."""

import contextlib
import functools
import logging
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import repeat
from typing import TypeVar

import numpy as np

from codedinv_tasks import _machine, _work
from codedinv_tasks._errors import InputError, NotConvergedError, SingularMatrixError
from codedinv_tasks.solvers import registry
from codedinv_tasks.solvers.distributed_dense.log import Unsuited
from codedinv_tasks.solvers.engine import Prepared
from codedinv_tasks.solvers.interface import CheckedPanel, Matrix
from codedinv_tasks.solvers.primitives.magnitudes import working_type
from codedinv_tasks.store import matrices
from codedinv_tasks.store.caches import Caches
from codedinv_tasks.store.connection import Store, StoreFull, StoreUnavailable
from codedinv_tasks.store.records import Ending, JobSpec, MatrixHeader, Outcome, ReplicaSpec
from codedinv_tasks.store.replicas import Claim, ReplicaRecord
from codedinv_tasks.worker.prepared_matrices import Key, PreparedMatrices
from codedinv_tasks.worker.stored_sparse_factors import StoredFactors

logger = logging.getLogger("codedinv.worker")

_CHECK_SECONDS = 0.1
_PAUSE_SECONDS = 0.01
_PROGRESS_SECONDS = 0.2
_REFUSALS = 5
_WHOLE_RHS_BYTES = 32 * 2**20

Result = TypeVar("Result")


@dataclass(frozen=True)
class SolvingProcess:
    """What a solving process keeps from one replica to the next."""

    store: Store
    prepared: PreparedMatrices
    sender: ThreadPoolExecutor
    """Sends one panel while the next is solved."""
    threads: int
    caches: Caches
    is_side: bool = False
    """Whether it runs a short job beside the worker's own solving process."""


class Stopped(BaseException):
    """Unwinds a task that should not go on, past any ``except Exception`` in its solver."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


class Replica:
    def __init__(self, process: SolvingProcess, order: ReplicaSpec) -> None:
        self._process = process
        self._order = order
        self._record = ReplicaRecord(process.store, order)
        self._watched: int | None = None
        self._checked = self._reported = time.monotonic()
        self.columns = 0

    def run(self) -> Ending:
        """Do the work, and tell the collector how it ended. No error may stop the worker."""
        self._process.store.usage.restart()
        self._process.caches.begin_task(self._order.worker)
        try:
            spec = self.persist(self._record.begin)
            ending = Ending("not needed" if spec is None else self._serve(spec))
        except Stopped as stop:
            ending = Ending(stop.outcome)
        except Unsuited as reason:
            ending = Ending("unsuited", message=str(reason))
        except (InputError, SingularMatrixError, NotConvergedError) as error:
            ending = Ending("failed", type(error).__name__, str(error))
        except matrices.InputLost as error:
            ending = Ending("input lost", message=str(error))
        except StoreUnavailable as error:
            if not (self._process.store.data.url or isinstance(error, StoreFull)):
                raise  # The collector learns from the next heartbeat that this replica is over.
            # A full store calls for a new round, which makes room. Any other trouble may be on this
            # worker alone, so the job goes on without it.
            outcome: Outcome = "input lost" if isinstance(error, StoreFull) else "unable"
            ending = Ending(outcome, type(error).__name__, str(error))
        except MemoryError as error:
            self._process.prepared.clear()
            ending = Ending("unable", message=f"it ran out of memory. {error}".strip())
            if self._process.is_side:  # There may be enough once the other job is done.
                ending = Ending("deferred")
        except Exception as error:
            logger.exception("Replica %s failed", self._order.task_id)
            ending = Ending("unable", message=f"{type(error).__name__}: {error}")
        self.persist(self._record.end, ending)
        return ending

    def summary(self, outcome: Outcome) -> str:
        """Return a line for Flower."""
        outcome = "not needed" if outcome == "done" and not self.columns else outcome
        return f"{outcome}: solved {self.columns} columns"

    def _serve(self, spec: JobSpec) -> Outcome:
        key = Key.of(spec, self._order.columns)
        with self._process.prepared.use(key, spec.work, lambda: self._prepare(spec)) as prepared:
            return self._solve_panels(spec, prepared)

    def _solve_panels(self, spec: JobSpec, prepared: Prepared) -> Outcome:
        work, order = spec.work, self._order
        rhs = self._right_hand_sides(spec)
        joining = (
            StoredFactors(self._process.store, spec, self._process.caches).offer(prepared)
            if order.reserve or work.kept
            else None
        )
        self.persist(self._record.ready, joining)

        sending: Future[None] | None = None
        panels: Iterable[int | None] = repeat(None) if order.panels is None else order.panels
        try:
            for panel in panels:
                claim = self._claim(panel, again=spec.scheme == "paper")
                if not isinstance(claim, Claim):
                    return claim
                self._watched = claim.panel if spec.scheme == "shared" else None
                started = self._checked = time.monotonic()
                try:
                    span = spec.span(claim.panel)
                    solved = _work.solve_panel(work, prepared, rhs, span, self._checkpoint)
                except Stopped:
                    continue  # If the whole job is over, the next claim says so.
                seconds = time.monotonic() - started
                self.columns += spec.width(claim.panel)
                self._await_sending(sending)
                sending = self._process.sender.submit(self._send, spec, claim, solved, seconds)
                del solved
        finally:
            self._await_sending(sending)
        return "done"

    def _await_sending(self, sending: Future[None] | None) -> None:
        if sending:
            with self._process.store.usage.blocked("reading"):
                sending.result()

    def _prepare(self, spec: JobSpec) -> Prepared:
        name = spec.work.settings.solver
        if name not in registry.BUILT_IN and name not in registry.names():
            raise LookupError(f"the solver {name!r} is not installed there")
        budget, held = _machine.memory_budget(self._order.neighbours), _input_bytes(spec)
        if held > budget:
            raise MemoryError(
                f"It needs {_machine.size_text(held)} for the input alone, and may use "
                f"{_machine.size_text(budget)}. Give it more with --memory, or run fewer workers "
                "on its machine."
            )
        store = self._process.store
        return _work.prepare(
            spec.work,
            self._fetch(spec.matrix),
            columns=self._order.columns,
            threads=self._process.threads,
            memory=budget - held,
            checkpoint=self._checkpoint,
            progress=self._progress,
            exported=StoredFactors(store, spec, self._process.caches).fetch(budget - held)
            if spec.few_factorisers or spec.work.kept
            else None,
            rhs=self._fetch(spec.rhs) if spec.rhs and spec.work.extended_fill else None,
        )

    def _fetch(self, header: MatrixHeader) -> Matrix:
        return self.persist(matrices.fetch, self._process.store, header, self._process.caches)

    def _right_hand_sides(self, spec: JobSpec) -> _work.ColumnSource | int:
        store, header = self._process.store, spec.rhs
        if header and _is_fetched_by_panel(header):
            return functools.partial(self.persist, matrices.fetch_columns, store, header)
        whole = header and self._fetch(header)
        return _work.columns_of(spec.work, spec.matrix.shape, whole)

    def _claim(self, panel: int | None, *, again: bool) -> Claim | Outcome:
        while True:
            claim = self.persist(lambda: self._record.claim(panel, again=again))
            if claim != "wait":
                return claim
            # The orchestrator has yet to download earlier panels, so a transfer is the cause.
            with self._process.store.usage.blocked("reading"):
                time.sleep(_PAUSE_SECONDS)

    def _send(self, spec: JobSpec, claim: Claim, solved: CheckedPanel, seconds: float) -> None:
        packed = self._record.pack(spec, claim, solved, seconds)
        store, refusals = self._process.store, 0
        while True:
            memory = self.persist(store.data.memory) if claim.capped else None
            if memory is None or memory.takes_panel(packed.nbytes):
                try:
                    return self.persist(self._record.deliver, packed)
                except StoreFull:
                    # Under a quota the store seems to have room, so only a writer can tell.
                    if store.data.url and (refusals := refusals + 1) >= _REFUSALS:
                        raise
                    time.sleep(10 * _PAUSE_SECONDS)
            if not self.persist(self._record.wanted, None):
                return None
            time.sleep(_PAUSE_SECONDS)

    def _checkpoint(self) -> None:
        if time.monotonic() - self._checked < _CHECK_SECONDS:
            return
        try:
            wanted = self._record.wanted(self._watched)
        except StoreUnavailable:
            # Redis may well be back by the time that the work is done. Do not ask again soon.
            self._checked = time.monotonic() + self._process.store.timings.silence
            return
        self._checked = time.monotonic()
        if not wanted:
            raise Stopped("not needed")

    def _progress(self, fraction: float) -> None:
        if self._order.progress and time.monotonic() - self._reported >= _PROGRESS_SECONDS:
            # If Redis does not answer, do not try again soon.
            self._reported = time.monotonic() + 2 * self._process.store.timings.silence
            with contextlib.suppress(StoreUnavailable):
                self._record.progress(fraction)
                self._reported = time.monotonic()

    def persist(self, call: Callable[..., Result], *arguments: object) -> Result:
        """Make a call to Redis, again and again through a short outage."""
        deadline = time.monotonic() + self._process.store.timings.silence
        while True:
            try:
                with self._process.store.usage.blocked("reading"):
                    return call(*arguments)
            except StoreUnavailable as error:
                if isinstance(error, StoreFull) or time.monotonic() > deadline:
                    raise
                time.sleep(5 * _PAUSE_SECONDS)


def _is_fetched_by_panel(rhs: MatrixHeader) -> bool:
    return rhs.layout == "F" and rhs.nbytes > _WHOLE_RHS_BYTES


def _input_bytes(spec: JobSpec) -> int:
    """Count what a replica holds before it factorises: the inputs, and A in its working type."""
    name, entries = spec.matrix.parts[0]
    given = np.dtype(name)
    working = working_type(given, spec.work.settings, dense=spec.matrix.layout != "csc")
    converted = 0 if given == working else entries * working.itemsize
    rhs = 0 if spec.rhs is None or _is_fetched_by_panel(spec.rhs) else spec.rhs.nbytes
    return spec.matrix.nbytes + converted + rhs
