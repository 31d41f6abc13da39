"""A null space that the user gives, and pseudo-determinants, on workers and in this process."""

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import sparse

import codedinv
from codedinv.cli import main
from codedinv.request.request import make_request
from engine_cases import distance
from least_squares_models import random_walk, random_walk_variances
from model_matrices import gaussian


def walk_determinant(order):
    return np.log(order**2 * (order**2 - 1) / 12)


@pytest.mark.parametrize("layout", [sparse.csr_array, sparse.csc_array.toarray])
def test_every_operation_takes_a_complex_null_space(api, layout):
    matrix, null = random_walk(30)
    phases = np.exp(1j * gaussian(30))
    turn = sparse.diags_array(phases)
    matrix, null = layout(turn @ matrix @ turn.conj()), phases[:, None] * null
    wanted = np.linalg.pinv(sparse.csr_array(matrix).toarray(), rtol=1e-10)
    rhs, given = gaussian((30, 2)), {"null_space": null}
    assert distance(api.pinv(matrix, **given), wanted) < 1e-9
    assert distance(api.pinv(matrix, rows=[3], **given), wanted[[3]]) < 1e-9
    assert distance(api.lstsq(matrix, rhs, **given), wanted @ rhs) < 1e-9
    assert distance(api.pinv_diagonal(matrix, **given), np.diag(wanted)) < 1e-9
    assert distance(api.pinv_entries(matrix, ([1], [2]), **given), wanted[1, 2]) < 1e-9
    assert distance(api.pinv_quad(matrix, rhs, **given), np.diag(rhs.T @ wanted @ rhs)) < 1e-9
    for options in (given, {"rank": 28}, {}):
        found = api.slogdet(matrix, pseudo=True, **options)
        np.testing.assert_allclose(found, [1, walk_determinant(30)], rtol=1e-9)


def test_a_wrong_null_space_is_refused_by_the_workers_too(api):
    matrix, null = random_walk(400)
    with pytest.raises(codedinv.InputError, match="another eigenvalue"):
        api.pinv_diagonal(matrix, null_space=np.ones(400))
    with pytest.raises(codedinv.InputError, match="not a null space"):
        api.pinv_diagonal(matrix, null_space=null**2)
    found = api.pinv_diagonal(matrix, null_space=sparse.csr_array(null))
    np.testing.assert_allclose(found, random_walk_variances(400), rtol=1e-6)


def test_rows_are_matched_by_label_in_frames_and_files(tmp_path):
    pd = pytest.importorskip("pandas")
    matrix, null = random_walk(6)
    names = list("abcdef")
    frame = pd.DataFrame(matrix.toarray(), names, names)
    vectors = pd.DataFrame(null, names, ["trend", "level"]).loc[list("cafebd")]
    found = codedinv.pinv_diagonal(frame, null_space=vectors, workers=0)
    np.testing.assert_allclose(found[names], random_walk_variances(6))
    with pytest.raises(codedinv.InputError, match=r"null_space.*different labels"):
        codedinv.pinv(frame, null_space=vectors.rename({"a": "z"}), workers=0)

    frame.to_csv(tmp_path / "q.csv")
    vectors.to_csv(tmp_path / "n.csv")
    words = ["slogdet", str(tmp_path / "q.csv"), "--null-space", str(tmp_path / "n.csv")]
    assert "--pseudo" in CliRunner().invoke(main, words).stderr
    output = CliRunner().invoke(main, [*words, "--pseudo", "--workers", "0"]).stdout
    assert float(output.split(",")[-1]) == pytest.approx(walk_determinant(6))


def test_a_kept_factorisation_has_its_own_copy_of_the_null_space():
    matrix, null = random_walk(300)
    with codedinv.factor(matrix, pseudo=True, null_space=null, workers=0) as factors:
        null[:] = 0
        assert factors.rank == 298
        assert factors.slogdet().logabsdet == pytest.approx(walk_determinant(300))
        np.testing.assert_allclose(factors.diagonal(), random_walk_variances(300), rtol=1e-6)


@pytest.mark.parametrize(
    ("matrix", "options", "wanted"),
    [
        (np.zeros((3, 3)), {}, (1, 0)),
        (np.zeros((3, 3)), {"null_space": np.eye(3)}, (1, 0)),
        (np.diag([2, 0, -3]), {}, (-1, np.log(6))),
        (np.diag([2, 0, -3]), {"null_space": [0, 5j, 0]}, (-1, np.log(6))),
        (np.diag([2, 1, -3]), {"null_space": np.zeros((3, 0))}, (-1, np.log(6))),
        (np.diag([2, 1e-9, -3]), {"rtol": 1e-6}, (-1, np.log(6))),
        (1e200 * np.ones((2, 2)), {}, (1, np.log(2e200))),
        (np.ones((3, 3), bool), {"null_space": [[1, 0], [-1, 1], [0, -1]]}, (1, np.log(3))),
        (np.zeros((0, 0)), {}, (1, 0)),
    ],
)
def test_small_pseudo_determinants(matrix, options, wanted):
    found = codedinv.slogdet(matrix, pseudo=True, workers=0, **options)
    np.testing.assert_allclose(found, wanted, atol=1e-13)


def test_a_pseudo_determinant_is_not_cut_between_opposite_eigenvalues():
    turn = np.linalg.qr(gaussian((5, 5)))[0]
    matrix = (turn * [5, 3, -3, 2, 1]) @ turn.T
    with pytest.raises(codedinv.InputError, match="of the same size"):
        codedinv.slogdet(matrix, pseudo=True, rank=2, workers=0)
    found = codedinv.slogdet(matrix, pseudo=True, rank=3, workers=0)
    np.testing.assert_allclose(found, (-1, np.log(45)))


@pytest.mark.parametrize(
    ("operation", "matrix", "options", "message"),
    [
        ("slogdet", np.tri(3), {"pseudo": True}, "symmetric or Hermitian"),
        ("slogdet", 1j * np.ones((3, 3)), {"pseudo": True}, "symmetric or Hermitian"),
        ("slogdet", np.eye(3), {"pseudo": "yes"}, "True or False"),
        ("slogdet", np.eye(3), {"null_space": np.ones(3)}, "pseudo=True"),
        ("inv", np.eye(3), {"pseudo": True}, "Use pinv"),
        ("pinv", np.ones((3, 2)), {"null_space": [1, -1]}, "symmetric or Hermitian"),
        ("pinv", np.eye(3), {"null_space": np.ones((1, 3))}, "one column for each"),
        ("pinv", np.eye(3), {"null_space": [1, np.nan, 1]}, "null_space has NaN"),
        ("pinv", np.eye(3), {"null_space": np.ones(3), "rank": 2}, "Give one"),
        ("pinv", np.eye(3), {"null_space": np.ones(3), "solver": "cg"}, "knows no rank"),
        ("pinv", sparse.eye_array(5000), {"null_space": sparse.eye_array(5000)}, "Leave it out"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(operation, matrix, options, message):
    with pytest.raises(codedinv.InputError, match=message):
        make_request(operation, matrix, None, options)
