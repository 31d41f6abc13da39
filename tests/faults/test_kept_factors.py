"""Kept factors stay in the store, and outlive the workers that made them."""

import numpy as np
import pytest

from codedinv.run import distributed_planning
from codedinv_tasks.store import matrices
from model_matrices import poisson
from rig import wait_until


def pieces(rig, digest):
    """Return the values that hold a matrix and its factors."""
    names = rig.redis.keys(f"*{digest}*")
    return {name: rig.redis.get(name) for name in names if rig.redis.type(name) == b"string"}


@pytest.mark.parametrize("dense", [False, True])
def test_nothing_is_sent_again_after_other_jobs_and_the_loss_of_all_workers(
    rig, client, monkeypatch, dense
):
    monkeypatch.setattr(distributed_planning, "_LEAST_FLOPS", 0)
    rig.resize(2)
    matrix = poisson(17, 2).toarray() + 0.01 if dense else poisson(50, 2)
    vector = np.arange(matrix.shape[0])
    with client.factor(matrix) as factors:
        header = factors._kept.stored[0].header
        wait_until(rig.idle)
        before = pieces(rig, header.digest)
        assert len(before) > len(header.checksums)
        matrices.evict(client._store, spare=0)
        assert pieces(rig, header.digest) == before

        for name in list(rig.workers):
            rig.kill(name)
        rig.resize(1)
        sent, put = [], client._store.data.put
        monkeypatch.setattr(
            client._store.data, "put", lambda name, *rest: sent.append(name) or put(name, *rest)
        )
        np.testing.assert_allclose(matrix @ factors.solve(vector), vector, atol=1e-7)
        assert sent
        assert not [name for name in sent if header.digest in name]
        assert pieces(rig, header.digest) == before

        # If the store does lose them, they are made again from this process's copy of A.
        wait_until(rig.idle)
        rig.redis.delete(*rig.redis.keys(f"*{header.digest}*"))
        np.testing.assert_allclose(matrix @ factors.solve(-vector), -vector, atol=1e-7)
    wait_until(rig.idle)
    matrices.evict(client._store, spare=0)
    assert not pieces(rig, header.digest)
