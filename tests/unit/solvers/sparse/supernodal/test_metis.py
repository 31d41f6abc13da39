import sys

import numpy as np
import psutil
import pytest
from scipy import sparse

from codedinv_tasks.solvers.sparse.supernodal import ordering

pymetis = pytest.importorskip("pymetis")


def grid(side):
    line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    return sparse.kronsum(line, line).tocsc()


def test_the_order_is_that_of_pymetis():
    graph = grid(40)
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    expected = pymetis.nested_dissection(adjacency, options=pymetis.Options(niter=1))[0]
    np.testing.assert_array_equal(ordering.nested_dissection(graph), expected)


def test_a_checkpoint_ends_metis():
    def checkpoint():
        raise TimeoutError

    before = psutil.Process().children()
    with pytest.raises(TimeoutError):
        ordering.nested_dissection(grid(600), checkpoint)
    assert set(psutil.Process().children()) <= set(before)


@pytest.mark.parametrize("program", ["/bin/false", "/no/such/python"])
@pytest.mark.parametrize("side", [3, 200])
def test_there_is_no_order_if_metis_cannot_run(monkeypatch, program, side):
    monkeypatch.setattr(sys, "executable", program)
    assert ordering.nested_dissection(grid(side)) is None
