"""A worker's memory limit, from the setting to the error."""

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
        assert replace(unlimited, free_memory=None).memory_budget(2) is None

        with pytest.raises(codedinv.ClusterError, match=r"needs 3 MB .* may use 2 MB.*--memory"):
            client.inv(np.eye(500, dtype=np.float32) + 1, scheme="paper")
        assert client.inv([[2.0]]).tolist() == [[0.5]]
