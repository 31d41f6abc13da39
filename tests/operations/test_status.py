"""`codedinv status` and `codedinv cancel`."""

import json
import re

import pytest

import codedinv
from operations.programs import invoke
from rig import banded, wait_until


def status(rig):
    result = invoke("status", "--url", rig.url, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_an_idle_cluster(rig, monkeypatch):
    names = rig.resize(2)
    wait_until(rig.idle)
    listed = status(rig)
    assert listed["format"] == 1
    assert listed["jobs"] == []
    assert {w["pid"] for w in listed["workers"]} == {rig.workers[name].pid for name in names}
    monkeypatch.setenv("CODEDINV_URL", rig.url)
    text = invoke("status").output
    assert "2 worker(s)" in text
    assert "0 job(s)" in text
    assert all(re.search(rf"{w['name']} +{w['pid']} +1 +idle", text) for w in listed["workers"])


def test_a_job_shows_its_progress_until_it_is_cancelled(rig, client):
    rig.resize(2)
    rig.order(pace=0.02, hold_from=1000)
    job = client.submit("inv", banded(2000), solver="paced")
    wait_until(lambda: status(rig)["jobs"][0]["columns_done"])
    wait_until(lambda: all(worker["busy"] for worker in status(rig)["workers"]))
    [row] = status(rig)["jobs"]
    assert 0 < row.pop("columns_done") < 2000
    assert row.pop("age_seconds") >= 0
    assert {part["name"] for part in row.pop("workers")} == {w.name for w in client.workers()}
    assert (row.pop("seconds_left") or 0) >= 0
    assert row == {
        "id": job.id,
        "operation": "inv",
        "shape": [2000, 2000],
        "scheme": "shared",
        "state": "running",
        "columns": 2000,
        "columns_solving": 0,
        "factorised": None,
        "remark": "",
    }
    text = invoke("status", "--url", rig.url).output
    assert re.search(rf"{job.id} +inv +2000×2000 +running +[\d,]+/2,000 columns", text)

    result = invoke("cancel", job.id, "--url", rig.url)
    assert (result.exit_code, result.output) == (0, f"Cancelled job {job.id}.\n")
    with pytest.raises(codedinv.JobCancelled):
        job.result(timeout=60)
    wait_until(rig.idle)
    assert len(set(rig.solved())) < 2000
    assert "running" not in [row["state"] for row in status(rig)["jobs"]]


@pytest.mark.parametrize(
    ("operation", "count", "unit"), [("inv_entries", 13, "entries"), ("slogdet", 1, "determinants")]
)
def test_a_count_says_what_it_counts(rig, client, operation, count, unit):
    rig.resize(2)
    with rig.paused():
        job = client.submit(operation, banded(5))
        text, [row] = invoke("status", "--url", rig.url).output, status(rig)["jobs"]
        job.cancel()
    assert f"0/{count} {unit}" in text
    assert "columns" not in text
    assert (row["columns_done"], row["columns"]) == (0, count)


@pytest.mark.parametrize("job_id", ["0123456789ab", "*"])
def test_cancelling_what_is_not_there(rig, job_id):
    result = invoke("cancel", job_id, "--url", rig.url)
    assert result.exit_code == 2
    assert job_id in result.stderr


def test_without_redis(tmp_path):
    result = invoke("status", "--json", "--url", f"unix://:hunter2@{tmp_path}/absent")
    assert (result.exit_code, result.stdout) == (4, "")
    assert "Cannot reach Redis" in result.stderr
    assert "hunter2" not in result.stderr
