"""An outside solver, found through its entry point, that is as slow or as ill as a rig says.

It solves for real, then sleeps out the rest of a set time for each column. With ``hold_from``, a
panel that reaches that column waits until the order is withdrawn.
"""

import json
import math
import os
import signal
import socket
import time
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from codedinv_tasks.solvers.interface import Solution, as_array

FOLDER = Path(os.environ.get("RIG_FOLDER", ""))
SENDALL = socket.socket.sendall


def orders():
    """Read what the rig wants of this worker. Workers run in the rig's folder."""
    everyone = json.loads((FOLDER / "orders.json").read_text())
    return {**everyone.get("*", {}), **everyone.get(os.environ["RIG_WORKER"], {})}


def send_half_and_die(connection, data):
    if len(data) > 50_000:
        SENDALL(connection, data[: len(data) // 2])
        os.kill(os.getpid(), signal.SIGKILL)
    SENDALL(connection, data)


class Paced:
    def __init__(self, problem):
        wanted = orders()
        if wanted.get("fault") == "memory":
            np.empty(2**60, np.uint8)
        if wanted.get("fault") == "take memory":
            self.ballast = np.ones(2**28, np.uint8)
        if wanted.get("fault") == "die preparing":
            os.kill(os.getpid(), signal.SIGKILL)
        if wanted.get("fault") == "long call":
            Path(f"long-call-{os.getpid()}").touch()
            sum(range(10**15))  # Like LAPACK, this has no checkpoint and keeps the GIL.
        if wanted.get("fault") == "lapack":
            np.linalg.eig(np.random.default_rng(0).random((4000, 4000)))
        time.sleep(wanted.get("prepare", 0))
        self.matrix = sparse.csc_array(problem.matrix)
        is_diagonal = self.matrix.nnz == np.count_nonzero(self.matrix.diagonal())
        self.factors = None if is_diagonal else splu(self.matrix)

    def solve(self, rhs, checkpoint):
        wanted, began = orders(), time.monotonic()
        columns = getattr(rhs, "indices", np.array([], int)).tolist()
        with open(FOLDER / "solved.log", "a") as log:
            log.write(json.dumps([os.environ["RIG_WORKER"], columns]) + "\n")
        while max(columns, default=0) >= wanted.get("hold_from", math.inf):
            time.sleep(0.02)
            checkpoint()
            wanted = orders()
        until = began + wanted.get("pace", 0) * rhs.shape[1]
        if wanted.get("poison") in columns:
            os.kill(os.getpid(), signal.SIGKILL)
        if wanted.get("fault") == "hang" or wanted.get("hang at") in columns:
            time.sleep(3600)
        if wanted.get("fault") == "die writing":
            socket.socket.sendall = send_half_and_die
        if self.factors:
            values = self.factors.solve(as_array(rhs).astype(self.matrix.dtype))
        else:
            values = as_array(rhs) / self.matrix.diagonal()[:, None]
        if wanted.get("fault") == "lie":
            values[0, 0] += 1e-3
        while (left := until - time.monotonic()) > 0:
            time.sleep(min(left, 0.2))
            checkpoint()
        return Solution(values)
