"""What cannot be done gets a quick error that names the cause."""

import numpy as np
import pytest
from scipy import sparse

import codedinv
from codedinv import InputError
from rig import banded, free_port

I3 = np.eye(3)
REPEATED = np.random.default_rng(0).normal(size=(8, 8))
REPEATED[5] = REPEATED[2]


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0], [np.nan, 1]], r"NaN at \[1, 0\]"),
        (np.asfortranarray([[1, -np.inf], [0, 1]]), r"inf at \[0, 1\]"),
        (sparse.csr_array([[1, np.nan], [0, 1]]), r"NaN at \[0, 1\]"),
        ([[1, complex(0, np.inf)], [0, 1]], "inf"),
        (np.ones(3), "two dimensions"),
        (np.ones((2, 2, 2)), "two dimensions"),
        (3.0, "two dimensions"),
        ([["1", "2"], ["3", "4"]], "not numeric"),
        ([[1, None], [0, 1]], "not numeric"),
        ("matrix.csv", "not numeric: it is str"),
        ([[1, 2], [3]], "equal length"),
        (np.ma.masked_equal(I3, 0), "masked"),
        (list(np.ma.masked_equal(I3, 0)), "masked"),
        (np.ones((2, 3)), "2×3.*square.*pinv"),
        (sparse.eye_array(10**6), "8.0 TB.*out=.*columns=.*inv_diagonal"),
    ],
)
def test_bad_matrices(matrix, message):
    with pytest.raises(InputError, match=message):
        codedinv.inv(matrix)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"straglers": 1}, "Did you mean 'stragglers'"),
        ({"stragglers": -1}, "stragglers is -1"),
        ({"stragglers": 1.5}, "whole number"),
        ({"stragglers": 3}, "stragglers"),
        ({"scheme": "other"}, "Unknown scheme"),
        ({"solver": "drect"}, "Did you mean 'direct'"),
        ({"solver": len}, "Give its name"),
        ({"tol": 0}, "tol is 0"),
        ({"tol": np.nan}, "tol is nan"),
        ({"stop": "never"}, "Unknown stop"),
        ({"stop": "gradient"}, "solver='sd'"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"scale": "2"}, "scale"),
        ({"rtol": 1e-3}, "rank cutoff"),
        ({"timeout": -1}, "timeout"),
        ({"timeout": 10**400}, "timeout"),
        ({"out": "\udcff.npy"}, r"\.npy"),
        ({"out": "a\0.npy"}, r"\.npy"),
        ({"out": "x" * 300 + ".npy"}, "Cannot write"),
        ({"out": "x.csv"}, r"\.npy"),
        ({"out": "no/such/folder/x.npy"}, "Cannot write"),
        ({"columns": [3]}, "3 columns"),
        ({"columns": [0.5]}, "whole numbers"),
        ({"rows": {0, 1}}, "order"),
        ({"rows": [True]}, "mask"),
    ],
)
def test_bad_options(api, options, message):
    with pytest.raises(InputError, match=message):
        api.inv(I3, **options)


def test_bad_right_hand_sides_and_operations(client):
    with pytest.raises(InputError, match="A has 3 rows and B has 2"):
        client.solve(I3, np.ones(2))
    with pytest.raises(InputError, match="B has NaN"):
        client.lstsq(I3, [1, np.nan, 3])
    with pytest.raises(InputError, match="takes A and B"):
        client.submit("solve", I3)
    with pytest.raises(InputError, match="Unknown operation"):
        client.submit("det", I3)
    with pytest.raises(InputError, match="not a job ID"):
        client.job("*")
    client.close()
    with pytest.raises(codedinv.ClusterError, match="closed"):
        client.inv(I3)


@pytest.mark.parametrize("solver", ["auto", "direct", "sd", "cg", "lsmr"])
@pytest.mark.parametrize("storage", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("matrix", [7 * np.eye(7) - 1, REPEATED.T @ REPEATED, np.zeros((1, 1))])
def test_singular_matrices(api, matrix, storage, solver):
    with pytest.raises(codedinv.SingularMatrixError, match="pinv"):
        api.inv(storage(matrix), solver=solver)


def test_the_iteration_cap(api, tmp_path):
    with pytest.raises(codedinv.NotConvergedError, match="max_iterations"):
        api.inv(banded(50), solver="sd", max_iterations=2, out=tmp_path / "x.npy")
    assert list(tmp_path.iterdir()) == []


def test_an_unreachable_redis():
    with pytest.raises(codedinv.ClusterError, match=r"Cannot reach Redis at redis://127\.0\.0\.1"):
        codedinv.Client(f"redis://127.0.0.1:{free_port()}")


def test_the_errors_are_also_the_usual_ones():
    assert issubclass(InputError, ValueError)
    assert issubclass(codedinv.SingularMatrixError, np.linalg.LinAlgError)
    assert issubclass(codedinv.NotConvergedError, np.linalg.LinAlgError)
    assert issubclass(codedinv.JobTimeout, TimeoutError)
