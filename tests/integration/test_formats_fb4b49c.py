"""Work that commit fb4b49c left half done is finished, and none of it is done again.

That commit wrote ``releases/fb4b49c.tar.xz``. Never regenerate it. The archive has a folder for
each case, with its matrix. A case on a cluster also has ``job.json``: the job's ID, and the
commands that rebuild its keys, with the last argument in hexadecimal. The ``command`` cases are
what a killed ``codedinv inv`` left beside its output, with lifetimes of a century.
"""

import json
import os
import re
import tarfile
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import codedinv
from codedinv_tasks.solvers import engine
from codedinv_tasks.solvers.interface import Problem, UnitColumns
from codedinv_tasks.store import jobs
from codedinv_tasks.worker.stored_sparse_factors import StoredFactors
from operations.programs import invoke
from rig import Rig


@pytest.fixture
def matrix(case, tmp_path, monkeypatch):
    """Unpack a case, which is then no longer where it was written, and go into its folder."""
    with tarfile.open(Path(__file__).with_name("releases") / "fb4b49c.tar.xz") as archive:
        members = [member for member in archive if member.name.split("/")[0] == case]
        archive.extractall(tmp_path, members, filter="data")
    monkeypatch.chdir(tmp_path / case)
    for path in Path().rglob("*"):
        path.touch()  # A piece's lifetime runs from its last change.
    return np.load("a.npy") if Path("a.npy").exists() else sparse.load_npz("a.npz")


def restore(rig):
    """Put the case's keys into Redis, and return its job's ID."""
    stored = json.loads(Path("job.json").read_text())
    for *command, value in stored["redis"]:
        rig.redis.execute_command(*command, bytes.fromhex(value))
    return stored["job"]


def logs(rig):
    keys = rig.redis.scan_iter("codedinv:matrix:*:factors:*", _type="list")
    return {key: rig.redis.lrange(key, 0, -1) for key in keys}


def assert_right(matrix, result):
    expected = np.linalg.pinv(matrix.toarray() if sparse.issparse(matrix) else matrix)
    np.testing.assert_allclose(result, expected, rtol=0, atol=1e-9 * np.abs(expected).max())


def assert_log_is_continued(rig, client, matrix):
    job = restore(rig)
    ((key, before),) = logs(rig).items()
    assert_right(matrix, client.job(job).result(timeout=60))
    after = logs(rig)[key]
    assert after[: len(before)] == before
    assert len(after) > len(before) > 1


@pytest.mark.parametrize("case", ["lu", "cholesky", "gram", "tsqr"])
def test_a_log_of_factors_is_continued(rig, client, matrix):
    rig.resize(3)
    assert_log_is_continued(rig, client, matrix)


@pytest.mark.parametrize("case", ["folder"])
def test_a_data_folder_is_continued(matrix):
    url = Path("data").absolute().as_uri()
    with (
        Rig(1, {"CODEDINV_DATA_URL": url}) as rig,
        codedinv.Client(rig.url, data_url=url) as client,
    ):
        assert_log_is_continued(rig, client, matrix)


@pytest.mark.parametrize(
    "case", ["sparse-cholesky", "sparse-indefinite", "sparse-lu", "sparse-complex"]
)
def test_sparse_factors_serve_without_factorising(rig, client, matrix, monkeypatch):
    rig.resize(3)
    job = restore(rig)
    spec, _ = jobs.load(rig.store, job)
    exported = StoredFactors(rig.store, spec).fetch(2**30)
    assert exported
    with monkeypatch.context() as patched:
        patched.setattr(engine.auto, "attempts", lambda *_: iter(()))
        prepared = engine.prepare(Problem(matrix, spec.work.settings, 1, 1, 2**30), exported)
        identity = UnitColumns(matrix.shape[0], np.arange(matrix.shape[0]))
        assert_right(matrix, prepared.solve(identity, lambda: None).values)
        sign, logarithm = prepared.slogdet(lambda: None).values[:, 0]
    np.testing.assert_allclose((sign, logarithm), np.linalg.slogdet(matrix.toarray()))
    assert_right(matrix, client.job(job).result(timeout=60))


@pytest.mark.parametrize(
    ("case", "flags", "kept"),
    [
        ("command", "a.npy --workers 1", "2 of 4 steps"),
        ("command-in-process", "a.npz --workers 0 --solver cg", r": [1-9]\d* of 400 columns"),
    ],
)
def test_a_killed_command_goes_on(matrix, flags, kept):
    said = invoke("inv", "-o", "x.npy", *flags.split()).output
    assert re.search(f"Going on .*{kept}", said), said
    assert_right(matrix, np.load("x.npy"))
    assert len(os.listdir()) == 2
