import subprocess
import sys
from dataclasses import fields

import click
import pytest

from codedinv.cli.file_options import file_options, rhs_file_options
from codedinv.files import ReadOptions
from codedinv_tasks._errors import InputError


@click.command()
@file_options
@rhs_file_options
def command(read_options, rhs_options):
    return read_options, rhs_options


def parse(line):
    return command.main(line.split(), standalone_mode=False)


def test_each_file_has_its_own_flags():
    a, b = parse("--delimiter tab --max-size 1.5GiB --header-rows 0 --b-empty zero")
    assert a == ReadOptions(delimiter="\t", max_size=3 << 29, header_rows=0)
    assert b == ReadOptions(empty="zero", flag_prefix="--b-")


def test_every_option_has_a_flag():
    names = {field.name.replace("_", "-") for field in fields(ReadOptions)} - {"flag-prefix"}
    expected = {prefix + name for name in names for prefix in ("--", "--b-")}
    assert {parameter.opts[0] for parameter in command.params} == expected


@pytest.mark.parametrize("line", ["--max-size lots", "--delimiter ab", "--header-rows -1"])
def test_bad_values(line):
    with pytest.raises(click.BadParameter):
        parse(line)


def test_messages_about_b_name_its_flag(read):
    with pytest.raises(InputError, match="--b-empty"):
        read("1,,3", flag_prefix=parse("")[1].flag_prefix)


def test_csv_loads_no_heavy_reader(tmp_path):
    (tmp_path / "a.csv").write_text("1,2\n3,4\n")
    script = (
        "import sys, codedinv.cli.file_options, codedinv.files;"
        "codedinv.files.read_matrix('a.csv');"
        "print({'pandas', 'scipy.io', 'openpyxl', 'pyarrow'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert output == "set()\n"
