import io

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from codedinv_tasks._errors import InputError

A = [[4.5, 1.5], [0, 3.5]]
LISTS = {
    "header": "row,col,value\n0,0,4.5\n0,1,1.5\n1,1,3.5",
    "no header": "0 0 4.5\n0 1 1.5\n1 1 3.5",
    "other names": "a;b;c\n0;0;4,5\n0;1;1,5\n1;1;3,5",
    "column first": "col,row,value\n0,0,4.5\n1,0,1.5\n1,1,3.5",
    "value first": "value,col,row\n4.5,0,0\n1.5,1,0\n3.5,1,1",
    "value between labels": "Flows\n\nfrom;tons;to\na;4,5;a\na;1,5;b\nb;3,5;b",
    "value first, numbered": ",x,i,j\n0,4.5,0,0\n1,1.5,0,1\n2,3.5,1,1",
    "value first, from R": '"x" "i" "j"\n"1" 4.5 0 0\n"2" 1.5 0 1\n"3" 3.5 1 1',
    "c for a cost": "i,j,c\n0,0,4.5\n0,1,1.5\n1,1,3.5",
    "savetxt": "0.0e+00 0.0e+00 4.5e+00\n0.0e+00 1.0e+00 1.5e+00\n1.0e+00 1.0e+00 3.5e+00",
    "numbered lines": ",row,col,value\n0,0,0,4.5\n1,0,1,1.5\n2,1,1,3.5",
    "repeated": "i,j,x\n0,0,4\n0,1,1.5\n1,1,3.5\n0,0,0.5",
    "labels": "from,to,flow\na,a,4.5\na,b,1.5\nb,b,3.5",
    "labels and no header": "a,b,1.5\nb,b,3.5\na,a,4.5",
}


@pytest.mark.parametrize("text", LISTS.values(), ids=LISTS)
def test_a_list_stops_and_is_read_with_the_flag(read, text):
    with pytest.raises(InputError, match=r"--triplets for.*--no-triplets"):
        read(text)
    table = read(text, triplets=True)
    assert isinstance(table.values, sp.csc_array)
    assert table.values.toarray().tolist() == A
    if "b,b" in text or "b;3" in text:
        assert table.rows.labels == table.columns.labels == ("a", "b")
    else:
        assert table.rows is table.columns is None


@given(st.integers(2, 30), st.integers(0, 1), st.integers(0, 2**32), st.booleans())
def test_any_invertible_pattern_is_noticed_and_read(read, order, base, seed, header):
    random = np.random.default_rng(seed)
    matrix = sp.coo_array(
        sp.random_array((order, order), density=0.1, rng=random) + np.eye(order) / 3
    )
    lines = [
        f"{i + base},{j + base},{x}" for i, j, x in zip(*matrix.coords, matrix.data, strict=True)
    ]
    text = "p,q,x\n" * header + "\n".join(random.permutation(lines))
    with pytest.raises(InputError, match="--triplets" + " --index-base 1" * base + " for"):
        read(text)
    assert (read(text, triplets=True, index_base=base or None).values != matrix).nnz == 0


def test_the_base_is_not_guessed(read):
    text = "10,10,4.5\n10,20,1.5\n20,20,3.5"
    with pytest.raises(InputError, match=r"--index-base 1.*--index-base 0.*--label-columns 2"):
        read(text, triplets=True)
    assert read(text, triplets=True, index_base=1).values[9, 19] == 1.5
    assert read(text, triplets=True, index_base=0).values[10, 20] == 1.5
    labelled = read(text, triplets=True, label_columns=2)
    assert (labelled.values.toarray().tolist(), labelled.rows.labels) == (A, ("10", "20"))


def test_codes_are_labels(read):
    assert read("01,01,4.5\n01,02,1.5\n02,02,3.5", triplets=True).columns.labels == ("01", "02")


@pytest.mark.parametrize("first", ["2 2 3\n1 1 4.5\n1 2 1.5\n2 2", "u v 0\na a 4.5\na b 1.5\nb b"])
def test_a_first_line_that_may_be_no_entry(read, first):
    with pytest.raises(InputError, match="--header-rows 1 for a header"):
        read(first + " 3.5", triplets=True, index_base=1)
    table = read(first + " 3.5", triplets=True, index_base=1, header_rows=1)
    assert table.values.toarray().tolist() == A


@pytest.mark.parametrize(("name", "save"), [("a.parquet", "to_parquet"), ("a.xlsx", "to_excel")])
@pytest.mark.parametrize("keys", [[0, 1], ["a", "b"]])
@pytest.mark.parametrize("order", [["row", "col", "value"], ["value", "col", "row"]])
def test_other_tables(read, name, save, keys, order):
    a, b = keys
    stream = io.BytesIO()
    frame = pd.DataFrame({"row": [a, a, b], "col": [a, b, b], "value": [4.5, 1.5, 3.5]})
    getattr(frame[order], save)(stream)
    with pytest.raises(InputError, match="--triplets"):
        read(stream.getvalue(), name)
    assert read(stream.getvalue(), name, triplets=True).values.toarray().tolist() == A


@pytest.mark.parametrize(
    "text",
    [
        "2,1,0\n1,2,1\n0,1,2",
        "1,0,0.5\n1,1,0.7\n1,2,0.1\n1,3,0.2",
        "male,smoker,age\n0,1,31.5\n1,0,40\n1,1,22\n0,1,57\n0,0,35",
        "land,sector,value\nUK,oil,1.5\nUK,gas,2\nFR,oil,3\nFR,gas,4",
    ],
)
def test_plain_tables_of_three_columns_are_left_alone(read, text):
    assert isinstance(read(text).values, np.ndarray)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1,2\n3,4", {}, "three columns"),
        ("0,0,1,2\n1,1,3,4", {}, "three columns"),
        ("0,-1,2.5\n1,1,3", {}, "whole numbers"),
        ("0,0.5,2.5\n1,1,3", {}, "whole numbers"),
        ("a,a,2.5\nb,,3", {}, "line 2: this entry has no column"),
        (",a,2.5\nb,b,3", {"header_rows": 0}, "no row or no column"),
        ("i,j,x\n0,0,2.5\n1,1,3\nTotal,,5.5", {}, "line 4: 'Total' is the sum.*--skip-footer 1"),
        ("0,0,2.5\n1,1,3\n\n,Total,5.5", {}, "line 4: 'Total' is the sum"),
        ("value,row,col\n2.5,0,0\nx,1,1", {}, "line 3, column 1"),
        ("i,j,x\n0,0,about 2\n0,1,2.5\n1,1,3", {}, "line 2, column 3"),
        ("0,0,about 2\n0,1,2.5\n1,1,3", {}, "line 1, column 3"),
        ("a,b,about 2\na,a,2.5\nb,b,3", {}, "header or an entry"),
        ("0,0,2.5\n1,1,x", {}, "line 2, column 3"),
        ("0,0,2.5\n1,1,3", {"index_base": 1}, "--index-base 0"),
        ("0,0,2.5\n1,99999999999,3", {}, "--max-size"),
    ],
)
def test_bad_lists(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, triplets=True, **options)


def test_a_label_on_one_axis_only_is_named(read, caplog):
    caplog.set_level("INFO", "codedinv.files")
    text = "from,to,flow\nUK,UK,4.5\nFR,FR,1.5\nDE,DE,3.5\nUK,Fr,1"
    assert read(text, triplets=True).square_hint == "'Fr' labels a column but no row."
    read(text + "\nIT,UK,2", triplets=True)
    assert "'IT' labels a row but no column, and 1 more" in caplog.text
    assert "'z' labels a row" in read(",a,b\na,1.5,2\nb,3,4\nz,5,6").square_hint
