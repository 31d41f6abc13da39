"""Keeping track of who did what, for the progress bar and the report."""

import statistics
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from codedinv.collector.messages import Decode, Dispatch
from codedinv.report import bottleneck
from codedinv.report.progress import WorkerProgress
from codedinv.report.report import Report
from codedinv.report.timeline import Span, SpanKind, WorkerReport
from codedinv.result.findings import Findings
from codedinv_tasks.store.records import Event, JobSpec, Receipt
from codedinv_tasks.store.usage import Usage

_PREPARING = -1
_SENT = -2
_LAGGING = 4.0
"""Work that takes this many times as long as usual is lagging."""
_LEAST_LAG_SECONDS = 0.1
_RECENT_PANELS = 8
_STRAGGLING = 0.25
"""A worker whose finished work was overdue for this part of the job is slow, not just unlucky."""


@dataclass
class _Worker:
    name: str
    place: tuple[int | None, int | None] = (None, None)
    lost: bool = False
    overtaken: bool = False
    """Whether others had to finish its share of a factorisation."""
    spans: list[tuple[int, Span]] = field(default_factory=list)
    """Each with its panel."""
    timed: list[tuple[int, float]] = field(default_factory=list)
    """The panel and seconds of each span, except those that an outage of Redis drew out."""
    open: dict[int, tuple[float, int]] = field(default_factory=dict)
    """The start and block of its work in hand: by panel, or else `_PREPARING` or `_SENT`."""
    usage: dict[tuple[str, int], Usage] = field(default_factory=dict)
    """The latest totals of each of its replicas, by round and number."""


class History:
    """Times are the Redis server's, less its time at the start, so no two clocks are compared."""

    def __init__(self, spec: JobSpec) -> None:
        self._spec = spec
        self._workers: dict[str, _Worker] = {}
        self._receipts: dict[int, Receipt] = {}
        self._origin: float | None = None
        self._attempted = 0
        self._usual = {_PREPARING: 0.0, _SENT: 0.0, 0: 0.0}
        self._slow_panel = 0.0
        self._durations: dict[int, list[float]] = {_PREPARING: [], 0: []}
        self._all_delivered: float | None = None
        self.upload_seconds: float | None = None
        self.solving: dict[int, float] = {}
        """For each panel that a pass is solving, the columns' worth of work that is done."""
        self.seconds_left: float | None = None
        self.waits_for: tuple[str, ...] | None = None
        """What `roster.waits_for` last said of the job."""
        self._factorised: dict[str, float] = {}
        self.flop_rates: Mapping[str, float | None] = {}
        self.stragglers: Collection[str] = ()
        """In a distributed round, the workers that are silent or slow just now."""
        self.distributed = False
        """Whether this round distributes a factorisation. Its collector then names stragglers."""

    @property
    def factorised(self) -> float | None:
        """How far the quickest worker's own factorisation has come, if any has reported that."""
        shares = self._factorised.copy().items()
        return max((share for key, share in shares if not self._workers[key].lost), default=None)

    def start_round(self, server_time: float, elapsed: float) -> None:
        self._origin, self._all_delivered, self.distributed = server_time - elapsed, None, False
        self._factorised, self.solving, self.seconds_left, self.waits_for = {}, {}, None, None
        for worker in self._workers.values():
            # Open spans lasted as long as the trouble with Redis did, so their times do not count.
            before = len(worker.timed)
            self._close_all(worker, elapsed)
            del worker.timed[before:]

    def dispatched(self, order: Dispatch, name: str, elapsed: float) -> None:
        worker = self._workers.setdefault(order.worker, _Worker(name))
        self._close_all(worker, elapsed)
        worker.open[_SENT] = elapsed, order.block
        worker.lost = False
        if order.residue_class is not None:
            worker.place = order.block, order.residue_class
        if self.upload_seconds is None:
            self.upload_seconds = elapsed

    def lost(self, worker_id: str) -> None:
        if (worker := self._workers.get(worker_id)) and worker.open:
            worker.lost = True

    def straggled(self, worker_id: str) -> None:
        self._workers[worker_id].overtaken = True

    def record(self, event: Event, order: Dispatch) -> None:
        worker, time = self._workers[order.worker], self._elapsed(event.time)
        worker.open.pop(_SENT, None)
        if event.usage:
            worker.usage[event.round, event.replica] = event.usage
        self._factorised.pop(order.worker, None)
        if event.kind == "progress":
            self._factorised[order.worker] = event.panel / 100
        elif event.kind == "began":
            worker.open[_PREPARING] = time, order.block
        elif event.kind == "claimed":
            worker.open[event.panel] = time, order.block
            self._attempted += self._spec.width(event.panel)
        elif event.kind == "ended":
            self._close_all(worker, time)
        elif event.kind in ("published", "ready") and self.distributed:
            self._close(worker, _PREPARING, time, "factorise")
            if event.kind == "published":
                worker.open[_PREPARING] = time, order.block
        elif event.kind == "ready":
            self._close(worker, _PREPARING, time, "prepare")
        else:
            self._close(worker, event.panel, time, "panel" if event.receipt else "spare")

    def all_delivered(self, elapsed: float) -> None:
        """Stop the workers' clocks. Fetching the last panels is no delay of theirs."""
        self._all_delivered, self.waits_for = elapsed, None

    def recovered(self, panel: int) -> None:
        """Count a panel that is in the partial file, and whose receipt is gone."""
        self._attempted += self._spec.width(panel)

    def received(self, receipt: Receipt, *, witnessed: bool) -> None:
        """Note a panel in hand. Its events were not `witnessed` if it is from an earlier round."""
        self._receipts[receipt.panel] = receipt
        self.solving.pop(receipt.panel, None)
        width = self._spec.width(receipt.panel)
        if not witnessed:
            worker = self._workers.setdefault(receipt.worker, _Worker(receipt.name))
            start = self._elapsed(receipt.claimed)
            earlier = [span for panel, span in worker.spans if panel == receipt.panel]
            worker.spans = [pair for pair in worker.spans if pair[0] != receipt.panel]
            span = Span("panel", start, start + receipt.seconds, None, width)
            worker.spans.append((receipt.panel, span))
            worker.timed.append((receipt.panel, receipt.seconds))
            self._durations[0].append(receipt.seconds)
            self._attempted += 0 if earlier else width

    def workers(self, elapsed: float) -> tuple[WorkerProgress, ...]:
        self._measure()
        return tuple(self._worker_progress(key, elapsed) for key in self._workers)

    def report(
        self, decode: Decode, found: Findings, shape: tuple[int, ...], elapsed: float
    ) -> Report:
        spec = self._spec
        self._measure()
        workers = [self._worker_report(key, decode, elapsed) for key in self._workers]
        return Report(
            job=spec.id,
            operation=spec.operation,
            shape=shape,
            solver="+".join(sorted(found.solvers)) or spec.work.settings.solver,
            scheme=spec.scheme,
            stragglers=spec.stragglers,
            workers=tuple(workers),
            residue_class=decode.residue_class,
            residual=found.residual,
            iterations=found.iterations,
            rank=found.rank,
            warning=found.warning,
            seconds=elapsed,
            upload_seconds=self.upload_seconds or 0.0,
            work_ratio=self._attempted / spec.work.count,
            bottleneck=bottleneck.describe(workers),
        )

    def _worker_progress(self, key: str, elapsed: float) -> WorkerProgress:
        worker = self._workers[key]
        solved = [span for _, span in worker.spans if span.kind in ("panel", "spare")]
        recent = solved[-_RECENT_PANELS:]
        lags = key in self.stragglers if self.distributed else self._lags(worker, elapsed)
        # The panel that a lagging worker has not finished counts against its speed.
        end = elapsed if lags else max((span.end for span in recent), default=0.0)
        seconds = end - min((span.start for span in recent), default=end)
        return WorkerProgress(
            id=key,
            name=worker.name,
            unit=self._spec.work.unit,
            done=sum(span.columns for span in solved),
            per_second=sum(span.columns for span in recent) / seconds if seconds else None,
            flops_per_second=self.flop_rates.get(key) if self.distributed else None,
            lagging=lags or worker.lost,
            lost=worker.lost,
        )

    def _worker_report(self, key: str, decode: Decode, elapsed: float) -> WorkerReport:
        worker = self._workers[key]
        straggled = (not self.distributed and self._was_slow(worker, elapsed)) or self._lags(
            worker, elapsed
        )
        self._close_all(worker, self._all_delivered or elapsed)
        spans = []
        for panel, span in worker.spans:
            if span.kind in ("panel", "spare") and panel in decode.suppliers:
                span = replace(span, kind="panel" if decode.suppliers[panel] == key else "spare")
            spans.append(span)
        columns = sum(span.columns for span in spans if span.kind == "panel")
        spans.sort(key=lambda span: span.start)
        solving = sum(r.seconds for r in self._receipts.values() if r.worker == key)
        usage = sum(worker.usage.values(), Usage()) if worker.usage else None
        return WorkerReport(
            worker.name, *worker.place, columns, solving, straggled, tuple(spans), usage
        )

    def _lags(self, worker: _Worker, elapsed: float) -> bool:
        if worker.overtaken or self.distributed:
            return worker.overtaken or worker.lost
        elapsed = self._all_delivered or elapsed
        waits = ((panel, elapsed - start) for panel, (start, _) in worker.open.items())
        # On busy machines every worker has a long panel now and then.
        return worker.lost or any(
            self._overdue(panel, seconds) and seconds > 2 * self._slow_panel
            for panel, seconds in waits
        )

    def _was_slow(self, worker: _Worker, elapsed: float) -> bool:
        working = (self._all_delivered or elapsed) - (self.upload_seconds or 0.0)
        # A resumed job's clock misses the earlier panels, so add up their times. Those overlap
        # in pairs, since a worker sends one panel while it solves the next.
        working = max(working, sum(seconds for _, seconds in worker.timed) / 2)
        return sum(self._overdue(*timed) for timed in worker.timed) > _STRAGGLING * working

    def _overdue(self, panel: int, seconds: float) -> float:
        """Return how many of the seconds that some work took were spent lagging."""
        allowed = max(_LEAST_LAG_SECONDS, _LAGGING * self._usual[min(panel, 0)])
        return max(0.0, seconds - allowed) if self._receipts else 0.0

    def _measure(self) -> None:
        firsts, panels = self._durations[_PREPARING], sorted(self._durations[0][-200:]) or [0.0]
        self._usual[0] = self._usual[_SENT] = statistics.median(panels)
        self._slow_panel = panels[int(0.9 * (len(panels) - 1))]
        self._usual[_PREPARING] = max(self._usual[0], statistics.median(firsts or [0.0]))

    def _close(self, worker: _Worker, panel: int, time: float, kind: SpanKind) -> None:
        if panel not in worker.open:
            return
        start, block = worker.open.pop(panel)
        if kind in ("panel", "spare") or (kind == "prepare" and not worker.spans):
            self._durations[min(panel, 0)].append(time - start)
        columns = self._spec.width(panel) if panel >= 0 else 0
        worker.spans.append((panel, Span(kind, start, max(start, time), block, columns)))
        worker.timed.append((panel, time - start))

    def _close_all(self, worker: _Worker, time: float) -> None:
        for panel in list(worker.open):
            self._close(worker, panel, time, "unfinished")

    def _elapsed(self, server_time: float) -> float:
        return server_time - (self._origin or 0.0)
