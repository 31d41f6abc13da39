"""Where a job runs when the user names no cluster."""

import numpy as np
import pytest
from scipy import sparse

import codedinv
from codedinv import _default
from codedinv.request import estimates
from codedinv.request.request import make_request
from codedinv_tasks import _machine
from operations.programs import invoke
from rig import banded


class Started(Exception):
    pass


@pytest.fixture
def _no_cluster(monkeypatch):
    def start(*_, **__):
        raise Started

    monkeypatch.setattr(codedinv.LocalCluster, "_launch", start)
    monkeypatch.setattr(_default, "_clusters", {})


@pytest.mark.usefixtures("_no_cluster")
def test_a_small_job_starts_no_cluster(tmp_path):
    assert codedinv.inv([[2.0]]).tolist() == [[0.5]]
    assert codedinv.solve([[2.0]], [1.0], solver="cg", timeout=60).tolist() == [0.5]
    np.save(tmp_path / "a.npy", [[4.0]])
    assert invoke("inv", str(tmp_path / "a.npy"), "-o", str(tmp_path / "x.npy")).exit_code == 0
    assert np.load(tmp_path / "x.npy").tolist() == [[0.25]]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.npy", "x.npy"]


@pytest.mark.usefixtures("_no_cluster")
@pytest.mark.parametrize(
    "option", [{"workers": 1}, {"stragglers": 0}, {"scheme": "paper"}, {"solver": "paced"}]
)
def test_a_cluster_option_or_an_outside_solver_gets_a_cluster(option):
    with pytest.raises(Started):
        codedinv.inv([[2.0]], **option)


@pytest.mark.parametrize(
    ("operation", "order", "options", "place"),
    [
        ("inv", 6000, {}, "process"),
        ("slogdet", 6000, {}, "process"),
        ("inv", 6000, {"stragglers": 1}, "local"),
        ("inv", 6000, {"solver": "cg"}, "local"),
        ("pinv", 6000, {}, "local"),
        ("slogdet", 9000, {}, "local"),
    ],
)
def test_a_short_dense_job_runs_in_process(operation, order, options, place, monkeypatch):
    monkeypatch.setattr(_machine, "cores", lambda: 2)
    request = make_request(operation, np.broadcast_to(np.int8(1), (order, order)), None, options)
    monkeypatch.setattr(_machine, "free_memory", lambda: 10**10)
    assert _default.choose_place(request, None, None, None) == place
    monkeypatch.setattr(_machine, "free_memory", lambda: 10**9)
    assert _default.choose_place(request, None, None, None) == "local"


@pytest.mark.parametrize("definite", [False, True])
def test_an_inverse_in_process_takes_the_place_of_its_factors(definite, tmp_path):
    matrix = np.random.default_rng(0).normal(size=(700, 700))
    matrix = matrix @ matrix.T + np.eye(700) if definite else matrix
    inverse = codedinv.inv(matrix)
    np.testing.assert_allclose(matrix @ inverse, np.eye(700), atol=1e-9)
    assert (inverse == inverse.T).all() == definite
    assert (codedinv.inv(matrix, out=tmp_path / "x.npy") == inverse).all()


def scattered(order):
    rng = np.random.default_rng(0)
    return sparse.random_array((order, order), density=6 / order, rng=rng) + banded(order)


@pytest.mark.parametrize(
    ("operation", "matrix", "options", "quick"),
    [
        ("inv", lambda: np.ones((500, 500)), {}, True),
        ("inv", lambda: np.ones((3000, 3000), np.int8), {}, False),
        ("pinv", lambda: np.ones((5000, 100)), {}, True),
        ("pinv", lambda: np.ones((2000, 2000), np.int8), {}, False),
        ("inv", lambda: np.ones((500, 500)), {"solver": "sd"}, False),
        ("inv", lambda: banded(30_000), {"columns": [0]}, True),
        ("inv", lambda: scattered(30_000), {"columns": [0]}, False),
        ("inv", lambda: banded(12_000), {}, False),
    ],
)
def test_what_counts_as_small(operation, matrix, options, quick):
    assert estimates.ends_within(make_request(operation, matrix(), None, options), 1.0) is quick
