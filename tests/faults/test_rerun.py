"""A command that is killed goes on from what is on disk when it is run again."""

import errno
import fcntl
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import psutil
import pytest
import redis
from scipy import sparse

from codedinv.cli import rerun
from codedinv.local import private_folders
from codedinv.local.resume_folder import ResumeFolder
from codedinv.result.file_sink import FileSink, OutputError
from codedinv_tasks.store.matrices import Upload
from operations.programs import CODEDINV, environment, invoke
from rig import all_gone, assert_inverse, banded, wait_until

A = banded(240)
COMMAND = ("inv", "a.npz", "-o", "x.npy", "--solver", "paced")
DIES_AT_THE_END = """\
import os, time
from codedinv.cli import main
from codedinv.result.file_sink import FileSink

def die_after_the_next_snapshot(*_):
    while not os.path.exists("x.npy.resume/codedinv.rdb"):
        time.sleep(0.01)
    for _ in range(2):  # The first may have begun earlier.
        last = os.stat("x.npy.resume/codedinv.rdb").st_mtime_ns
        while os.stat("x.npy.resume/codedinv.rdb").st_mtime_ns == last:
            time.sleep(0.01)
    os.kill(os.getpid(), 9)

FileSink.finish = die_after_the_next_snapshot
main()
"""


@pytest.fixture(autouse=True)
def _folders(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    sparse.save_npz("a.npz", A)


def start(*arguments, **orders):
    above = Path.cwd().parent
    (above / "orders.json").write_text(json.dumps({"*": orders}))
    (above / "solved.log").write_text("")
    settings = environment(RIG_FOLDER=str(above), RIG_WORKER="local")
    return subprocess.Popen(
        [*CODEDINV, *arguments], env=settings, stderr=subprocess.PIPE, text=True
    )


def run(*arguments):
    with start(*arguments) as process:
        said = process.communicate(timeout=120)[1]
    assert process.returncode == 0, said
    return said


def interrupt(process, number=signal.SIGKILL):
    started = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(number)
    said = process.communicate(timeout=60)[1]
    wait_until(lambda: all_gone(started))
    return said


def has_saved(process):
    """Say whether the command's own server, if it has one, has taken the snapshot asked of it."""
    for child in psutil.Process(process.pid).children():
        if child.cmdline()[-1] == "worker-0":
            with redis.Redis(unix_socket_path=f"{child.cwd()}/redis.sock") as server:
                saves = server.info("commandstats").get("cmdstat_save")
            return saves and saves["calls"] > saves["failed_calls"]
    return True


def run_half(*arguments, number=signal.SIGKILL):
    """End the command once the first 100 columns are in its partial file."""
    earlier = set(Path().glob("*.partial"))
    with start(*arguments, **{"hang at": 120}) as process:
        try:
            (partial,) = wait_until(lambda: set(Path().glob("*.partial")) - earlier)
            # The file is empty when it appears, and holds zeros where no column has come.
            start_of = [128 + 8 * 240 * column for column in (110, 111)]
            wait_until(lambda: any(partial.read_bytes()[slice(*start_of)]))
            wait_until(lambda: has_saved(process))
        finally:
            said = interrupt(process, number)
    return said


def solved():
    lines = Path("../solved.log").read_text().splitlines()
    return [column for line in lines for column in json.loads(line)[1]]


@pytest.mark.parametrize(
    ("workers", "number"), [("0", signal.SIGKILL), ("1", signal.SIGKILL), ("1", signal.SIGTERM)]
)
def test_the_same_command_goes_on(workers, number):
    run_half(*COMMAND, "--workers", workers, number=number)
    said = run(*COMMAND, "--workers", workers)
    assert int(re.search(r"same input and options: (\d+) of 240 columns", said)[1]) >= 100
    assert min(solved()) >= 100
    assert_inverse(A, np.load("x.npy"))
    assert sorted(os.listdir()) == ["a.npz", "x.npy"]


@pytest.mark.parametrize(
    ("workers", "change"), [("0", "entry"), ("0", "option"), ("1", "entry"), ("1", "snapshot")]
)
def test_after_a_change_it_starts_afresh_and_says_so(workers, change):
    run_half(*COMMAND, "--workers", workers)
    matrix = A.copy()
    if change == "entry":
        matrix[0, 0] += 1
        sparse.save_npz("a.npz", matrix)
    if change == "snapshot":
        Path("x.npy.resume/codedinv.rdb").write_bytes(b"REDIS0011 damaged")
    options = ("--tol", "1e-11") if change == "option" else ()
    assert "Starting afresh" in run(*COMMAND, "--workers", workers, *options)
    assert_inverse(matrix, np.load("x.npy"))
    assert sorted(os.listdir()) == ["a.npz", "x.npy"]


@pytest.mark.parametrize("workers", ["0", "1"])
def test_ctrl_c_keeps_the_work_and_says_how_to_go_on_or_give_up(workers):
    said = run_half(*COMMAND, "--workers", workers, number=signal.SIGINT)
    assert re.search(r"(?s)kept: 1\d\d of 240 columns .* To go on, run .*Interrupted", said)
    shutil.copytree(".", "../copy")
    subprocess.run(re.search("To give up: (.*)", said)[1], shell=True, check=True, cwd="../copy")
    assert os.listdir("../copy") == ["a.npz"]
    run(*COMMAND, "--workers", workers)
    assert min(solved()) >= 100
    assert_inverse(A, np.load("x.npy"))


@pytest.mark.parametrize("where", ["moved", "elsewhere"])
def test_on_a_cluster_ctrl_c_pauses_the_job_and_cancel_discards_it(rig, where, monkeypatch):
    rig.resize(1)
    rig.order(hold_from=120)
    command = (*COMMAND, "--url", rig.url)
    for _ in ("the command", "its resume"):
        rig.forget_solved()
        with start(*command) as process:
            wait_until(lambda: 120 in rig.solved())
            said = interrupt(process, signal.SIGINT)
        job = re.search(r"kept for 60 minutes.*give up: codedinv cancel (\w+)", said)[1]
        assert rig.redis.hget(f"codedinv:job:{job}", "status") == b"paused"
        assert sorted(os.listdir()) == ["a.npz", f"x.npy.{job}.partial"]
        command = ("resume", job, "--url", rig.url)
    assert min(rig.solved()) >= 100
    folder = Path.cwd()
    if where == "moved":
        folder = folder.rename(folder.with_name("moved"))
    else:
        monkeypatch.chdir("..")
    invoke("cancel", job, "--url", rig.url)
    assert os.listdir(folder) == ["a.npz"]


def test_ctrl_c_keeps_a_job_that_began_during_its_upload(rig, monkeypatch):
    rig.resize(2)
    monkeypatch.setattr("codedinv.run.distributed_planning._LEAST_FLOPS", 0)
    np.save("a.npy", matrix := np.random.default_rng(20).normal(size=(320, 320)))
    command = ("inv", "a.npy", "-o", "x.npy", "--url", rig.url)
    with monkeypatch.context() as patched:
        patched.setattr(Upload, "write", Mock(side_effect=KeyboardInterrupt))
        assert "Unfinished work is kept" in invoke(*command).output
    assert "Going on" in invoke(*command).output
    assert_inverse(matrix, np.load("x.npy"))


@pytest.mark.parametrize(
    ("word", "name"), [("-server", "The Redis server"), ("worker-0", "Every worker")]
)
def test_when_its_own_server_or_workers_die_it_says_so_at_once(word, name):
    with start(*COMMAND, "--workers", "1", hold_from=120) as process:
        wait_until(lambda: 120 in solved())
        children = psutil.Process(process.pid).children()
        (victim,) = [child for child in children if word in " ".join(child.cmdline())]
        victim.kill()
        said = process.communicate(timeout=50)[1]  # It would wait 60 s on any other cluster.
    assert process.returncode == 4
    assert re.search(rf"(?s)work is kept.*{name} that codedinv started .*signal 9", said)
    assert "codedinv resume" not in said
    assert "URL" not in said


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_without_locks_it_goes_on_all_the_same(code, monkeypatch):
    run_half(*COMMAND, "--workers", "0")
    monkeypatch.setattr(fcntl, "flock", Mock(side_effect=OSError(code, os.strerror(code))))
    monkeypatch.setenv("RIG_WORKER", "local")
    monkeypatch.setattr("paced_solver.FOLDER", Path(".."))
    Path("../orders.json").write_text("{}")
    first = ResumeFolder(Path("x.npy").absolute())
    assert "Another process is writing" in invoke(*COMMAND, "--workers", "0").output
    first.close(finished=False)
    assert re.search(r"Going on .* 1\d\d of 240", invoke(*COMMAND, "--workers", "0").output)
    assert_inverse(A, np.load("x.npy"))
    assert sorted(os.listdir()) == ["a.npz", "x.npy"]


def test_on_a_tight_disk_it_warns_and_does_not_claim_to_keep_the_factors(monkeypatch):
    monkeypatch.setenv("CODEDINV_MEMORY", "8M")  # too little for a worker to factorise alone
    np.save("a.npy", np.random.default_rng(0).normal(size=(1200, 1200)))
    usual = private_folders.free_bytes
    monkeypatch.setattr(
        private_folders, "free_bytes", lambda p: 20_000_000 if p.suffix == ".resume" else usual(p)
    )
    monkeypatch.setattr(FileSink, "finish", Mock(side_effect=OutputError("The disk is full.")))
    said = invoke("inv", "a.npy", "-o", "x.npy", "--workers", "1").output
    assert re.search("Warning: .* takes 40.3 MB, and .* has 20 MB free.* factorise again", said)
    assert "kept: 1,200 of 1,200 columns are on disk. " in said


def test_on_a_cluster_it_goes_on_too_but_not_with_other_options(rig):
    rig.resize(1)
    rig.order(hold_from=120)
    command = (*COMMAND, "--url", rig.url)
    with start(*command) as process:
        wait_until(lambda: 120 in rig.solved())
        interrupt(process)
    rig.order()
    rig.forget_solved()
    assert "Starting afresh" in invoke(*command, "--tol", "1e-11").output
    rig.forget_solved()
    assert "Going on" in invoke(*command).output
    assert not set(range(100)) & set(rig.solved())
    assert_inverse(A, np.load("x.npy"))
    assert sorted(os.listdir()) == ["a.npz", "x.npy"]


def test_a_snapshot_that_began_earlier_does_not_stand_in_for_ours(rig, client):
    def refusals():
        return rig.redis.info("commandstats").get("cmdstat_save", {}).get("failed_calls")

    before = refusals()
    rig.redis.set("filler-early", 1)
    rig.redis.config_set("rdb-key-save-delay", 60_000_000)
    rig.redis.bgsave()
    rig.redis.config_set("rdb-key-save-delay", 0)
    rig.redis.set("filler-late", 1)
    (earlier,) = psutil.Process(rig.server.pid).children()
    with ThreadPoolExecutor(1) as thread:
        taken = thread.submit(rerun._take_snapshot, client)
        wait_until(lambda: refusals() != before)
        earlier.send_signal(signal.SIGUSR1)  # This ends it, and counts as no error.
        taken.result()
    rig.restart_server()
    assert rig.redis.exists("filler-late")


def test_a_second_run_at_once_is_refused():
    first = ResumeFolder(Path("x.npy").absolute())
    result = invoke("inv", "a.npz", "-o", "x.npy", "--workers", "1")
    assert (result.exit_code, "Another process is writing" in result.output) == (2, True)
    first.close(finished=False)
    assert os.listdir() == ["a.npz"]


def test_a_folder_of_that_name_with_other_files_is_left_alone():
    Path("x.npy.resume").mkdir(0o700)
    Path("x.npy.resume/notes.txt").write_text("mine")
    result = invoke("inv", "a.npz", "-o", "x.npy", "--workers", "0")
    assert (result.exit_code, "holds other files" in result.output) == (0, True)
    assert os.listdir("x.npy.resume") == ["notes.txt"]


@pytest.mark.parametrize("shape", [(1200, 1200), (8000, 150)])
def test_published_steps_are_not_made_again_even_if_the_folder_has_moved(shape, monkeypatch):
    monkeypatch.setenv("CODEDINV_MEMORY", "8M")  # too little for a worker to factorise alone
    matrix = np.random.default_rng(0).normal(size=shape)
    np.save("a.npy", matrix)
    command = ["inv" if shape[0] == shape[1] else "pinv", "a.npy", "-o", "x.npy", "--workers", "1"]

    def steps():
        return {path.name for path in Path("x.npy.resume/data").glob("*.factors.*.piece")}

    with subprocess.Popen([sys.executable, "-c", DIES_AT_THE_END, *command]) as process:
        assert process.wait(120) == -signal.SIGKILL
    (partial,) = Path().glob("*.partial")
    os.truncate(partial, 128)  # Every panel is lost, so only the factors can be of use.
    before, after = steps(), set()
    os.chdir(Path.cwd().rename("../moved"))
    close = ResumeFolder.close
    monkeypatch.setattr(
        ResumeFolder, "close", lambda *a, **k: after.update(steps()) or close(*a, **k)
    )
    assert re.search(r"Going on .* (\d+) of \1 steps", invoke(*command).output)
    assert after == before != set()
    np.testing.assert_allclose(np.load("x.npy") @ matrix, np.eye(shape[1]), atol=1e-8)
    assert sorted(os.listdir()) == ["a.npy", "a.npz", "x.npy"]
