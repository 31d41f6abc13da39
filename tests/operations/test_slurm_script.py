"""The Slurm script's own logic, with small shell programs in place of Slurm's and ours."""

import hashlib
import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

from operations.programs import require
from rig import wait_until

SCRIPT = Path(__file__).parents[2] / "compose/slurm.sbatch"
STUBS = {
    # As under `sbatch --export=PATH`, a step gets no other variable unless it asks.
    "srun": """
        case "$*" in *--export=ALL*) ;; *) unset CODEDINV_URL ;; esac
        while [[ $1 = --* ]]; do shift; done
        exec "$@"
    """,
    "timeout": "exit 0",
    "codedinv": r"""
        case $1 in
        server) printf 'export CODEDINV_URL=redis://127.0.0.1:1/0\ncodedinv worker\n' ;;
        worker) echo "$CODEDINV_URL" >worker-url ;;
        status) [ -s worker-url ] && echo '"pid"'; exit ;;
        *)  data=${CODEDINV_DATA_URL#file://}
            [ "$2" = typo ] && exit 2
            [ -e "$data/codedinv.matrix.piece" ] && echo "Going on"
            mkdir -p "$data" && touch "$data/codedinv.matrix.piece"
            [ -e hold ] || exit 0 ;;
        esac
        exec sleep 100
    """,
}


@pytest.fixture
def submit(tmp_path):
    require("sha256sum")
    for name, text in STUBS.items():
        (tmp_path / name).write_text(f"#!{require('bash')}\n{text}")
        (tmp_path / name).chmod(0o700)
    (tmp_path / "work").mkdir()
    path = f"{tmp_path}:{os.environ['PATH']}"

    def start(*arguments, folder="work"):
        return subprocess.Popen(
            ["bash", SCRIPT, *arguments],
            cwd=tmp_path / folder,
            env={"PATH": path, "SLURM_JOB_ID": "7", "SLURM_JOB_NUM_NODES": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )

    return start


def test_outside_slurm_it_does_nothing(tmp_path, monkeypatch):
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    ran = subprocess.run([require("bash"), SCRIPT, "inv", "A"], cwd=tmp_path, capture_output=True)
    assert (ran.returncode, ran.stderr[:13]) == (2, b"Usage: sbatch")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("matrix", "code"), [("A", 0), ("typo", 2)])
def test_with_no_work_to_keep_it_says_nothing_and_leaves_nothing(submit, tmp_path, matrix, code):
    job = submit("inv", matrix)
    assert (job.communicate(timeout=60)[0], job.returncode) == ("", code)
    assert os.listdir(tmp_path / "work") == ["worker-url"]
    assert (tmp_path / "work/worker-url").read_text() == "redis://127.0.0.1:1/0\n"


def test_a_cancelled_job_keeps_its_work_for_a_folder_that_has_moved(submit, tmp_path):
    (tmp_path / "work/hold").touch()
    job = submit("inv", "A")
    wait_until(lambda: list(tmp_path.glob("work/*/data/*.piece")))
    os.killpg(job.pid, signal.SIGTERM)
    assert "The work so far is kept" in job.communicate(timeout=60)[0]
    (tmp_path / "work/hold").unlink()
    (tmp_path / "work").rename(tmp_path / "moved")
    assert submit("inv", "A", folder="moved").communicate(timeout=60)[0] == "Going on\n"


def test_the_folder_of_an_earlier_release_is_found(submit, tmp_path):
    name = hashlib.sha256(f"{tmp_path}/work\0inv\0A\0".encode()).hexdigest()[:12]
    data = tmp_path / f"work/codedinv-slurm-{name}/data"
    data.mkdir(parents=True)
    (data / "codedinv.matrix.piece").touch()
    assert submit("inv", "A").communicate(timeout=60)[0] == "Going on\n"


@pytest.mark.parametrize(
    ("answers", "array", "said"),
    [
        (1, {}, "requeue 7\n"),
        (1, {"SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "0"}, "requeue 7_0\n"),
        (0, {}, ""),
    ],
)
def test_only_this_job_is_requeued_and_only_if_its_server_was_once_reached(answers, array, said):
    (function,) = re.findall(r"(?ms)^watch_server\(\) \{.*?^\}", SCRIPT.read_text())
    stubs = f"""
        timeout() {{ ((++probes <= {answers})); }}
        read() {{ ((probes >= 10)) || return 142; }}
        scontrol() {{ echo "$@"; }}
    """
    settings = {"PATH": os.environ["PATH"], "SLURM_JOB_ID": "7", "CODEDINV_URL": "", **array}
    command = [require("bash"), "-c", f"{function}\n{stubs}\nwatch_server"]
    assert subprocess.run(command, env=settings, capture_output=True, text=True).stdout == said
