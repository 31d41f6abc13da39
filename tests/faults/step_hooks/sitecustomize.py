"""Lets a test stop a real worker at a chosen moment of publishing a step.

``fault.json`` in the worker's folder names the step (or "any"), the moment and the signal. The
first worker to get there renames it to ``victim.NAME``. With "hold" for the signal, every worker
that gets there waits until the file is gone. Each step that counts is added to ``steps.log``.

With "backward" for the moment, the step is the number of a worker's back sweep, from 1.
Passes of any width begin before the log is complete, and leave a file ``early.NAME`` if they do.
"""

import contextlib
import json
import os
import signal
import threading
import time
from pathlib import Path

from codedinv_tasks.solvers.distributed_dense.substitution import Substitution
from codedinv_tasks.store.data.broker import BrokerData
from codedinv_tasks.store.factors import FactorLog
from codedinv_tasks.worker import distributed_replica

FAULT = Path("fault.json")
publish, put, divide = FactorLog.publish, BrokerData.put, Substitution._divide
backward, writing = Substitution.backward, threading.local()


def reach(step, moment):
    with contextlib.suppress(FileNotFoundError):
        fault = json.loads(FAULT.read_text())
        if step is None or fault["step"] not in (step, "any") or fault["moment"] != moment:
            return
        victim = Path(f"victim.{os.environ['RIG_WORKER']}")
        if fault["signal"] == "hold":
            victim.touch()
            while FAULT.exists():
                time.sleep(0.01)
        else:
            FAULT.rename(victim)
            os.killpg(0, getattr(signal, fault["signal"]))


def watched_publish(log, step, *arguments):
    reach(step, "before")
    writing.step = step
    try:
        counts = publish(log, step, *arguments)
    finally:
        writing.step = None
    if counts:
        with open("steps.log", "a") as file:
            file.write(f"{step}\n")
    reach(step, "after")
    return counts


def watched_put(data, name, piece):
    put(data, name, piece)
    reach(getattr(writing, "step", None), "during")


def watched_backward(sweeps, *arguments):
    sweeps.count = getattr(sweeps, "count", 0) + 1
    reach(sweeps.count, "backward")
    backward(sweeps, *arguments)


def watched_divide(sweeps, *arguments, **form):
    if not sweeps._log.has(sweeps._plan.steps - 1):
        Path(f"early.{os.environ['RIG_WORKER']}").touch()
    divide(sweeps, *arguments, **form)


FactorLog.publish, BrokerData.put = watched_publish, watched_put
Substitution._divide, Substitution.backward = watched_divide, watched_backward
distributed_replica.EARLY_COLUMNS = 0
