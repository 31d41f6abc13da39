"""A round of a job whose factorisation is distributed.

Beside what any round does, it sends each worker its assignment (its *deal*), and tells the
collector of the workers' speeds, of new steps in the log, and of how far the upload has got.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

from codedinv.coding.placement import Plan
from codedinv.collector import messages
from codedinv.collector.base import Collector
from codedinv.collector.distributed_factorisation import DistributedCollector, Workload
from codedinv.run.round import JobContext, Round
from codedinv_tasks._pace import Pieces
from codedinv_tasks.solvers.analysis import rates
from codedinv_tasks.solvers.distributed_dense.log import Unsuited
from codedinv_tasks.solvers.distributed_dense.plan import FactorPlan
from codedinv_tasks.store.deals import Deals
from codedinv_tasks.store.factors import FactorLog
from codedinv_tasks.store.records import Event, Heartbeat, ReplicaSpec
from codedinv_tasks.worker.passes import panel_costs

_INTERVAL, _LONGEST_INTERVAL = 0.1, 0.25
_REPORTS_A_JOB = 25
"""A longer job has its reports further apart, since each takes the worker from its arithmetic."""
_REPORTS_A_SECOND = 2000
"""The most reports of pace from all workers together. This is no burden on Redis or on us."""
_SILENCE = 0.2
"""A worker is late once it has missed two reports and these seconds more."""


class DistributedRound(Round):
    def __init__(
        self,
        job: JobContext,
        round_id: str,
        workers: Sequence[Heartbeat],
        plan: FactorPlan,
        log: FactorLog,
        columns_stored: Callable[[], int | None],
    ) -> None:
        """`columns_stored` counts the uploaded columns of S. It gives None once all is there."""
        self._factor_plan, self._log, self._columns_stored = plan, log, columns_stored
        self._worker_count = len(workers)
        self._interval, self._silence = report_times(len(workers), plan)
        self._deals = Deals(job.store, job.spec, round_id)
        self._told = set(log.steps)
        self._dealt: dict[str, Pieces] = {}
        self._next_poll = 0.0
        job.history.distributed = True
        super().__init__(job, round_id, workers)

    def _make_collector(self, plan: Plan, names: Mapping[str, str]) -> Collector:
        costs = panel_costs(self._job.spec, self._factor_plan)
        workload = make_workload(self._factor_plan, costs, self._told, self._silence)
        workload = replace(workload, is_uploading=self._columns_stored() is not None)
        self._dealer = DistributedCollector(plan, names, self._job.store.timings.patience, workload)
        return self._dealer

    def _next_events(self, next_look: float) -> list[Event]:
        if self._job.clock.elapsed() >= self._next_poll:
            stored = self._columns_stored()
            self._tell(
                messages.Uploaded(steps_at_hand(self._factor_plan, stored, self._worker_count))
            )
            self._log.refresh()
            for step in sorted(self._log.steps.keys() - self._told):
                self._told.add(step)
                self._tell(messages.Published(step))
            self._tell(messages.Paced(self._deals.new_paces()))
            self._show_progress()
            self._job.store.data.expect(self._bytes_to_come())
            self._next_poll = self._job.clock.elapsed() + self._interval / 2
        return super()._next_events(min(next_look, self._next_poll))

    def _show_progress(self) -> None:
        history, width = self._job.history, self._job.spec.width
        shares = self._dealer.solved | {receipt.panel: 1.0 for receipt, _ in self._unfetched}
        history.solving = {panel: share * width(panel) for panel, share in shares.items()}
        history.seconds_left, monitor = self._dealer.seconds_left, self._dealer.monitor
        history.stragglers = set(monitor.stragglers)
        history.flop_rates = {worker: pace.speed for worker, pace in monitor.paces.items()}

    def _bytes_to_come(self) -> int:
        plan, job = self._factor_plan, self._job
        factors = plan.log_bytes * (plan.steps + 1 - len(self._told)) // plan.steps
        return factors + len(job.fetcher.missing) * job.spec.panel_bytes

    def _interpret(self, event: Event) -> messages.Event:
        if event.ending and event.ending.outcome == "unsuited":
            raise Unsuited(event.ending.message)
        if event.kind == "published":
            self._told.add(event.panel)
            return messages.Published(event.panel)
        return super()._interpret(event)

    def _act(self, actions: Iterable[messages.Action]) -> None:
        actions = list(actions)
        deals = {a.worker: a.pieces for a in actions if isinstance(a, messages.Deal)}
        news = any(self._adds(worker, deal) for worker, deal in deals.items())
        if deals:
            self._deals.deal(deals)
            self._dealt.update(deals)
        for action in actions:
            if isinstance(action, messages.Straggled):
                self._job.history.straggled(action.worker)
        super()._act(actions)
        if news or (actions and self._decode):
            self._log.announce()

    def _adds(self, worker: str, deal: Pieces) -> bool:
        old = self._dealt.get(worker, Pieces())
        return not (set(deal.steps) <= set(old.steps) and set(deal.panels) <= set(old.panels))

    def _specify(self, dispatch: messages.Dispatch) -> ReplicaSpec:
        order = super()._specify(dispatch)
        plan = self._factor_plan
        return replace(order, method=plan.method, precision=plan.precision, interval=self._interval)


def steps_at_hand(plan: FactorPlan, columns_stored: int | None, workers: int) -> int | None:
    """Return how many steps the workers may begin during the upload, or None for all.

    A panel of an elimination that comes late needs the log from its start. So beyond each worker's
    first four, panels are released in batches that double, and share that reading.
    """
    if columns_stored is None:
        return None
    panels = bisect_right(plan.edges, columns_stored) - 1
    if not plan.is_square or panels <= 4 * workers or panels == plan.panels:
        return panels
    return workers << (panels // workers).bit_length() - 1


def report_times(workers: int, plan: FactorPlan) -> tuple[float, float]:
    """Return the seconds between a worker's reports, and the silence that makes it a straggler."""
    one_core_seconds = plan.height**2 * plan.edges[-1] / rates.DENSE
    interval = min(max(_INTERVAL, one_core_seconds / _REPORTS_A_JOB), _LONGEST_INTERVAL)
    interval = max(interval, workers / _REPORTS_A_SECOND)
    return interval, _SILENCE + 2 * interval


def make_workload(
    plan: FactorPlan, panels: Sequence[float], published: Iterable[int], silence: float
) -> Workload:
    """Describe a job to the collector, given the flops of its result panels.

    The steps of an elimination are all dealt at once, since each is worked on from the start. The
    result panels follow after a third of them: by then the workers' speeds are known, and they
    begin to wait for each other.
    """
    levels = (0, plan.steps) if plan.is_square else plan.levels
    stages = [range(first, stop) for first, stop in pairwise(levels)]
    steps = [plan.flops(step) for step in range(plan.steps)]
    overlap = max(1, 2 * plan.steps // 3) if plan.is_square else 1
    done = {step for step in published if step >= 0}
    # Everyone reads L. Only those who solve read U, and a few right-hand sides need few workers.
    reads = plan.log_bytes // (2 if plan.method == "lu" and sum(panels) < sum(steps) / 4 else 1)
    return Workload(stages, steps, panels, done, silence, overlap, reads if plan.is_square else 0)
