"""One triangle of a symmetric matrix, in the ways that programs write it."""

import io
from itertools import product

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from click.testing import CliRunner

from codedinv.cli import main
from codedinv_tasks._errors import InputError

S = [[2, 1], [1, 2]]


def symmetric(order):
    half = np.random.default_rng(order).normal(size=(order, order)).round(3)
    return half + half.T


def dense(table):
    return table.values.toarray() if sp.issparse(table.values) else table.values


def written(matrix, lower, gap, delimiter, labels):
    """With a `gap` of None, the rows are ragged."""
    names = [f"{labels[1]}{number + 1}" for number in range(len(matrix))]
    lines = [[""] * (labels[0] == "both") + names] * (labels[0] in ("both", "no corner", "top"))
    for i, row in enumerate(matrix.tolist()):
        cells = [repr(x) if (j <= i if lower else j >= i) else gap for j, x in enumerate(row)]
        side = [names[i]] * (labels[0] in ("both", "no corner", "side"))
        lines.append(side + [cell for cell in cells if cell is not None])
    return "\n".join(map(delimiter.join, lines))


LABELS = [(where, "id") for where in ("none", "both", "no corner", "side", "top")] + [("both", "")]
LAYOUTS = [(None, " "), (None, ","), (None, "\t"), ("", ","), ("", "\t"), ("NA", " "), ("0", ";")]


@pytest.mark.parametrize("lower", [True, False], ids=["lower", "upper"])
@pytest.mark.parametrize(("gap", "delimiter"), LAYOUTS)
def test_a_table_is_mirrored_and_names_the_flag_first(read, lower, gap, delimiter):
    for order, labels in product([2, 3, 7], LABELS):
        if labels == ("both", "") and delimiter == " ":
            continue  # Nothing shows that this header is one.
        matrix = symmetric(order)
        text = written(matrix, lower, gap, delimiter, labels)
        table = read(text, symmetric=True, decimal=".")
        assert table.values.tolist() == matrix.tolist(), text
        assert (table.rows and table.rows.labels) == (table.columns and table.columns.labels)
        assert (table.rows is None) == (labels[0] == "none")
        if gap != "0" and order > 2:
            with pytest.raises(InputError, match=r"^((?!--empty).)*--symmetric"):
                read(text, decimal=".")


@pytest.mark.parametrize("lower", [True, False])
def test_a_triangle_beyond_the_rows_that_are_sampled(read, lower):
    matrix = symmetric(230)
    text = "Kinship\n\n" + written(matrix, lower, None, " ", ("side", "id")) + "\n\nSource: us"
    np.testing.assert_array_equal(read(text, symmetric=True).values, matrix)
    with pytest.raises(InputError, match="--symmetric"):
        read(text)


@pytest.mark.parametrize(("name", "save"), [("a.parquet", "to_parquet"), ("a.xlsx", "to_excel")])
def test_a_half_filled_frame(read, name, save):
    matrix, stream = symmetric(4), io.BytesIO()
    frame = pd.DataFrame(matrix, list("abcd"), list("abcd")).where(np.tri(4, dtype=bool))
    getattr(frame, save)(stream)
    np.testing.assert_array_equal(read(stream.getvalue(), name, symmetric=True).values, matrix)
    with pytest.raises(InputError, match=r"--symmetric.*--empty zero"):
        read(stream.getvalue(), name)


def test_arrays_and_sparse_files(read):
    array, listed = io.BytesIO(), io.BytesIO()
    np.save(array, np.triu(S))
    sp.save_npz(listed, sp.csr_array(np.tril(S)))
    assert dense(read(array.getvalue(), "a.npy", symmetric=True)).tolist() == S
    assert dense(read(listed.getvalue(), "a.npz", symmetric=True)).tolist() == S


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        ("1 1 2\n2 1 1\n2 2 2", S),
        ("1 1 2\n1 2 1\n2 2 2", S),
        ("1 1 2\n1 2 1\n2 1 1.0000000000000002\n2 2 2", S),
        ("1 1 2\n1 2 0\n2 1 1\n2 2 2", S),
        ("1 1 2\n2 1 1", [[2, 1], [1, 0]]),
        ("1 2 4\n3 1 5", [[0, 4, 5], [4, 0, 0], [5, 0, 0]]),
        ("from to w\na b 4\nb c 5", [[0, 4, 0], [4, 0, 5], [0, 5, 0]]),
    ],
)
def test_a_list(read, text, matrix):
    found = dense(read(text, triplets=True, index_base=1, symmetric=True))
    np.testing.assert_allclose(found, matrix, rtol=1e-15)
    assert (found == found.T).all()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("2,1\n3,2", {}, r"disagree: it has 3.0 at row 2, column 1 .* but 1.0 at row 1, column 2"),
        (",a,b,c\na,1,2,0\nb,0,1,0\nc,3,0,1", {}, "0.0 at row 'b', column 'a'"),
        ("0 1 4\n1 0 5", {"triplets": True}, "disagree"),
        ("0 1 4\n1 0 4\n2 0 1", {"triplets": True}, "disagree"),
        ("1 1 2\n2 1 1\n2 2 2", {}, "--triplets"),
        ("2,,\n1,2,\n,1,2", {}, "neither half has a value at row 3, column 1.*--empty zero"),
        ("2,0,0\n1,2,0\n,1,2", {}, "neither half"),
        ("2.5\n1,2.5\n1,2.5\n1,1,1,2.5", {}, "wide"),
        ("1,2,3\n2,4,5", {}, "square"),
        (",b,a\na,1,\nb,2,1", {}, "one order"),
        ("a b\nb 1.5\nc 2.5 3.5", {}, "row 'b' meets column 'a'"),
    ],
)
def test_what_is_refused(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, symmetric=True, **options)


def test_cells_that_are_empty_in_both_halves_can_be_zero(read):
    table = read("2,,\n1,2,\n,1,2", symmetric=True, empty="zero")
    assert table.values.tolist() == [[2, 1, 0], [1, 2, 1], [0, 1, 2]]


@pytest.mark.parametrize(
    ("text", "options", "kind"),
    [
        ("0 0 2\n1 0 1\n1 1 2", {"triplets": True}, "a lower triangular"),
        ("0 1 4\n2 0 5\n2 2 1", {"triplets": True}, "an unsymmetric"),
        ("2,1\n,2", {"empty": "zero"}, "an upper triangular"),
        ("0 0 2\n1 0 1\n1 1 2", {"triplets": True, "symmetric": False}, None),
        ("0 0 2\n1 1 2", {"triplets": True}, None),
        ("0 1 2\n1 0 3", {"triplets": True}, None),
    ],
)
def test_without_the_flag_it_says_what_it_read(read, caplog, text, options, kind):
    caplog.set_level("INFO", "codedinv.files")
    read(text, **options)
    assert ("--symmetric" in caplog.text) == bool(kind)
    assert not kind or f"read as {kind} matrix" in caplog.text


def test_the_command(tmp_path):
    (tmp_path / "k.txt").write_text("1 1 2\n2 1 1\n2 2 2\n")
    words = ["inv", str(tmp_path / "k.txt"), "--triplets", "--index-base", "1", "--workers", "0"]
    assert "--symmetric" in CliRunner().invoke(main, words).stderr
    output = CliRunner().invoke(main, [*words, "--symmetric"]).stdout
    np.testing.assert_allclose(np.loadtxt(io.StringIO(output), delimiter=","), np.linalg.inv(S))
