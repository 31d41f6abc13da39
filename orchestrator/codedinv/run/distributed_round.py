"""A round of a job whose factorisation is distributed: it also carries deals, paces and steps."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

from codedinv.coding.placement import Plan
from codedinv.collector import messages
from codedinv.collector.base import Collector
from codedinv.collector.distributed_factorisation import DistributedCollector, Workload
from codedinv.run.round import JobContext, Round
from codedinv_tasks.solvers.distributed_dense.log import FLOPS_A_BYTE, Unsuited
from codedinv_tasks.solvers.distributed_dense.plan import FactorPlan
from codedinv_tasks.store.deals import Deals, Pieces
from codedinv_tasks.store.factors import FactorLog
from codedinv_tasks.store.records import Event, Heartbeat, JobSpec, ReplicaSpec

_INTERVAL = 0.1
_REPORTS_A_SECOND = 2000
"""From all workers together, which Redis and the orchestrator take in their stride."""
_SILENCE = 0.2
"""Beyond two intervals. An idle Redis ends a worker's wait for news up to 0.1 s late."""
_MOVES = 4
"""How often a solved column goes through memory outside the sweeps."""


class DistributedRound(Round):
    def __init__(
        self,
        job: JobContext,
        round_id: str,
        workers: Sequence[Heartbeat],
        plan: FactorPlan,
        log: FactorLog,
    ) -> None:
        self._factor_plan, self._log = plan, log
        self._interval, self._silence = report_times(len(workers))
        self._deals = Deals(job.store, job.spec, round_id)
        self._told = set(log.steps)
        self._dealt: dict[str, Pieces] = {}
        self._next_poll = 0.0
        job.history.distributed = True
        super().__init__(job, round_id, workers)

    def _make_collector(self, plan: Plan, names: Mapping[str, str]) -> Collector:
        costs = panel_costs(self._job.spec, self._factor_plan)
        workload = make_workload(self._factor_plan, costs, self._told, self._silence)
        return DistributedCollector(plan, names, self._job.store.timings.patience, workload)

    def _next_events(self, next_look: float) -> list[Event]:
        if self._job.elapsed() >= self._next_poll:
            self._log.refresh()
            for step in sorted(self._log.steps.keys() - self._told):
                self._told.add(step)
                self._tell(messages.Published(step))
            paces = {
                worker: messages.Pace(report.speed, report.started.steps, report.started.panels)
                for worker, report in self._deals.new_paces().items()
            }
            self._tell(messages.Paced(paces))
            self._job.store.data.expect(self._bytes_to_come())
            self._next_poll = self._job.elapsed() + self._interval
        return super()._next_events(min(next_look, self._next_poll))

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
        deals = {
            a.worker: Pieces(a.steps, a.panels) for a in actions if isinstance(a, messages.Deal)
        }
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
        return replace(order, method=self._factor_plan.method, interval=self._interval)


def report_times(workers: int) -> tuple[float, float]:
    """Return the seconds between a worker's reports, and the silence that makes it a straggler."""
    interval = max(_INTERVAL, workers / _REPORTS_A_SECOND)
    return interval, _SILENCE + 2 * interval


def make_workload(
    plan: FactorPlan, panels: Sequence[float], published: Iterable[int], silence: float
) -> Workload:
    """The steps of an elimination are all dealt at once, since each is worked on from the start.

    After a third of them the workers' speeds are known, and they begin to wait for each other.
    """
    levels = (0, plan.steps) if plan.is_square else plan.levels
    stages = [range(first, stop) for first, stop in pairwise(levels)]
    steps = [plan.flops(step) for step in range(plan.steps)]
    overlap = max(1, 2 * plan.steps // 3) if plan.is_square else 1
    done = {step for step in published if step >= 0}
    return Workload(stages, steps, panels, done, silence, overlap)


def panel_costs(spec: JobSpec, plan: FactorPlan) -> list[float]:
    """Return the flops of each panel of the result. A sweep skips the zeros above a unit entry.

    Where pivoting scatters those entries, every panel skips as many, so that is left out.
    """
    work, order, costs = spec.work, plan.height, []
    in_order = plan.is_square and spec.rhs is None and work.units is None
    skips = in_order and (
        plan.method == "cholesky" or (spec.matrix.layout == "C") != work.transposed
    )
    for panel in spec.panels:
        forward = (1 - spec.edges[panel] / order) ** 2 if skips else 1.0
        halved = plan.method == "cholesky" and (spec.mirror or work.diagonal)
        sweeps = order**2 * (forward + (forward if halved else 1.0))
        costs.append(spec.width(panel) * (sweeps + _MOVES * FLOPS_A_BYTE * plan.itemsize * order))
    return costs
