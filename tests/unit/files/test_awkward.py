"""Published files that are easy to misread, each with its right reading."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp

from codedinv.files import CellRange, ReadOptions, read_matrix
from codedinv_tasks._errors import InputError
from shared_data import MATRICES, needs_matrices, read_sparse

pytestmark = needs_matrices
AWKWARD = MATRICES / "awkward"


def awkward(name, **options):
    return read_matrix(AWKWARD / name, ReadOptions(**options))


@pytest.mark.parametrize("variable", [None, "Problem.A"])
@pytest.mark.parametrize(
    ("name", "order", "is_sparse"),
    [
        ("oscil_dcop_24.mat", 430, True),
        ("i_laplace_100.mat", 100, False),
        ("494_bus.mat", 494, True),
    ],
)
def test_suitesparse_problems(name, order, is_sparse, variable):
    values = awkward(name, variable=variable).values
    assert (values.shape, sp.issparse(values)) == ((order, order), is_sparse)
    expected = scipy.io.loadmat(AWKWARD / name, spmatrix=False)["Problem"][0, 0]["A"]
    assert abs(values - expected).max() == 0
    assert order != 494 or (values != read_sparse("494_bus.mtx")).nnz == 0


def test_rutherford_boeing():
    values = awkward("bcsstk01.rb").values
    assert (values.shape, values.nnz, (values != values.T).nnz) == ((48, 48), 400, 0)
    assert values[0, 0] == 2832268.51852
    assert np.linalg.eigvalsh(values.toarray())[0] == pytest.approx(3417.27, rel=1e-5)


def test_a_pattern_with_values(read):
    with pytest.raises(InputError, match=r"says 'pattern'.*one value each\. Write 'real'"):
        awkward("Tina_AskCal_perm.mtx")
    mended = (AWKWARD / "Tina_AskCal_perm.mtx").read_text().replace("pattern", "real")
    assert read(mended, "a.mm").values.sum() == 29


def test_a_file_with_an_object():
    with pytest.raises(InputError, match="--variable with one of 'a'"):
        awkward("varnames.mat")
    assert awkward("varnames.mat", variable="a").values.tolist() == [[1], [2], [3]]


def test_an_input_output_table():
    assert "--range A1:AY51 " in awkward("BEL2020ttl.csv").square_hint
    block = awkward("BEL2020ttl.csv", range=CellRange.parse("A1:AY51"))
    expected = pd.read_csv(AWKWARD / "BEL2020ttl.csv", index_col=0).iloc[:50, :50]
    np.testing.assert_array_equal(block.values, expected)
    assert (block.rows.labels, block.columns.labels) == (tuple(expected.index), tuple(expected))


def test_octaves_sparse_text():
    assert awkward("octave_sparse.txt").values.toarray().tolist() == [[4, 0], [2, 3]]


def test_triplets():
    with pytest.raises(InputError, match="--triplets"):
        awkward("triplets.csv")
    assert awkward("triplets.csv", triplets=True).values.toarray().tolist() == [
        [4.5, 1.5],
        [2.5, 3.5],
    ]


@pytest.mark.parametrize(
    "options",
    [{}, {"header_rows": 1}, {"label_columns": 2}, {"header_rows": 1, "label_columns": 2}],
)
@pytest.mark.parametrize(
    ("name", "sectors"),
    [
        ("mixed_codes.csv", ("Agri", "Mining", "Gov")),
        ("short_header.csv", ("Farming", "Mining", "State")),
    ],
)
def test_two_columns_of_labels(name, sectors, options):
    table = awkward(name, **options)
    assert table.values.tolist() == [[0.9, -0.1, -0.2], [-0.1, 0.8, -0.05], [-0.02, -0.03, 0.95]]
    assert table.rows.labels == tuple(zip(("11", "21", "G"), sectors, strict=True))
    assert table.columns.labels == sectors
