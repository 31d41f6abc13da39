"""Who is named a straggler, from scripted times."""

import numpy as np
import pytest

from codedinv.collector.messages import Decode, Dispatch
from codedinv.result.findings import Findings
from codedinv.run.history import History
from codedinv_tasks._work import Work
from codedinv_tasks.solvers.interface import Settings
from codedinv_tasks.store.records import Event, JobSpec, Receipt

END = 2.0


def stragglers(*paces):
    """Let each worker solve until `END`, its k-th panel taking `pace(k)` seconds."""
    work = Work(Settings(), 1000, 1, False)
    spec = JobSpec(
        "j", "inv", work, None, None, tuple(range(1001)), "shared", 1, False, False, None
    )
    history, panels, log = History(spec), iter(range(1000)), []
    history.start_round(0.0, 0.0)
    for replica, pace in enumerate(paces):
        name, time = f"w{replica}", 0.0
        order = Dispatch(replica, name, 0, 0, None)
        history.dispatched(order, name, 0.0)
        for k, panel in enumerate(panels):
            log.append((Event(0, time, "claimed", "r", replica, panel), order))
            if (time := time + pace(k)) > END:
                break
            receipt = Receipt(panel, "", (), 1, None, name, name, "direct", 0.0, 0, None, 0.0, 0.0)
            log.append((Event(0, time, "delivered", "r", replica, panel, receipt), order))
    for event, order in sorted(log, key=lambda entry: entry[0].time):
        history.record(event, order)
        if event.receipt:
            history.received(event.receipt, witnessed=True)
    report = history.report(Decode(None, {}), Findings(work), (1000,), END)
    return [worker.name for worker in report.workers if worker.straggled]


@pytest.mark.parametrize(
    ("pace", "named"),
    [
        pytest.param(lambda k: 0.3 if k == 5 else 0.05, False, id="one long panel"),
        pytest.param(lambda k: 0.15, False, id="on a shared core"),
        pytest.param(lambda k: 0.9, True, id="18 times slower"),
        pytest.param(lambda k: 1.0 if k == 5 else 0.05, True, id="paused for half of the job"),
        pytest.param(lambda k: 99 if k == 0 else 0.05, True, id="frozen at the start"),
        pytest.param(lambda k: 99 if k == 33 else 0.05, True, id="frozen near the end"),
    ],
)
def test_only_a_worker_that_fell_far_behind_is_named(pace, named):
    assert stragglers(pace, *3 * [lambda k: 0.05]) == (["w0"] if named else [])


@pytest.mark.parametrize("seed", range(20))
def test_on_a_busy_machine_the_frozen_worker_is_named_alone(seed):
    rng = np.random.default_rng(seed)

    def noisy(_):
        return 0.05 * rng.lognormal(0, 0.6)

    assert stragglers(noisy, lambda k: 99 if k == 3 else noisy(k), noisy, noisy) == ["w1"]
