"""Jobs that an earlier release stored can be resumed. Never regenerate a format's file.

``format_1.json`` has two jobs on one matrix, each with two of its three columns done. It lists the
commands that rebuild their keys, with the last argument in hexadecimal.
"""

import json
from pathlib import Path

import msgpack
import numpy as np
import pandas as pd
import pytest

import codedinv

STORED = json.loads(Path(__file__).with_name("format_1.json").read_text())
EXPECTED = pd.DataFrame(np.linalg.inv([[4, 1, 0], [2, 5, 1], [0, 1, 3]]), list("xyz"), list("abc"))


@pytest.fixture(autouse=True)
def _stored_jobs(rig, tmp_path, monkeypatch):
    rig.resize(3)
    for *command, value in STORED["redis"]:
        rig.redis.execute_command(*command, bytes.fromhex(value))
    monkeypatch.chdir(tmp_path)
    Path(f"x.npy.{STORED['streamed']}.partial").write_bytes(bytes.fromhex(STORED["partial file"]))


@pytest.mark.parametrize("kind", ["in memory", "streamed"])
def test_a_job_of_format_1_is_resumed(client, kind):
    job = client.job(STORED[kind])
    pd.testing.assert_frame_equal(job.result(timeout=60), EXPECTED)
    assert sum(w.columns for w in job.report.workers if not w.name.endswith("@old")) == 1
    assert Path("x.npy").exists() == (kind == "streamed")


def test_a_job_of_a_later_format_is_refused_and_left_alone(rig, client):
    key = f"codedinv:job:{STORED['in memory']}"
    rig.redis.hset(key, "spec", msgpack.packb({"format": 99}))
    with pytest.raises(codedinv.ClusterError, match="format 99"):
        client.job(STORED["in memory"])
    assert rig.redis.hlen(f"{key}:receipts") == 2
