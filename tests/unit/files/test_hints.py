"""Every flag that an error names does what the error says, when it is typed in."""

import io
import re
import shlex

import click
import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from codedinv.cli.file_options import file_options
from codedinv.files import read_matrix
from codedinv_tasks._errors import InputError

_GIVE = re.compile(r"(?:[Gg]ive|, or) (--[a-z-]+(?: (?:--[a-z-]+|\d+|zero|'.'|[A-Z0-9]*:\w*))*)")


@click.command()
@file_options
def _flags(read_options):
    return read_options


def read_with(path, flags):
    return read_matrix(path, _flags.main(shlex.split(flags), standalone_mode=False))


def hints(path, flags=""):
    with pytest.raises(InputError) as caught:
        read_with(path, flags)
    return _GIVE.findall(str(caught.value))


def saved(folder, text, extension):
    path = folder / f"hinted.{extension}"
    if extension == "xlsx":
        book, stream = openpyxl.Workbook(), io.BytesIO()
        for line in text.splitlines():
            numbers = (re.fullmatch(r"-?\d+\.\d+", cell) or cell for cell in line.split(","))
            book.active.append([n or None if isinstance(n, str) else float(n[0]) for n in numbers])
        book.save(stream)
        path.write_bytes(stream.getvalue())
    else:
        path.write_text(text)
    return path


M = [[1.5, 2.5], [3.5, 4.5]]


@pytest.mark.parametrize(
    ("text", "outcomes"),
    [
        ("1.1,Agri,1.5,2.5\n1.2,Oil,3.5,4.5", {"--label-columns 2": M}),
        ("Code,Name,a,b\n1.1,Agri,1.5,2.5\n1.2,Oil,3.5,4.5", {"--label-columns 2": M}),
        ("Code,a,b\n11,1.5,2.5\nG,3.5,4.5", {"--label-columns 1": M}),
        ("1.5,x\n1.5,2.5\n3.5,4.5", {"--header-rows 1": M}),
        ("1.5,2.5,x\n3.5,4.5,y", {"--range A:B": M}),
        (
            ",a,b,Notes\na,1.5,2.5,\nb,3.5,4.5,revised in 2019",
            {"--range A:C": M, "--empty zero": 0},
        ),
        ("a;1,5;2,5;as of 2019\nb;3,5;4,5;as of 2020", {"--range A:C": M}),
        (
            "2019,2020\n1,2",
            {"--header-rows 1": [[1, 2]], "--header-rows 0": [[2019, 2020], [1, 2]]},
        ),
        (
            "id,a,b\n7,1.5,2.5\n9,3.5,4.5",
            {"--label-columns 1": M, "--label-columns 0": [[7, 1.5, 2.5], [9, 3.5, 4.5]]},
        ),
        ("5;1,234", {"--decimal ','": [[5, 1.234]], "--thousands ','": [[5, 1234]]}),
        ("1,05\n2,5", {"--decimal ','": [[1.05], [2.5]], "--delimiter ','": 0}),
        (
            "a,.5\nb,2\nTotal,2.5",
            {"--skip-footer 1": [[0.5], [2]], "--skip-footer 0": [[0.5], [2], [2.5]]},
        ),
        ("1,2\n3,\n", {"--empty zero": [[1, 2], [3, 0]]}),
        (
            "i,j,x\n1,2,7\n2,1,8",
            {
                "--triplets --index-base 1": [[0, 7], [8, 0]],
                "--no-triplets": [[1, 2, 7], [2, 1, 8]],
            },
        ),
    ],
)
def test_each_hint_works(folder, text, outcomes):
    """An outcome of 0 stands for a different fault, which comes to light next."""
    path = saved(folder, text, "csv")
    assert sorted(hints(path)) == sorted(outcomes)
    for flags, values in outcomes.items():
        if values:
            found = read_with(path, flags).values
            assert (found if isinstance(found, np.ndarray) else found.toarray()).tolist() == values
        else:
            assert flags not in hints(path, flags)


def test_a_header_that_does_not_fit_is_not_passed_over(folder):
    path = saved(folder, "a,b\nx,1.5,2.5,0.5,1\ny,3.5,4.5,0.5,1", "csv")
    (flags,) = hints(path, "--header-rows 1")
    assert read_with(path, flags).rows.labels == ("x", "y")


def test_no_hint_is_given_that_would_cut_off_numbers(folder):
    assert hints(saved(folder, "1.5,2\n3,4\n5,6,7\n8,9", "csv")) == []
    assert hints(saved(folder, "1.5,2,3\n3,4x,5\n8,9,1", "csv")) == []


def test_a_note_far_down(folder):
    path = saved(folder, "1.5,2.5\n" * 500 + "3.5,4.5,checked\n", "csv")
    (flags,) = hints(path)
    assert read_with(path, flags).values[-2:].tolist() == M


@st.composite
def published_tables(draw):
    """A 4 x 4 table with codes, names, a header, a title and notes, each there or not."""
    codes = draw(st.sampled_from([None, "11 21 G 31", "A B C D", "1.1 1.2 2.1 2.2", "01 02 03 04"]))
    names = ["Farms", "Mines", "State", "Trade"]
    labels = [codes.split(), names] if codes else [names]
    values = (np.arange(16).reshape(4, 4) * 7 % 11 + 0.25).tolist()
    notes = draw(
        st.lists(st.sampled_from(["", "", "revised", "see note 3"]), min_size=4, max_size=4)
    )
    rows = [[*row, *map(str, numbers)] for *row, numbers in zip(*labels, values, strict=True)]
    header = ["Code", "Name"][-len(labels) :] + names
    if any(notes):
        padded = draw(st.booleans())
        rows = [row + [note] * bool(note or padded) for row, note in zip(rows, notes, strict=True)]
        header += [draw(st.sampled_from(["Notes", ""]))] * padded
    above = [["Table 1"]] * draw(st.booleans()) + [header] * draw(st.booleans())
    return "\n".join(map(",".join, above + rows)), values, names if header in above else None


@given(published_tables(), st.sampled_from(["csv", "csv", "csv", "xlsx"]))
def test_following_the_hints_ends_in_the_right_matrix(folder, published, extension):
    text, values, names = published
    path, flags = saved(folder, text, extension), ""
    for _ in range(3):
        try:
            table = read_with(path, flags)
            break
        except InputError as error:
            flags += " " + _GIVE.findall(str(error))[-1]
    assert table.values.tolist() == values
    assert (table.columns and list(table.columns.labels)) == names
