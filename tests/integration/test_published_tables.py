"""From an error on the command line, through its hint, to the right inverse."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import codedinv
from codedinv.cli import main

BLOCK = pd.DataFrame([[4.0, 1], [2, 3]], ["farms", "mines"], ["farms", "mines"])
TABLE = BLOCK.assign(homes=[5.0, 6], exports=1.5).reindex([*BLOCK.index, "wages"], fill_value=7)


def inv(path, *flags):
    return CliRunner().invoke(main, ["inv", str(path), "--workers", "0", *flags])


@pytest.mark.parametrize(
    ("name", "save", "hint"),
    [
        ("a.csv", TABLE.to_csv, "--range A1:C3"),
        ("a.xlsx", lambda path: TABLE.to_excel(path, startrow=2, startcol=1), "--range B3:D5"),
        ("a.csv", BLOCK.stack().rename("flow").to_csv, "--triplets"),
    ],
)
def test_the_hint_leads_to_the_inverse(tmp_path, name, save, hint):
    save(tmp_path / name)
    refused = inv(tmp_path / name)
    assert refused.exit_code == 2
    assert re.search(r"--range \S+|--triplets", refused.stderr)[0] == hint
    inverse = pd.read_csv(io.StringIO(inv(tmp_path / name, *hint.split()).stdout), index_col=0)
    np.testing.assert_allclose(inverse.loc[BLOCK.columns, BLOCK.index], np.linalg.inv(BLOCK))


def test_labels_that_show_no_block(tmp_path):
    TABLE.set_axis(list("xyz")).to_csv(tmp_path / "a.csv")
    assert re.search(r"give --range\. Use pinv", inv(tmp_path / "a.csv").stderr)


def test_a_frame_is_told_its_block():
    with pytest.raises(codedinv.InputError, match=r"A\.iloc\[:2, :2\].*pinv"):
        codedinv.inv(TABLE, workers=0)
    assert TABLE.iloc[:2, :2].equals(BLOCK)
