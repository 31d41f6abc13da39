import io

import pandas as pd
import pytest

from codedinv.files import CellRange
from codedinv.labels.labelled import Axis
from codedinv.labels.square_block import square_block
from codedinv_tasks._errors import InputError

TABLE = """Input and output

,,Farms,Mines,Exports,Total
,Farms,1.5,2,3,6.5
,Mines,4,5,6,15
,Wages,7,8,,
,Output,12.5,15,,
"""


def as_sheet(text):
    stream = io.BytesIO()
    cells = pd.DataFrame([(line + ",,,,,").split(",")[:6] for line in text.splitlines()])
    cells.to_excel(stream, header=False, index=False)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (TABLE, "a.csv"),
        (TABLE.replace(",", ";").replace(".", ","), "a.csv"),
        ("sep=|\n" + TABLE.replace(",", "|"), "a.csv"),
        (TABLE.replace("Exports", '"Exports\nof goods"'), "a.csv"),
        (as_sheet(TABLE.replace("6.5", "=SUM(C4:E4)")), "a.xlsx"),
    ],
    ids=["commas", "semicolons", "declared", "two lines in a cell", "sheet with formulas"],
)
def test_cells_are_counted_as_a_spreadsheet_shows_them(read, content, name):
    table = read(content, name, range=CellRange.parse("B3:D5"))
    assert table.values.tolist() == [[1.5, 2], [4, 5]]
    assert table.rows.labels == table.columns.labels == ("Farms", "Mines")
    assert read(content, name, range=CellRange.parse("$c$4:d5")).rows is None
    with pytest.raises(InputError, match=r"column 5|cell E6"):
        read(content, name, range=CellRange.parse("C4:E6"))


@pytest.mark.parametrize("options", [{}, {"skip_footer": 1}])
def test_the_suggested_range_reads_the_block(read, options):
    whole = read(TABLE, empty="zero", **options)
    assert "--range B3:D5 " in whole.square_hint
    assert read(TABLE, range=CellRange.parse("B3:D5"), **options).values.shape == (2, 2)


@pytest.mark.parametrize("text", ["A1:AY51", "B:D", "3:50", "A3:F", "Z1:AA2", "ZZ1:AAA2"])
def test_a_range_is_spelled_as_it_was_given(text):
    assert str(CellRange.parse(text)) == text


@pytest.mark.parametrize("text", ["", ":", "A1", "A0:B2", "C1:A2", "A5:B2", "1A:2B", "Sheet!A1:B2"])
def test_bad_ranges(text):
    with pytest.raises(ValueError, match=r"range|top left"):
        CellRange.parse(text)


def test_a_range_is_never_ignored(read):
    with pytest.raises(InputError, match="--range is for text and sheets"):
        read("x", "a.npy", range=CellRange.parse("A1:B2"))
    with pytest.raises(InputError, match=r"no table.*--range"):
        read(TABLE, range=CellRange.parse("A50:C60"))


@pytest.mark.parametrize(
    ("rows", "columns", "order"),
    [
        ("a b c wages", "a b c exports total", 3),
        ("a b Total", "a b Total exports", 2),
        ("TTL_01 TTL_10T12 VALU", "D01 D10T12 HFCE EXPO", 2),
        ("CPA_A01 CPA_B P1", "A01 B P3 P6", 2),
        ("r1 r2 r3", "c1 c2", None),
        ("a b c", "x y", None),
    ],
)
def test_the_block_that_labels_show(rows, columns, order):
    assert square_block(Axis(tuple(rows.split())), Axis(tuple(columns.split()))) == order
