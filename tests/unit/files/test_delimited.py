import csv
import gzip
import io
import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedinv.files import read_matrix
from codedinv.labels.labelled import Axis
from codedinv_tasks._errors import InputError
from shared_data import MATRICES, needs_matrices

VALUES = [[1.5, -2.0], [0.25, 400.0]]
CLEAN = "Sector,Café,Oil\nCafé,1.5,-2\nOil,0.25,400\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

AS_SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("0.25", '"0,25"'),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "   "),
    "title": "Input and output\n" + CLEAN,
    "padded title": "Input and output,,\n,,\n" + CLEAN,
    "title with commas": "Table 1, all sectors, at basic prices, 2019\n" + CLEAN,
    "title as wide as the table": "Table 1, all sectors, final\n\n" + CLEAN,
    "title with a year": "Year:,2019,\n" + CLEAN,
    "comment": '# "made, by us\n' + CLEAN,
    "footnote": CLEAN + "Source: the census, 2019\n",
    "note after a gap": CLEAN + "\nAll in millions\n",
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "empty first column": "".join("," + line for line in CLEAN.splitlines(keepends=True)),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", "\xa0\n"),
    "all quoted": '"' + CLEAN.rstrip().replace(",", '","').replace("\n", '"\n"') + '"',
    "mixed encodings": CLEAN.encode().replace("é".encode(), b"\xe9", 1),
    "separate accents": CLEAN.replace("é", "e\u0301"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "full-width digits": CLEAN.replace("1.5", "１．５"),
    "negative in brackets": CLEAN.replace("-2", "(2)"),
    "trailing minus": CLEAN.replace("-2", "2-"),
    "d exponents": CLEAN.replace("400", "4.0D+02"),
    "unicode minus": CLEAN.replace("-", "−"),
}


@pytest.mark.parametrize("content", AS_SAVED.values(), ids=AS_SAVED)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, content):
    result = read(content, "A.CSV")
    assert result.values.tolist() == VALUES
    assert result.rows == Axis(("Café", "Oil"), ("Sector",))
    assert result.columns == Axis(("Café", "Oil"))


@pytest.mark.parametrize(
    ("variant", "remark"),
    [("title", "as a title"), ("code page", "Windows-1252"), ("decimal commas", "decimal mark")],
)
def test_what_was_inferred_is_logged(read, caplog, variant, remark):
    with caplog.at_level(logging.INFO, "codedinv.files"):
        read(AS_SAVED[variant])
    assert remark in caplog.text


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        ("1.5,-2\n0.25,400", None, None),
        ("My matrix\n1.5,-2\n0.25,400", None, None),
        ("The matrix for 2019\n1.5 -2\n0.25 400", None, None),
        ("1.5\t-2\n0.25 \t 400", None, None),
        ("a,b\n1.5,-2\n0.25,400", None, "a b"),
        ("a,1.5,-2\nb,0.25,400", "a b", None),
        ('"","V1","V2"\n"1",1.5,-2\n"2",0.25,400', "1 2", "V1 V2"),
        ('"V1" "V2"\n"1" 1.5 -2\n"2" 0.25 400', "1 2", "V1 V2"),
        ("V1 V2\n1 1.5 -2\n2 0.25 400", "1 2", "V1 V2"),
        ('"";"V1";"V2"\n"1";1,5;-2\n"2";0,25;400', "1 2", "V1 V2"),
        ('"2019","2020"\n1.5,-2\n0.25,400', None, "2019 2020"),
        ("code,01,02\n01,1.5,-2\n02,0.25,400", "01 02", "01 02"),
        ("code,01,10-12\n01,1.5,-2\n10-12,0.25,400", "01 10-12", "01 10-12"),
        (",ZA,NA\nZA,1.5,-2\nNA,0.25,400", "ZA NA", "ZA NA"),
        (",2019,2020\na,1.5,-2\nb,0.25,400", "a b", "2019 2020"),
    ],
)
def test_layouts(read, text, rows, columns):
    result = read(text)
    assert result.values.tolist() == VALUES
    assert (result.rows and " ".join(result.rows.labels)) == rows
    assert (result.columns and " ".join(result.columns.labels)) == columns


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("7", [[7]]),
        ("1,2\n3,4", [[1, 2], [3, 4]]),
        ("1,2,3\n4,5,6", [[1, 2, 3], [4, 5, 6]]),
        ("1 2\n3 4\n5 6", [[1, 2], [3, 4], [5, 6]]),
        ("0,1,2\n1,0,1\n2,1,0", [[0, 1, 2], [1, 0, 1], [2, 1, 0]]),
        ("my values\n1\n2", [[1], [2]]),
        ('"x"\n"1" 0.5\n"2" 2', [[0.5], [2]]),
        ("1.234,5;2\n1 000;1.000.000", [[1234.5, 2], [1000, 1e6]]),
        ('"1,234.5",2\n3,4', [[1234.5, 2], [3, 4]]),
        ("1,234;2\n3;0,5", [[1.234, 2], [3, 0.5]]),
        ("1+2j,(3-4j)\n5i,6 - 7i", [[1 + 2j, 3 - 4j], [5j, 6 - 7j]]),
        (" (1.0e+00+2.0e+00j)  (3.0e+00+-4.0e+00j)", [[1 + 2j, 3 - 4j]]),
    ],
)
def test_values(read, text, values):
    assert read(text).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "message", "options", "values"),
    [
        ("1,,3\n4,5,6", "line 1, column 2.*--empty", {"empty": "zero"}, [[1, 0, 3], [4, 5, 6]]),
        ("1,\n2,3", "line 1, column 2.*--empty", {"empty": "zero"}, [[1, 0], [2, 3]]),
        (",9\n2,3", "line 1, column 1.*--empty", {"empty": "zero"}, [[0, 9], [2, 3]]),
        ("a,b\n1,\n2,", "line 2, column 2.*--empty", {"empty": "zero"}, [[1, 0], [2, 0]]),
        ("5;1,234", "line 1, column 2.*--decimal", {"decimal": ","}, [[5, 1.234]]),
        ("5;1.234", "line 1, column 2.*--thousands", {"thousands": "."}, [[5, 1234]]),
        ('0.5,"1,234"', "column 2.*--thousands", {"thousands": ","}, [[0.5, 1234]]),
        ("y\n0,5\n1,5\n2,25", "line 2.*--decimal", {"decimal": ","}, [[0.5], [1.5], [2.25]]),
        ("2019,2020\n1,2", "line 1.*--header-rows 1", {"header_rows": 1}, [[1, 2]]),
        ("0,1\n0.5,2.5", "line 1.*--header-rows 0", {"header_rows": 0}, [[0, 1], [0.5, 2.5]]),
        ("bus,7,9\na,1,2", "line 1.*--header-rows 1", {"header_rows": 1}, [[1, 2]]),
        ("id,a,b\n7,1,2\n9,3,4", "--label-columns 1", {"label_columns": 1}, [[1, 2], [3, 4]]),
        ("a,1.5\nb,2.5\nc", "line 3.*--skip-footer", {"skip_footer": 1}, [[1.5], [2.5]]),
        ("a,.5\nb,2\nTotal,2.5", "line 3: .*--skip-footer 1", {"skip_footer": 1}, [[0.5], [2]]),
        ("2\n1,2.5\n3,4", "line 1.*--skip-rows", {"skip_rows": 1}, [[1, 2.5], [3, 4]]),
        (b"\x81a,b\n1,2", "line 1.*--encoding", {"encoding": "cp850"}, [[1, 2]]),
    ],
)
def test_doubt_stops_with_the_flag_that_settles_it(read, text, message, options, values):
    with pytest.raises(InputError, match=message):
        read(text)
    assert read(text, **options).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("1,2x,3\n4,5,6\n7,8,9", "line 1, column 2"),
        ("1,2,x\n4,5,6\n7,8,9", "line 1, column 3"),
        ("x,2\n3,4", "line 1, column 1"),
        ("1,2\n3,NA", "line 2, column 2"),
        ("NA\n1\n2", "line 1, column 1"),
        ("5%,2\n6%,4", "line 1, column 1"),
        ("1_0,2\n3,4", "line 1, column 1"),
        ("1,2,3\n4,5,6\n7,8", "line 3"),
        ("1.5,2\nx,y\n3,4", "line 2"),
        ("1.5,2\n\nsecond table\n3,4", "line 3"),
        ("1,5;2.5", "line 1, column 2"),
        ('1,2\n3,4\n"5,6', "line 3"),
        ("1,2\n3,\0", "line 2"),
    ],
)
def test_damage_is_refused_with_its_place(read, text, place):
    with pytest.raises(InputError, match=f"a.csv, {place}"):
        read(text)


finite = st.floats(allow_nan=False, allow_infinity=False)
matrices = st.integers(2, 4).flatmap(
    lambda width: st.lists(st.lists(finite, min_size=width, max_size=width), min_size=1, max_size=4)
)


@given(
    matrices, st.sampled_from([",.", ";.", ";,", "\t,", "\t.", " .", " ,"]), st.sampled_from("eED")
)
def test_every_double_is_read_exactly(read, matrix, marks, exponent):
    spelling = str.maketrans({".": marks[1], "e": exponent})
    lines = [marks[0].join(f"{x:.17e}".translate(spelling) for x in row) for row in matrix]
    assert read("\n".join(lines)).values.tolist() == matrix


@given(st.lists(st.text('ab,;" \n\t', min_size=1).map(lambda text: f"x{text}y"), min_size=1))
def test_quoting_agrees_with_the_csv_module(read, labels):
    text = io.StringIO()
    csv.writer(text).writerows([["", "a", "b"], *([label, 0.5, 1.5] for label in labels)])
    assert read(text.getvalue()).rows.labels == tuple(labels)


@given(matrices, st.data())
def test_one_spoiled_cell_never_passes(read, matrix, data):
    cells = [[repr(x) for x in row] for row in [*matrix, *matrix]]
    row = data.draw(st.sampled_from(cells))
    spoiled = data.draw(st.sampled_from(["", "x", "NA", "1.5.2", "2..", "#DIV/0!", "1e", "--1"]))
    row[data.draw(st.integers(0, len(row) - 1))] = spoiled
    with pytest.raises(InputError, match=r"line \d"):
        read("\n".join(map(",".join, cells)))


@given(st.text('012.,;- \t\n"ae#', min_size=1, max_size=30), st.sampled_from(["error", "zero"]))
def test_any_text_gives_a_matrix_or_a_reason(read, text, empty):
    try:
        result = read(text, empty=empty)
    except InputError as error:
        cause = error.__cause__
    else:
        cause = None
        for axis, size in zip((result.rows, result.columns), result.values.shape, strict=True):
            assert axis is None or len(axis.labels) == size
    assert cause is None


PLAIN_TABLES = sorted(path for path in MATRICES.rglob("*.csv") if path.parent.name != "awkward")


@needs_matrices
@pytest.mark.parametrize("path", PLAIN_TABLES, ids=lambda path: path.name)
def test_public_tables_need_no_flags(path):
    pd = pytest.importorskip("pandas")
    labelled = "uk2019" in path.name or "certified" in path.name
    expected = pd.read_csv(
        path,
        index_col=0 if labelled else None,
        header=None if "illc" in path.name else 0,
        dtype=str,
    )
    result = read_matrix(path)
    np.testing.assert_array_equal(result.values, expected.map(float).to_numpy())
    assert (result.rows and result.rows.labels) == (tuple(expected.index) if labelled else None)
