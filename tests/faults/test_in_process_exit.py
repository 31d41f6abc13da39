"""A process that is stopped, or leaves, while a library computes on one of its threads."""

import signal
import subprocess
import sys

import psutil
import pytest

from rig import wait_until

HOLDING_SUPERLU = """
import sys, threading
from scipy import sparse
from scipy.sparse.linalg import splu
from codedinv.run import safe_exit

ready = threading.Event()

@safe_exit.computing()
def compute():
    factors = splu(sparse.eye_array(5).tocsc())
    ready.set()
    threading.Event().wait()

threading.Thread(target=compute, daemon=True).start()
ready.wait()
print("left", end="")
"""


def test_a_thread_that_holds_superlus_factors_does_not_spoil_the_exit_code():
    ended = subprocess.run([sys.executable, "-c", HOLDING_SUPERLU], capture_output=True, timeout=60)
    assert (ended.returncode, ended.stdout, ended.stderr) == (0, b"left", b"")


DISSECTING = """
import signal, sys, threading
from scipy import sparse
from codedinv_tasks.solvers.sparse.supernodal import ordering

signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(500, 500))
grid = sparse.kronsum(line, line).tocsc()
threading.Thread(target=ordering.nested_dissection, args=[grid], daemon=True).start()
threading.Event().wait()
"""


def test_sigterm_during_metis_is_an_orderly_exit_that_leaves_no_process():
    pytest.importorskip("pymetis")

    def is_in_metis(process):
        with open(f"/proc/{process.pid}/status") as status:
            (caught,) = (line.split()[1] for line in status if line.startswith("SigCgt"))
        return "-I" in process.cmdline() and int(caught, 16) >> (signal.SIGTERM - 1) & 1

    with psutil.Popen([sys.executable, "-c", DISSECTING]) as parent:
        try:
            (metis,) = wait_until(lambda: list(filter(is_in_metis, parent.children())))
            metis.suspend()
        finally:
            parent.terminate()
        assert parent.wait(60) == 143
    wait_until(lambda: not metis.is_running() or metis.status() == psutil.STATUS_ZOMBIE)
