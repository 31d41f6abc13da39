import os
import signal
from functools import partial
from types import SimpleNamespace

# Tests run side by side with worker processes, so BLAS threads would only fight for cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

from codedinv_tasks.broker.environment import drop_stray_variables

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure():
    """Undo what the tests, and every process that they start, would inherit from their caller."""
    # `nohup` ignores SIGHUP, and a script's `&` ignores SIGINT and SIGQUIT.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number in (signal.SIGQUIT, signal.SIGTERM, signal.SIGCHLD):
        signal.signal(number, signal.SIG_DFL)
    if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda *_: None)  # A handler is not inherited.
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    os.umask(0o022)
    terminal = ("COLUMNS", "LINES", "FORCE_COLOR", "NO_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE")
    for name in list(os.environ):
        if name.startswith("CODEDINV_") or name in terminal:
            del os.environ[name]
    drop_stray_variables()


QUICK_TIMINGS = {"CODEDINV_SILENCE": "3", "CODEDINV_STALL": "8"}


@pytest.fixture(autouse=True)
def _no_outside_cluster(monkeypatch):
    for name in list(os.environ):
        if name.startswith("CODEDINV_"):
            monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def _shared_rig():
    from rig import Rig

    with Rig(settings=QUICK_TIMINGS) as shared:
        yield shared


@pytest.fixture
def rig(_shared_rig, monkeypatch):
    """A Redis with no jobs. Starting workers is slow, so `rig.resize` reuses those it can."""
    for name, value in QUICK_TIMINGS.items():
        monkeypatch.setenv(name, value)
    shared = _shared_rig
    shared.order()
    shared.forget_solved()
    yield shared
    for mark in shared.folder.glob("long-call-*"):
        mark.unlink()
    if shared.server.poll() is not None:
        shared.start_server()
    shared.redis.config_set("maxmemory", 0)
    for pattern in ("codedinv:job*", "codedinv:matri*", "filler*"):
        for key in shared.redis.keys(pattern):
            shared.redis.delete(key)


@pytest.fixture
def _no_second_copies(monkeypatch):
    """For tests that count what was solved: a worker that is held up is not covered by another."""
    from codedinv.collector import claims

    monkeypatch.setattr(claims, "_LEAST_SECONDS", 600.0)


@pytest.fixture
def solved_columns(monkeypatch):
    """The widths of the panels that this process solves for."""
    from codedinv_tasks.solvers.checked_solver import CheckedSolver

    widths, solve = [], CheckedSolver.solve

    def counted(self, rhs, checkpoint):
        widths.append(rhs.shape[1])
        return solve(self, rhs, checkpoint)

    monkeypatch.setattr(CheckedSolver, "solve", counted)
    return widths


@pytest.fixture
def client(rig):
    import codedinv

    with codedinv.Client(rig.url) as connected:
        yield connected


@pytest.fixture(params=["cluster", "in-process"])
def api(request):
    """The operations, on real workers and with ``workers=0``."""
    import codedinv

    if request.param == "cluster":
        request.getfixturevalue("rig").resize(3)
        return request.getfixturevalue("client")
    names = ("inv", "pinv", "solve", "lstsq", "inv_diagonal", "pinv_diagonal")
    names += ("inv_entries", "pinv_entries", "inv_quad", "pinv_quad", "slogdet", "factor")
    return SimpleNamespace(**{n: partial(getattr(codedinv, n), workers=0) for n in names})
