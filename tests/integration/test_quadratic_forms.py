"""Quadratic forms bᴴ A⁻¹ b, on real workers and in this process."""

import msgpack
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy import sparse

import codedinv
from codedinv import InputError, SingularMatrixError
from codedinv.cli import main
from codedinv.request.request import make_request
from codedinv_tasks.solvers import quadratic_forms
from codedinv_tasks.solvers.sparse import symbolic
from model_matrices import hermitian, poisson
from rig import banded, wait_until

MESH = poisson(34, 2)


def forms(inverse, vectors):
    vectors = sparse.csc_array(vectors)
    return (vectors.conj() * (inverse @ vectors)).sum(axis=0)


def nearby_vectors(order, count, dtype=float):
    """Return columns with three nonzeros in close rows. One is zero instead, and one is full."""
    rng = np.random.default_rng(0)
    rows = rng.integers(order - 3, size=(count, 1)) + np.array([0, 1, 3])
    values = rng.normal(size=rows.size) * (np.exp(1j * rows.ravel()) if dtype is complex else 1)
    short = sparse.csc_array((values, rows.ravel(), 3 * np.arange(count + 1)), (order, count))
    return sparse.hstack([short, sparse.csc_array([[0.0, 1.0]] * order)], "csc")


def incidence(first, second):
    nodes = sparse.eye_array(max(*first, *second) + 1, format="csc")
    return nodes[:, first] - nodes[:, second]


@pytest.fixture
def _as_for_a_large_matrix(monkeypatch):
    monkeypatch.setattr(symbolic, "_SMALL_NONZEROS", 0)


@pytest.mark.parametrize("kinds", ["real", "complex A", "complex B"])
@pytest.mark.parametrize("dense", [False, True])
def test_forms_of_an_unsymmetric_matrix(api, dense, kinds):
    matrix = banded(250, 0) + (1j * banded(250, 1).T if kinds == "complex A" else 0)
    inverse, given = np.linalg.inv(matrix.toarray()), matrix.toarray() if dense else matrix
    vectors = nearby_vectors(250, 1200, complex if kinds == "complex B" else float)
    expected = forms(inverse, vectors)
    assert make_request("inv_quad", given, vectors, {}).work.by_entries
    np.testing.assert_allclose(api.inv_quad(given, vectors), expected, rtol=1e-9)
    np.testing.assert_allclose(api.inv_quad(given, vectors[:, -5:].toarray()), expected[-5:])
    scalar = api.inv_quad(given, vectors[:, [0]].toarray().ravel())
    assert np.isscalar(scalar)
    assert scalar == pytest.approx(expected[0])


def test_a_leverage_needs_entries_that_cancel_in_the_gram_matrix(api):
    block = np.array([[1, 1, 1], [1, -1, 0], [1, 1, 2], [1, -1, 1]])
    design = sparse.block_diag([block] * 300, "csr")
    for given in block, design:
        np.testing.assert_allclose(api.inv_quad(given.T @ given, given.T), 0.75)


@pytest.mark.usefixtures("_as_for_a_large_matrix")
@pytest.mark.parametrize("matrix", [MESH, hermitian(MESH), MESH - 0.4 * sparse.triu(MESH, 1)])
def test_selected_inversion_spares_the_solves(solved_columns, matrix):
    vectors = nearby_vectors(MESH.shape[0], 3000, complex)
    found = codedinv.inv_quad(matrix, vectors, workers=0)
    np.testing.assert_allclose(found, forms(np.linalg.inv(matrix.toarray()), vectors), rtol=1e-9)
    assert sum(solved_columns) < 20


@pytest.mark.usefixtures("_as_for_a_large_matrix")
@pytest.mark.parametrize("decades", [0, 4, 5])
def test_an_edge_of_a_tree_has_its_own_resistance(api, decades):
    rng = np.random.default_rng(0)
    edges = incidence(np.arange(1, 1000), rng.integers(np.arange(1, 1000)))
    weights = 10 ** rng.uniform(-decades, decades, 999)
    laplacian = edges @ sparse.diags_array(weights) @ edges.T
    errors = abs(api.pinv_quad(laplacian, edges) * weights - 1)
    # Rounding the degrees changes a light edge's resistance by this much.
    assert (errors < 1e-8 + 1e-15 * weights.sum() / weights).all()


@pytest.mark.usefixtures("_as_for_a_large_matrix")
def test_sums_that_disagree_with_solves_are_not_kept(monkeypatch):
    sums, vectors = quadratic_forms._sums, nearby_vectors(MESH.shape[0], 600)

    def spoilt(*arguments):
        values, cancellation = sums(*arguments)
        return values * (1 + 1e-6), cancellation

    monkeypatch.setattr(quadratic_forms, "_sums", spoilt)
    found = codedinv.inv_quad(MESH, vectors, workers=0)
    np.testing.assert_allclose(found, forms(np.linalg.inv(MESH.toarray()), vectors), rtol=1e-10)


def test_forms_of_a_pseudoinverse(api):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(30, 20)) @ (rng.normal(size=(20, 30)) * (1 + 2j))
    vectors = nearby_vectors(30, 200)
    expected = forms(np.linalg.pinv(matrix, 1e-10), vectors)
    np.testing.assert_allclose(api.pinv_quad(matrix, vectors), expected, atol=1e-11)
    np.testing.assert_allclose(api.pinv_quad(matrix, vectors.toarray()), expected, atol=1e-11)
    with pytest.raises(SingularMatrixError):
        api.inv_quad(matrix, vectors)


def test_an_iterative_solver_gives_forms(api):
    matrix, vectors = poisson(6, 2), nearby_vectors(36, 200)
    found = api.inv_quad(matrix, vectors, solver="block-cg", tol=1e-12)
    np.testing.assert_allclose(found, forms(np.linalg.inv(matrix.toarray()), vectors), rtol=1e-8)


def test_rows_are_matched_by_label_and_the_columns_of_b_label_the_result(api):
    matrix = pd.DataFrame(np.diag([1.0, 2, 4]), list("abc"), list("abc"))
    vectors = pd.DataFrame({"u": [2, 0, 0], "v": [0, 1, 2]}, list("cab"))
    pd.testing.assert_series_equal(api.inv_quad(matrix, vectors), pd.Series({"u": 1.0, "v": 3.0}))
    assert api.inv_quad(matrix, vectors["v"]) == pytest.approx(3)
    assert type(api.inv_quad(matrix, np.eye(3))) is np.ndarray
    found = api.inv_quad(
        xr.DataArray(matrix, dims=("i", "j")), xr.DataArray(vectors.T, dims=("k", "i"))
    )
    xr.testing.assert_allclose(found, xr.DataArray([1.0, 3.0], {"k": ["u", "v"]}))


def test_nothing_to_compute(api):
    assert api.inv_quad(np.eye(3), np.empty((3, 0))).shape == (0,)
    assert api.inv_quad(np.empty((0, 0)), np.empty(0)) == 0
    assert not api.inv_quad(np.eye(3), sparse.csc_array((3, 100))).any()


@pytest.mark.parametrize(
    ("operation", "arguments", "words"),
    [
        ("pinv_quad", [np.ones((2, 3)), [1, 1]], "needs a square matrix.$"),
        ("inv_quad", [np.eye(2), np.ones((5, 2))], "may need transposing"),
        ("inv_quad", [np.eye(2), None], "takes A and B"),
        ("inv_quad", [np.eye(2), [1, np.nan]], "B has NaN"),
        ("inv_quad", [np.eye(2), [1e200, 0]], "too large"),
        ("inv_quad", [np.eye(2), 1e200 * sparse.csc_array(np.tile(np.eye(2), 50))], "too large"),
        ("inv_quad", [pd.DataFrame(np.eye(2), ["a", "b"], ["b", "a"]), [1, 1]], "is unclear"),
    ],
)
def test_a_bad_request_is_refused(operation, arguments, words):
    with pytest.raises(InputError, match=words):
        getattr(codedinv, operation)(*arguments, workers=0)


@pytest.mark.parametrize("streamed", [False, True])
def test_another_client_resumes_the_job(rig, client, streamed, tmp_path):
    rig.resize(3)
    rig.order(pace=0.01)
    matrix, labels = banded(40, 0).toarray(), [f"b{number}" for number in range(120)]
    vectors = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 120)), columns=labels)
    with codedinv.Client(rig.url) as first:
        out = tmp_path / "x.npy" if streamed else None
        job = first.submit("inv_quad", matrix, vectors, solver="paced", out=out)
        wait_until(lambda: job._runner.progress.done)
    stored = msgpack.unpackb(rig.redis.hget(f"codedinv:job:{job.id}", "spec"))
    assert stored["format"] == "1+quad"
    rig.order()
    expected = pd.Series(forms(np.linalg.inv(matrix), vectors), labels)
    pd.testing.assert_series_equal(client.job(job.id).result(timeout=60), expected)


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text(",x,y\nx,2,0\ny,0,0\n")
    (tmp_path / "b.csv").write_text(",u,v\ny,1,5\nx,2,4\n")
    arguments = ["quad", "a.csv", "b.csv", "--workers", "0", "-o", "forms.csv"]
    assert CliRunner().invoke(main, arguments).exit_code == 3
    assert CliRunner().invoke(main, [*arguments, "--pinv"]).exit_code == 0
    found = pd.read_csv("forms.csv", index_col=0).iloc[:, 0]
    assert found.to_dict() == pytest.approx({"u": 2, "v": 8})
