"""A local cluster works from anywhere, is private, and leaves nothing behind."""

import contextlib
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest

import codedinv
from rig import all_gone, wait_until

SCRIPT = """\
import codedinv
print(codedinv.inv([[2, 0], [0, 4]], workers=2).tolist(), flush=True)
"""


def test_a_cluster_is_private_and_closes_whole(tmp_path, monkeypatch):
    tempfile.gettempdir()  # settles ours, so that only a worker's own files could land below
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    before = set(psutil.Process().children())
    with codedinv.LocalCluster(workers=1) as cluster, codedinv.Client(cluster.url) as client:
        job = client.submit("inv", [[2.0]])
        assert job.result().tolist() == [[0.5]]
        assert job.report.stragglers == 0
        folder = Path(cluster.url.removeprefix("unix://")).parent
        assert stat.S_IMODE(folder.stat().st_mode) == 0o700
        ours = set(psutil.Process().children()) - before
        started = [*ours, *(child for process in ours for child in process.children())]
        assert len(started) == 4, "a janitor, a server, a worker and its solving process"
        assert not any(process.net_connections("inet") for process in started)
    assert not folder.exists()
    assert not list(tmp_path.iterdir())
    wait_until(lambda: all_gone(started))


@pytest.mark.parametrize("ending", ["exit", "kill"])
def test_a_script_with_no_main_guard_prints_nothing_unasked_and_leaves_nothing(tmp_path, ending):
    (tmp_path / "script.py").write_text(SCRIPT + "input()\n")
    (tmp_path / "tasks.py").write_text("raise SystemExit('the user has a tasks.py of their own')")
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path, text=True, **pipes) as owner:
        assert owner.stdout.readline() == "[[0.5, 0.0], [0.0, 0.25]]\n"
        started = psutil.Process(owner.pid).children(recursive=True)
        own = psutil.Process(owner.pid).children()  # Others may be passing through.
        (folder,) = {Path(p.cwd()) for p in own} - {tmp_path}
        (janitor,) = (p.cmdline() for p in own if "janitor.py" in str(p.cmdline()))
        folders = [folder, *map(Path, janitor[5:])]
        if ending == "kill":
            next(child for process in own for child in process.children()).suspend()
            owner.kill()
        assert owner.communicate("\n") == ("", "")
    wait_until(lambda: all_gone(started) and not any(path.exists() for path in folders))


def test_a_repl():
    session = subprocess.run([sys.executable, "-i"], input=SCRIPT, capture_output=True, text=True)
    assert session.stdout == "[[0.5, 0.0], [0.0, 0.25]]\n"


def test_a_notebook_gets_a_progress_bar_and_a_picture():
    from jupyter_client import KernelManager

    cell = """
import numpy as np, codedinv
with codedinv.LocalCluster(2) as cluster, codedinv.Client(cluster.url) as client:
    job = client.submit("inv", np.eye(200) + 1, progress=True)
    assert np.allclose(job.result(), np.eye(200) - 1 / 201)
job.report.plot()
"""
    shown = []
    with contextlib.ExitStack() as stack:
        # Over TCP, Jupyter would choose its ports some time before the kernel binds them.
        sockets = f"{stack.enter_context(tempfile.TemporaryDirectory())}/kernel"
        manager = KernelManager(kernel_name="python3", transport="ipc", ip=sockets)
        manager.start_kernel()
        stack.callback(manager.shutdown_kernel, now=True)
        kernel = manager.client()
        kernel.start_channels()
        stack.callback(kernel.stop_channels)
        kernel.wait_for_ready(timeout=60)
        reply = kernel.execute_interactive(cell, timeout=120, output_hook=shown.append)
    assert reply["content"]["status"] == "ok", reply["content"]
    displays = [message["content"]["data"] for message in shown if "data" in message["content"]]
    assert '<progress value="200" max="200">' in displays[-2]["text/html"]
    assert "image/png" in displays[-1]


def test_the_url_in_the_environment_is_used(rig, monkeypatch):
    rig.resize(3)
    monkeypatch.setenv("CODEDINV_URL", rig.url)
    np.testing.assert_allclose(codedinv.solve(2 * np.eye(2), [1, 3]), [0.5, 1.5])
    assert rig.redis.zcard("codedinv:matrices") == 2
