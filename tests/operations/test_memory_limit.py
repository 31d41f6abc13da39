"""A worker's memory limit, from the setting to the error."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import codedinv
from codedinv_tasks.store import roster


def test_a_worker_announces_its_limit_and_refuses_an_input_beyond_it():
    with codedinv.LocalCluster(1, memory="2M") as cluster, codedinv.Client(cluster.url) as client:
        (beat,) = roster.read(client._store).workers
        assert beat.memory_budget(3) == 2 * 10**6
        unlimited = replace(beat, memory_limit=None)
        assert unlimited.memory_budget(2) == int(0.4 * beat.free_memory) > 0
        assert replace(unlimited, free_under_ulimit=10**6).memory_budget(2) == 800_000
        assert replace(unlimited, free_memory=None).memory_budget(2) is None

        with pytest.raises(codedinv.ClusterError, match=r"needs 3 MB .* may use 2 MB.*--memory"):
            client.inv(np.eye(500, dtype=np.float32) + 1, scheme="paper")
        assert client.inv([[2.0]]).tolist() == [[0.5]]


UNDER_ULIMIT = """
import resource, numpy, psutil, codedinv
matrix = numpy.random.default_rng(0).random((3000, 3000))
codedinv.inv(matrix[:200, :200], workers=0)
limit = psutil.Process().memory_info().vms + 60 * 10**6
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
try:
    codedinv.inv(matrix, workers=0)
except codedinv.InputError as error:
    print(error)
"""


def test_a_result_beyond_ulimit_v_is_refused_in_our_own_words():
    output = subprocess.check_output([sys.executable, "-c", UNDER_ULIMIT], text=True, timeout=60)
    assert "needs 72 MB" in output
