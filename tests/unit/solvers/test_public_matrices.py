"""The engine on public matrices, against NumPy and against certified values."""

import csv

import numpy as np
import pytest
from scipy.sparse.linalg import splu

from codedinv_tasks._errors import SingularMatrixError
from codedinv_tasks.solvers.interface import UnitColumns
from engine_cases import carry_on, distance, inverse, prepared, pseudoinverse
from shared_data import MATRICES, needs_matrices, read_sparse

pytestmark = needs_matrices


def listed(*, singular):
    if not MATRICES.is_dir():
        return []
    with (MATRICES / "SOURCES.tsv").open() as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if ".mtx" in row["file"]]
    return [row["file"] for row in rows if row["condition"].startswith("singular") == singular]


def table(name, columns=None):
    return np.loadtxt(MATRICES / name, delimiter=",", skiprows=1, usecols=columns)


@pytest.mark.parametrize("name", listed(singular=False))
def test_full_rank_matrices_match_a_reference(name):
    matrix = read_sparse(name)
    rows, columns = matrix.shape
    units = UnitColumns(rows, np.arange(0, rows, 1 + rows // 40))
    if rows != columns:
        expected = np.linalg.pinv(matrix.toarray())[:, units.indices]
    elif rows > 2000:
        expected = splu(matrix).solve(units.toarray())
    else:
        expected = np.linalg.solve(matrix.toarray(), units.toarray())
    # At a condition number of 10¹³, no two methods agree on more than a few digits.
    accuracy = 1e-3 if "hilbert" in name else 1e-8
    for form in (matrix, matrix.toarray()) if rows < 2000 else (matrix,):
        panel = prepared(form, pseudo=rows != columns).solve(units, carry_on)
        assert panel.solver == "direct"
        assert distance(panel.values, expected) < accuracy


@pytest.mark.parametrize("name", listed(singular=True))
def test_singular_matrices_have_no_inverse(name):
    matrix = read_sparse(name)[: min(read_sparse(name).shape)]
    for form in (matrix, matrix.toarray()) if matrix.shape[0] < 2000 else (matrix,):
        with pytest.raises(SingularMatrixError):
            inverse(form)


@pytest.mark.parametrize(
    ("name", "rank"), [("karate.mtx", 24), ("Maragal_1.mtx", 10), ("mbeacxc.mtx.gz", 448)]
)
def test_the_penrose_conditions(name, rank):
    for matrix in (read_sparse(name), read_sparse(name).T):
        panel = pseudoinverse(matrix)
        a, x = matrix.toarray(), panel.values
        left, values, right = np.linalg.svd(a)
        assert panel.rank == rank
        assert distance(x, (right[:rank].T / values[:rank]) @ left[:, :rank].T) < 1e-8
        for found, expected in (
            (a @ x @ a, a),
            (x @ a @ x, x),
            ((a @ x).T, a @ x),
            ((x @ a).T, x @ a),
        ):
            assert distance(found, expected) < 1e-8


@pytest.mark.parametrize(("name", "accuracy"), [("longley", 1e-9), ("filip", 1e-6)])
def test_certified_regressions(name, accuracy):
    design, response = table(f"{name}_X.csv"), table(f"reference/{name}_y.csv")
    certified = table(f"reference/{name}_certified.csv", 1)
    panel = prepared(design, pseudo=True).solve(response[:, None], carry_on)
    np.testing.assert_allclose(panel.values[:, 0], certified, rtol=accuracy)
    np.testing.assert_allclose(response @ pseudoinverse(design.T).values, certified, rtol=accuracy)
