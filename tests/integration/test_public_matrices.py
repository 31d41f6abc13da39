"""Real matrices and published answers, through real workers."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

from shared_data import MATRICES, needs_matrices

pytestmark = needs_matrices

FULL_RANK = """1138_bus 494_bus ash219 bcsstk03 gr_30_30 illc1033 illc1850 jpwh_991 lp_e226 mhd1280b
orsirr_1 sherman5 tumorAntiAngiogenesis_2 west0479 young1c""".split()  # noqa: SIM905


@pytest.fixture(autouse=True)
def _workers(rig):
    rig.resize(3)


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def table(name, **options):
    return pd.read_csv(MATRICES / name, **options)


@pytest.mark.parametrize("name", FULL_RANK)
def test_full_rank_matrices_match_numpy(client, name):
    matrix = scipy.io.mmread(MATRICES / f"{name}.mtx", spmatrix=False)
    operation = "inv" if matrix.shape[0] == matrix.shape[1] else "pinv"
    expected = getattr(np.linalg, operation)(matrix.toarray())
    assert distance(getattr(client, operation)(matrix), expected) < 1e-8


@pytest.mark.parametrize(
    ("name", "rank"), [("karate.mtx", 24), ("Maragal_1.mtx", 10), ("mbeacxc.mtx.gz", 448)]
)
def test_rank_deficient_matrices_meet_the_penrose_conditions(client, name, rank):
    matrix = scipy.io.mmread(MATRICES / name, spmatrix=False)
    job = client.submit("pinv", matrix)
    a, x = matrix.toarray(), job.result()
    assert job.report.rank == rank
    pairs = (a @ x @ a, a), (x @ a @ x, x), ((a @ x).T, a @ x), ((x @ a).T, x @ a)
    assert max(distance(*pair) for pair in pairs) < 1e-8
    u, s, vt = np.linalg.svd(a)
    assert distance(x, vt[:rank].T / s[:rank] @ u[:, :rank].T) < 1e-8


def test_the_published_leontief_inverse(client):
    found = client.inv(table("uk2019_I_minus_A.csv", index_col=0))
    published = table("reference/uk2019_leontief_inverse_published.csv", index_col=0)
    pd.testing.assert_frame_equal(found, published, rtol=0, atol=1e-12, check_names=False)


@pytest.mark.parametrize(("name", "tolerance"), [("longley", 1e-9), ("filip", 1e-6)])
def test_nist_certified_coefficients(client, name, tolerance):
    found = client.lstsq(table(f"{name}_X.csv"), table(f"reference/{name}_y.csv").iloc[:, 0])
    certified = table(f"reference/{name}_certified.csv", index_col=0).iloc[:, 0]
    np.testing.assert_allclose(found, certified, rtol=tolerance, atol=0)
