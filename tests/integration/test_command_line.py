"""The commands that compute, from file to file."""

import io
import json
import os
import pty
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import sparse

from codedinv.cli import main
from codedinv.run.clock import Clock
from rig import assert_inverse, banded, free_port
from shared_data import MATRICES, needs_matrices

A = banded(30)
INVERSE = np.linalg.inv(A.toarray())
TABLE = "sector,farms,mills,=shops\nfarms,4,1,0\nmills,2,5,1\n=shops,0,1,3\n"


@pytest.fixture
def run(rig, tmp_path, monkeypatch):
    rig.resize(3)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CODEDINV_URL", rig.url)
    np.save("a.npy", A.toarray())
    sparse.save_npz("a.npz", A)
    scipy.io.mmwrite("a.mtx", A)
    (tmp_path / "table.csv").write_text(TABLE)

    def invoke(*words, code=0):
        result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return invoke


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mtx"])
def test_a_file_is_inverted_and_reported(run, rig, tmp_path, name):
    result = run("inv", name, "-o", "x.npy", "--report", "r.json", "--timeline", "t.png")
    assert_inverse(A, np.load("x.npy"))
    assert result.stdout == ""
    assert f"Read {name}: 30" in result.stderr
    assert "\x1b" not in result.stderr, "no progress bar in a pipe"
    report = json.loads((tmp_path / "r.json").read_text())
    assert (report["format"], report["stragglers"], len(report["workers"])) == (1, 1, 3)
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")
    rig.await_no_jobs()


def test_every_operation(run):
    def printed(*words):
        return np.loadtxt(io.StringIO(run(*words).stdout), delimiter=",")

    b = np.arange(30.0)
    np.save("b.npy", b)
    assert_allclose(printed("pinv", "a.mtx", "--rows", "4,1"), INVERSE[[4, 1]], atol=1e-14)
    assert_allclose(
        printed("inv", "a.mtx", "--columns=-1", "--workers", 0), INVERSE[:, -1], 0, 1e-14
    )
    assert_allclose(printed("solve", "a.mtx", "b.npy", "--scheme", "paper"), INVERSE @ b)
    assert_allclose(printed("lstsq", "a.mtx", "b.npy", "--solver", "lsmr"), INVERSE @ b, 0, 1e-8)
    assert_allclose(printed("diagonal", "a.mtx"), np.diag(INVERSE))
    assert_allclose(printed("diagonal", "a.mtx", "--pinv", "-s", 2), np.diag(INVERSE))


def test_labels_go_through(run):
    run("inv", "table.csv", "--columns", "=shops, farms", "-o", "x.xlsx")
    given = pd.read_csv("table.csv", index_col=0)
    expected = pd.DataFrame(np.linalg.inv(given), given.columns, given.index)[["=shops", "farms"]]
    pd.testing.assert_frame_equal(pd.read_excel("x.xlsx", index_col=0), expected, check_names=False)
    assert "holds no labels" in run("inv", "table.csv", "-o", "x.npy").stderr


def test_a_column_that_names_the_rows_of_both_files_is_not_taken_for_values(run, tmp_path):
    for name, text in {
        "bus.csv": ",1,2,3\n1,2,0,0\n2,0,4,0\n3,0,0,8\n",
        "p.csv": "bus,p\n3,3.5\n1,1.5\n2,2.5\n",
        "x.csv": "bus,x\n2,1.25\n3,1.75\n1,0.75\n",
    }.items():
        (tmp_path / name).write_text(text)

    def printed(*words):
        return pd.read_csv(io.StringIO(run(*words).stdout), index_col=0)["p"]

    assert "--b-label-columns 1 for labels" in run("solve", "bus.csv", "p.csv", code=2).stderr
    assert_allclose(
        printed("solve", "bus.csv", "p.csv", "--b-label-columns", 1), [0.75, 0.625, 0.4375]
    )
    run("solve", "bus.csv", "p.csv", "--b-label-columns", 0)
    assert "--label-columns 1 for labels" in run("lstsq", "x.csv", "p.csv", code=2).stderr
    both = "--label-columns", 1, "--b-label-columns", 1
    assert_allclose(printed("lstsq", "x.csv", "p.csv", *both), [2])


def test_standard_output_is_utf8_in_any_locale(tmp_path):
    (tmp_path / "t.csv").write_text(",Café\nŁódź,2\n", encoding="utf-8")
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    for words, expected in ((["t.csv", "--workers", "0"], "Łódź"), (["--help"], "ε")):
        command = [sys.executable, "-m", "codedinv", "inv", *words]
        assert expected in subprocess.check_output(command, cwd=tmp_path, env=environment).decode()


@needs_matrices
def test_the_published_leontief_inverse_from_its_file(run):
    run("inv", MATRICES / "uk2019_I_minus_A.csv", "-o", "x.csv")
    published = MATRICES / "reference" / "uk2019_leontief_inverse_published.csv"
    found, expected = (pd.read_csv(path, index_col=0) for path in ("x.csv", published))
    pd.testing.assert_frame_equal(found, expected, rtol=0, atol=1e-12, check_names=False)


def test_exit_codes(run, rig, monkeypatch):
    np.save("singular.npy", np.ones((3, 3)))
    assert "missing.mtx" in run("inv", "missing.mtx", code=2).stderr
    assert "Read" not in run("inv", "a.mtx", "-o", "no/folder/x.csv", code=2).stderr
    assert "Cannot write" in run("inv", "a.mtx", "--report", "no/folder/r.json", code=2).stderr
    assert "no label 'mines'" in run("inv", "table.csv", "--rows", "mines", code=2).stderr
    assert "different files" in run("inv", "a.npy", "--report", "a.npy", code=2).stderr
    assert "no job" in run("resume", "0" * 12, code=2).stderr
    assert "singular" in run("inv", "singular.npy", code=3).stderr
    run("inv", "a.mtx", "--solver", "sd", "--max-iterations", 1, code=3)
    run("inv", "a.mtx", "--url", f"redis://127.0.0.1:{free_port()}", code=4)
    rig.order(hold_from=0)
    check = Clock.check  # The deadline must not pass before there is a job to resume.
    monkeypatch.setattr(
        Clock, "check", lambda self, grace=0: rig.solved() and not grace and check(self)
    )
    slow = run("inv", "a.mtx", "--solver", "paced", "--timeout", 0.5, code=4)
    rig.order()
    run("resume", slow.stderr.split("codedinv resume ")[1][:12], "-o", "x.npy")
    assert_inverse(A, np.load("x.npy"))


def test_a_reader_that_has_had_enough_is_no_error(run, rig, tmp_path):
    sparse.save_npz("b.npz", banded(240))
    command = [sys.executable, "-m", "codedinv", "inv", "b.npz", "--report", "r.json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
    assert process.returncode == 0
    assert (tmp_path / "r.json").exists()
    rig.await_no_jobs()


def test_a_terminal_gets_a_bar_that_names_who_lags(run, rig):
    sparse.save_npz("b.npz", banded(240))
    frozen, _ = rig.resize(2)
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "codedinv", "inv", "b.npz", "--solver", "paced", "-o", "x.npy"]
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "120"}
    # The other worker goes on to each of these columns, and waits there for the screen.
    stages = {60: r" [1-9]\d/240 columns", 200: f"left · lagging: {frozen}@", 240: "Done in"}
    rig.order(hold_from=0)
    with subprocess.Popen(command, stderr=theirs, env=environment) as process:
        os.close(theirs)
        screen = b""
        for column, awaited in stages.items():
            rig.order({frozen: {"hold_from": 0}}, pace=0.005, hold_from=column)
            while not re.search(awaited.encode(), screen):
                screen += os.read(ours, 65536)
    os.close(ours)
    assert process.returncode == 0
    assert b"240/240 columns" in screen


def test_the_demo_freezes_a_worker_and_checks_the_result():
    result = CliRunner().invoke(main, ["demo", "--side", "12"], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    assert "Froze worker-1@" in result.stdout
    assert float(result.stdout.split("‖I‖ = ")[1]) < 1e-12
