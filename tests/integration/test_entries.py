"""Chosen entries, sparse inverses and log-determinants, on real workers and in this process."""

import msgpack
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import codedinv
from codedinv import InputError, SingularMatrixError
from codedinv_tasks.solvers import engine
from rig import banded, wait_until


def example(order, dtype=float, seed=0):
    matrix = banded(order, seed)
    return matrix + 1j * banded(order, seed + 1).T if dtype is complex else matrix


def shuffled(matrix, seed=0):
    rng = np.random.default_rng(seed)
    rows, columns = (rng.permutation(size) for size in matrix.shape)
    return sparse.csc_array(matrix)[rows][:, columns]


def assert_entries(found, whole, pattern):
    assert type(found) is sparse.csc_array
    wanted = sparse.csc_array(pattern != 0)
    assert np.array_equal(found.indptr, wanted.indptr)
    assert np.array_equal(found.indices, wanted.indices)
    np.testing.assert_allclose(found.toarray(), whole * wanted.toarray(), rtol=0, atol=1e-11)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("dense", [False, True])
def test_entries_of_an_inverse(api, dense, dtype):
    matrix = example(250, dtype)
    whole, given = np.linalg.inv(matrix.toarray()), matrix.toarray() if dense else matrix
    assert_entries(api.inv_entries(given), whole, matrix)
    far = sparse.eye_array(250, k=5) + sparse.eye_array(250, k=-3)
    assert_entries(api.inv_entries(given, far), whole, far)
    few_rows = np.outer(np.arange(250) % 100 == 7, np.ones(250))
    assert_entries(api.inv_entries(given, few_rows), whole, few_rows)
    rows = np.random.default_rng(0).integers(5, 245, 400)
    columns = rows + np.random.default_rng(1).integers(-5, 5, 400)
    np.testing.assert_allclose(api.inv_entries(given, (rows, columns)), whole[rows, columns])
    np.testing.assert_allclose(api.inv_entries(given, (-1, [249, 247])), whole[-1, [249, 247]])


def test_workers_extend_the_pattern_anew_for_other_entries(rig, client):
    rig.resize(3)
    matrix = example(600)
    whole = np.linalg.inv(matrix.toarray())
    for distance in (7, 11):
        pattern = sparse.eye_array(600, k=distance)
        job = client.submit("inv_entries", matrix, pattern)
        assert job._runner.spec.work.extended_fill
        assert_entries(job.result(), whole, pattern)


@pytest.mark.parametrize("shape", [(30, 12), (12, 30), (20, 20)])
def test_entries_of_a_pseudoinverse(api, shape):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=shape) * (rng.random(shape) < 0.4) * (1 + 2j)
    matrix[:, 3], matrix[3] = 0, 0
    whole = np.linalg.pinv(matrix)
    assert_entries(api.pinv_entries(matrix), whole, matrix if shape == (20, 20) else matrix.T)
    pairs = [11, 0, 11, 5], [2, 9, 2, 1]
    np.testing.assert_allclose(api.pinv_entries(sparse.csr_array(matrix), pairs), whole[pairs])


def test_an_iterative_solver_gives_entries_and_a_sparse_inverse(api):
    matrix = sparse.block_diag([example(6, seed=seed) for seed in range(5)])
    whole = np.linalg.inv(matrix.toarray())
    assert_entries(api.inv_entries(matrix, solver="lsmr", tol=1e-13), whole, matrix)
    assert_entries(api.inv(matrix, sparse=True, solver="lsmr", tol=1e-13), whole, whole)


def test_labels_choose_the_entries_and_come_back(api):
    table = pd.DataFrame(example(3).toarray(), list("abc"), list("xyz"))
    whole = pd.DataFrame(np.linalg.inv(table), list("xyz"), list("abc"))
    found = api.inv_entries(table, (["z", "x", "z"], ["b", "c", "a"]))
    expected = whole.rename_axis(index="row", columns="column").stack()
    pd.testing.assert_series_equal(found, expected[[("z", "b"), ("x", "c"), ("z", "a")]])
    pattern = pd.DataFrame([[1, 0], [1, 1]], ["z", "x"], ["c", "a"])
    mask = np.array([[1, 0, 1], [0, 0, 0], [0, 0, 1]])
    assert_entries(api.inv_entries(table, pattern), whole.to_numpy(), mask)


def test_pairs_stream_to_a_file_in_the_order_given(api, tmp_path):
    matrix, rows = example(200), np.random.default_rng(0).permutation(199)
    found = api.inv_entries(matrix, (rows, rows + 1), out=tmp_path / "x.npy")
    assert isinstance(found, np.memmap)
    np.testing.assert_allclose(found, np.linalg.inv(matrix.toarray())[rows, rows + 1])


@pytest.mark.parametrize("dtype", [float, complex])
def test_slogdet(api, dtype):
    for seed in range(3):
        matrix = shuffled(example(300, dtype), seed)
        expected = np.linalg.slogdet(matrix.toarray())
        found = api.slogdet(matrix)
        assert (type(found.sign), type(found.logabsdet)) == tuple(map(type, expected))
        np.testing.assert_allclose(found, expected)
    assert api.slogdet([[0, 2], [1, 0]]) == (-1, pytest.approx(np.log(2)))
    with pytest.raises(SingularMatrixError):
        api.slogdet(sparse.csgraph.laplacian(abs(matrix + matrix.T)))


@pytest.mark.parametrize("turned", [False, True])
def test_a_sparse_inverse(api, turned):
    rng = np.random.default_rng(0)
    blocks = [rng.normal(size=(k, k)) + 4j * np.eye(k) for k in rng.integers(1, 6, 100)]
    matrix = sparse.block_diag(blocks, "lil")
    matrix[: -len(blocks[-1]), -1] = 1
    matrix = shuffled(matrix.T if turned else matrix)
    whole = np.linalg.inv(matrix.toarray())
    assert_entries(api.inv(matrix, sparse=True), whole, abs(whole) > 1e-12)


def test_nothing_to_compute(api):
    assert api.slogdet(np.empty((0, 0))) == (1, 0)
    assert api.inv(np.empty((0, 0)), sparse=True).shape == (0, 0)
    assert api.inv_entries(np.eye(3), ([], [])).shape == (0,)
    assert api.pinv_entries(np.zeros((3, 2))).shape == (2, 3)
    with pytest.raises(SingularMatrixError):
        api.inv_entries(np.zeros((3, 3)))


SHUFFLED_LABELS = pd.DataFrame(np.eye(2), ["a", "b"], ["b", "a"])


@pytest.mark.parametrize(
    ("operation", "arguments", "options", "words"),
    [
        ("inv_entries", [np.ones((2, 3))], {}, "Use pinv_entries"),
        ("inv_entries", [np.eye(3), np.eye(2)], {}, "pattern is 2×2, and the result 3×3"),
        ("inv_entries", [np.eye(3), [[0, 1], [1, 2]]], {}, "give a tuple"),
        ("inv_entries", [np.eye(3), ([0, 1], [0, 1, 2])], {}, "2 rows and 3 columns"),
        ("inv_entries", [np.eye(3), (np.array([3]), [0])], {}, "3 is not one"),
        ("inv_entries", [np.eye(3), ([0.5], [0])], {}, "whole numbers"),
        ("inv_entries", [np.eye(3), (np.eye(2, dtype=int), [0])], {}, "must be a vector"),
        ("inv_entries", [np.eye(3), ([0], [0], [0])], {}, r"\(rows, columns\)"),
        ("inv_entries", [np.eye(3)], {"out": "x.npy"}, "save_npz"),
        ("inv_entries", [SHUFFLED_LABELS], {}, "pattern is unclear"),
        ("slogdet", [SHUFFLED_LABELS], {}, "sign is unclear"),
        ("slogdet", [np.ones((2, 3))], {}, "needs a square"),
        ("slogdet", [np.eye(3)], {"solver": "cg"}, "needs a factorisation"),
        ("slogdet", [np.eye(3)], {"pattern": np.eye(3)}, "pattern is for"),
        ("inv", [np.eye(3)], {"sparse": "yes"}, "True or False"),
        ("inv", [np.eye(3)], {"sparse": True, "rows": [0]}, "whole inverse"),
        ("inv", [np.eye(3)], {"sparse": True, "out": "x.npy"}, "save_npz"),
        ("pinv", [np.eye(3)], {"sparse": True}, "sparse is for inv"),
    ],
)
def test_a_bad_request_is_refused(operation, arguments, options, words):
    with pytest.raises(InputError, match=words):
        getattr(codedinv, operation)(*arguments, workers=0, **options)


@pytest.mark.parametrize("form", ["pairs", "streamed pairs", "pattern", "sparse"])
def test_another_client_resumes_the_job(rig, client, form, tmp_path):
    rig.resize(3)
    rig.order(pace=0.01)
    labels = [f"n{number}" for number in range(120)]
    matrix = sparse.block_diag([example(4, seed=seed) for seed in range(30)]).toarray()
    whole, rows = np.linalg.inv(matrix), np.random.default_rng(0).permutation(119)
    arguments = {"pattern": (rows, rows + 1)} if "pairs" in form else {"sparse": form == "sparse"}
    with codedinv.Client(rig.url) as first:
        job = first.submit(
            "inv" if form == "sparse" else "inv_entries",
            pd.DataFrame(matrix, labels, labels),
            solver="paced",
            out=tmp_path / "x.npy" if "streamed" in form else None,
            **arguments,
        )
        wait_until(lambda: job._runner.progress.done)
    rig.order()
    resumed = client.job(job.id)
    found = resumed.result(timeout=60)
    if "pairs" in form:
        np.testing.assert_allclose(found, whole[rows, rows + 1], atol=1e-14)
        assert found.index[0] == (labels[rows[0]], labels[rows[0] + 1])
    else:
        assert_entries(found, whole, whole if form == "sparse" else matrix)
    assert resumed.report.shape == found.shape


def test_in_this_process_too_the_determinant_follows_from_the_diagonal(monkeypatch):
    matrix, prepared = example(300, seed=7).toarray(), []
    prepare = engine.prepare
    monkeypatch.setattr(engine, "prepare", lambda *given: prepared.append(1) or prepare(*given))
    codedinv.inv_diagonal(matrix, workers=0)
    np.testing.assert_allclose(codedinv.slogdet(matrix, workers=0), np.linalg.slogdet(matrix))
    assert len(prepared) == 1
    matrix[0, 0] *= -1
    np.testing.assert_allclose(codedinv.slogdet(matrix, workers=0), np.linalg.slogdet(matrix))


def test_a_worker_of_the_first_release_is_left_out(rig, client, caplog):
    rig.resize(3)
    beat = {"id": "old", "name": "old@far", "host": "far", "pid": 1, "threads": 1}
    beat |= {"format": 1, "solvers": ["auto", "direct"], "beat": 1, "tasks": []}
    rig.redis.set("codedinv:worker:old", msgpack.packb(beat), ex=30)
    rig.redis.sadd("codedinv:workers", "old")
    try:
        job = client.submit("inv_entries", np.diag([2.0, 4.0]), ([1], [1]), scheme="paper")
        assert "old@far" not in [worker.name for worker in job.report.workers]
        stored = msgpack.unpackb(rig.redis.hget(f"codedinv:job:{job.id}", "spec"))
        assert stored["format"] == "1+entries"
        assert job.result() == 0.25
        assert "old@far is left out of this job" in caplog.text
    finally:
        rig.redis.delete("codedinv:worker:old")


def test_a_sparse_inverse_of_a_dense_array_in_this_process():
    inverse = codedinv.inv(2 * np.eye(250), sparse=True)
    np.testing.assert_allclose(inverse.toarray(), np.eye(250) / 2, rtol=1e-15)
