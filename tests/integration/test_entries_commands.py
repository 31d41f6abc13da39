"""The commands for entries, sparse inverses and log-determinants."""

import io

import numpy as np
import pandas as pd
import pytest
import scipy.io
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy import sparse

import codedinv
from codedinv.cli import main
from rig import banded

A = sparse.csc_array(sparse.block_diag([banded(3, seed) for seed in range(4)]))
INVERSE = np.linalg.inv(A.toarray())


@pytest.fixture
def run(rig, tmp_path, monkeypatch):
    rig.resize(3)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CODEDINV_URL", rig.url)
    scipy.io.mmwrite("a.mtx", A)

    def invoke(*words, code=0):
        result = CliRunner().invoke(main, words, catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return invoke


def test_entries_go_to_sparse_files(run):
    run("entries", "a.mtx", "-o", "x.mtx")
    assert_allclose(
        scipy.io.mmread("x.mtx", spmatrix=False).toarray(), INVERSE * (A.toarray() != 0)
    )
    sparse.save_npz("p.npz", sparse.eye_array(12, k=2, format="csr"))
    run("entries", "a.mtx", "--pattern", "p.npz", "--pinv", "-o", "x.npz")
    found = sparse.load_npz("x.npz")
    assert found.nnz == 10
    assert_allclose(found.diagonal(2), INVERSE.diagonal(2), atol=1e-15)


def test_a_table_gets_a_line_for_each_entry(run, tmp_path):
    (tmp_path / "t.csv").write_text("sector,farms,mills\nfarms,4,1\nmills,2,1\n")
    (tmp_path / "p.csv").write_text("sector;mills;farms\nmills;0;1\nfarms;1;0\n")
    result = run("entries", "t.csv", "--pattern", "p.csv", "--pattern-delimiter", ";")
    assert pd.read_csv(io.StringIO(result.stdout)).to_dict("list") == {
        "row": ["farms", "mills"],
        "column": ["mills", "farms"],
        "value": [-0.5, -1.0],
    }


@pytest.mark.parametrize("name", ["x.csv", "x.xlsx", "x.parquet"])
def test_a_sparse_inverse_is_read_back_as_triplets(run, name):
    assert "12×12" in run("inv", "a.mtx", "--sparse", "-o", name).stderr.splitlines()[-1]
    run("inv", name, "--triplets", "-o", "a.npy")
    assert_allclose(np.load("a.npy"), A.toarray(), atol=1e-14)


def test_slogdet_prints_a_table_of_one_line(run):
    found = pd.read_csv(io.StringIO(run("slogdet", "a.mtx").stdout))
    assert list(found) == ["sign", "logabsdet"]
    assert_allclose(found.iloc[0], np.linalg.slogdet(A.toarray()))


def test_the_logarithm_of_a_complex_determinant_is_real(run):
    np.save("z.npy", np.diag([2j, 1]))
    line = run("slogdet", "z.npy").stdout.splitlines()[1]
    assert [complex(line.split(",")[0]), float(line.split(",")[1])] == pytest.approx(
        [1j, np.log(2)]
    )
    for name, read in {"csv": pd.read_csv, "xlsx": pd.read_excel, "pq": pd.read_parquet}.items():
        run("slogdet", "z.npy", "-o", f"x.{name}")
        found = read(f"x.{name}")["logabsdet"]
        assert (found.dtype, found[0]) == (float, pytest.approx(np.log(2)))
    for name in ("x.npy", "x.npz", "x.mtx"):  # These hold one type.
        run("slogdet", "z.npy", "-o", name)
    assert_allclose(np.load("x.npy"), [1j, np.log(2)])


def test_a_sparse_job_is_resumed(run, rig):
    rig.order(hold_from=0)
    with codedinv.Client(rig.url) as client:
        job = client.submit("inv", A, sparse=True, solver="paced")
    rig.order()
    assert ".npz, .mtx or .csv" in run("resume", job.id, "-o", "x.npy", code=2).stderr
    run("resume", job.id, "-o", "x.npz")
    assert_allclose(sparse.load_npz("x.npz").toarray(), INVERSE, atol=1e-15)


def test_what_cannot_be_done_is_refused(run):
    assert ".npz, .mtx or .csv" in run("inv", "a.mtx", "--sparse", "-o", "x.npy", code=2).stderr
    np.save("ones.npy", np.ones((3, 3)))
    assert "singular" in run("slogdet", "ones.npy", code=3).stderr
    assert (
        "different files"
        in run("entries", "a.mtx", "--pattern", "p.npz", "-o", "p.npz", code=2).stderr
    )
