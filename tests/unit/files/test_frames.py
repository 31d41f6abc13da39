"""Files written by pandas, and what is particular to workbooks and Parquet."""

from zipfile import ZipFile

import numpy as np
import pytest

from codedinv.files import ReadOptions, read_matrix, write_matrix
from codedinv.labels.labelled import Axis, Labelled
from codedinv_tasks._errors import InputError

pd = pytest.importorskip("pandas")
openpyxl = pytest.importorskip("openpyxl")
pytest.importorskip("pyarrow")

VALUES = np.arange(16).reshape(4, 4) / 8 + 0.0625
INDEXES = {
    "default": pd.RangeIndex(4),
    "strings": pd.Index(["01", "b", "c, d", "e"]),
    "named": pd.Index(list("abcd"), name="sector"),
    "levels": pd.MultiIndex.from_product([["uk", "fr"], ["oil", "gas"]]),
    "named levels": pd.MultiIndex.from_product([["uk", "fr"], ["oil", "gas"]], names=["r", "s"]),
    "years inside": pd.MultiIndex.from_product([["uk", "fr"], [2019, 2020]]),
}


def as_text(labels):
    return [tuple(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        *((name, name) for name in INDEXES),
        *(("default", name) for name in ("strings", "levels")),
        *((name, "strings") for name in ("levels", "named levels", "years inside")),
        ("strings", "default"),
        ("named", "named levels"),
    ],
)
def test_what_pandas_writes(tmp_path, suffix, rows, columns):
    frame = pd.DataFrame(VALUES, INDEXES[rows], INDEXES[columns])
    path = tmp_path / f"a{suffix}"
    {".csv": frame.to_csv, ".xlsx": frame.to_excel, ".parquet": frame.to_parquet}[suffix](path)
    result = read_matrix(path)
    np.testing.assert_array_equal(result.values, VALUES)
    assert as_text(result.columns.labels) == as_text(frame.columns)
    if (rows, suffix) == ("default", ".parquet"):
        assert result.rows is None
    else:
        assert as_text(result.rows.labels) == as_text(frame.index)
        assert result.rows.names == tuple(frame.index.names)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_named_levels_of_numbers_need_the_flags(tmp_path, suffix):
    index = INDEXES["years inside"]
    frame = pd.DataFrame(VALUES, index, index.set_names(["region", "year"]))
    path = tmp_path / f"a{suffix}"
    (frame.to_csv if suffix == ".csv" else frame.to_excel)(path)
    with pytest.raises(InputError, match=r"--header-rows 2|--label-columns 2"):
        read_matrix(path)
    result = read_matrix(path, ReadOptions(header_rows=2, label_columns=2))
    np.testing.assert_array_equal(result.values, VALUES)
    assert list(result.rows.labels) == list(result.columns.labels) == as_text(index)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_table_under_a_title_and_beside_a_margin(tmp_path):
    rows = [["Flows"], [], [None, None, "a", "b"], [None, "a", 1, "2.5"], [None, "b", 3, 4]]
    result = read_matrix(workbook(tmp_path / "a.XLSX", data=rows, notes=[["Nothing"]]))
    assert result.values.tolist() == [[1, 2.5], [3, 4]]
    assert result.rows.labels == result.columns.labels == ("a", "b")


def test_several_sheets_need_the_flag(tmp_path):
    path = workbook(tmp_path / "a.xlsx", one=[[1]], two=[[2]])
    with pytest.raises(InputError, match="--sheet with one of 'one', 'two'"):
        read_matrix(path)
    assert read_matrix(path, ReadOptions(sheet="two")).values.tolist() == [[2]]


@pytest.mark.parametrize(
    ("cell", "empty", "message"),
    [(None, "error", "--empty"), ("=1+1", "zero", "saved result"), ("#REF!", "zero", "missing")],
)
def test_a_bad_cell_is_named(tmp_path, cell, empty, message):
    path = workbook(tmp_path / "a.xlsx", data=[[5, 2], [3, cell]])
    with pytest.raises(InputError, match=f"cell B2 of 'data'.*{message}"):
        read_matrix(path, ReadOptions(empty=empty))


def test_a_formula_gives_its_saved_result(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[[5, "=1+1"]])
    with ZipFile(path) as before, ZipFile(tmp_path / "b.xlsx", "w") as after:
        for name in before.namelist():
            after.writestr(name, before.read(name).replace(b"</f><v />", b"</f><v>2</v>"))
    assert read_matrix(tmp_path / "b.xlsx").values.tolist() == [[5, 2]]


def test_labels_are_never_formulas_and_values_are_numbers(tmp_path):
    write_matrix(tmp_path / "a.xlsx", Labelled(np.array([[0.1 + 0.2]]), Axis(("=1+1",))))
    label, value = next(openpyxl.load_workbook(tmp_path / "a.xlsx").active.rows)
    assert (label.value, label.data_type, value.value) == ("=1+1", "s", 0.1 + 0.2)


def test_parquet_columns(tmp_path):
    path = tmp_path / "a.parquet"
    pd.DataFrame({"name": ["a", "b"], "x": np.float32([1, np.nan])}).to_parquet(path, index=False)
    with pytest.raises(InputError, match=r"row 2, column 'x'.*--empty"):
        read_matrix(path)
    result = read_matrix(path, ReadOptions(empty="zero"))
    assert (result.values.tolist(), result.values.dtype) == ([[1], [0]], np.float32)
    assert result.rows == Axis(("a", "b"), ("name",))
    with pytest.raises(InputError, match="column 'name'"):
        read_matrix(path, ReadOptions(label_columns=0))


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet"])
def test_size_limit_and_truncation(tmp_path, read, name):
    write_matrix(tmp_path / name, Labelled(np.eye(20)))
    content = (tmp_path / name).read_bytes()
    with pytest.raises(InputError, match="--max-size"):
        read(content, name, max_size=1000)
    with pytest.raises(InputError, match="cut short"):
        read(content[:-30], name)


def test_parquet_refuses_repeated_column_labels(tmp_path):
    with pytest.raises(InputError, match=r"a\.parquet.*'a'"):
        write_matrix(tmp_path / "a.parquet", Labelled(np.eye(2), None, Axis(("a", "a"))))
