"""On the command line, a hint names flags and commands, and following it works."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import codedinv
import codedinv_tasks
from codedinv.cli import main, wording
from codedinv.result import sinks
from codedinv_tasks import _machine
from operations.programs import invoke
from rig import banded

PYTHON = re.compile(
    r"(?<!\S)[a-z_]+=|\w\.\w+[(\[]|max_iterations|inv_(diagonal|entries)|(?<!\S)r?tol\b"
)
NOT_FOR_FLAGS = (
    "Attach to it with Client(url)",
    "For all their crossings",
    "pattern is for inv_entries",
    "has a pandas index",
    "is sparse with",
    "pandas.DataFrame(rows)",
    "B runs along",
    "The coordinate ",
    ".iloc[",
    "URL may have",
)


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sparse.save_npz("a.npz", banded(30))
    np.save("tall.npy", np.eye(3, 2))
    Path("swapped.csv").write_text(",b,a\na,1,2\nb,4,1\n")


def refusal(command):
    result = invoke(*command.split())
    assert result.exit_code in (2, 3, 4), result.output
    said = result.stderr.partition("Error: ")[2]
    assert not PYTHON.search(said)
    return said


def works(command):
    result = invoke(*command.split())
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize(
    ("command", "hint", "mended"),
    [
        ("inv a.npz --sparse -o x.npy", "hold. Give -o a .npz", "inv a.npz --sparse -o x.npz"),
        ("inv a.npz --sparse --rows 1", "--sparse gives", "inv a.npz --rows 1"),
        ("inv a.npz --stop step", "for --solver sd or", "inv a.npz --stop step --solver sd"),
        ("inv a.npz --solver sd --max-iterations 1", "or --tol, or use --solver direct.", ""),
        ("inv a.npz --max-iterations 0", "--max-iterations is 0", ""),
        ("inv a.npz --timeout -1", "--timeout is -1", ""),
        ("inv a.npz --workers 0 -s 1", "--workers 0 computes", ""),
        ("diagonal tall.npy", "Use `codedinv diagonal --pinv`", "diagonal tall.npy --pinv"),
        ("entries tall.npy", "Use `codedinv entries --pinv`", "entries tall.npy --pinv"),
        ("entries a.npz --pattern tall.npy", "They must agree.\n", ""),
        ("diagonal a.npz --rtol 0.1", "use --tol.", "diagonal a.npz --tol 0.1"),
        ("pinv a.npz --rtol 0.1 --solver cg", "Use --solver direct, or leave that out", ""),
        ("slogdet swapped.csv", "Put them in one order, or", ""),
    ],
)
def test_a_hint_is_in_flags(command, hint, mended):
    assert hint in refusal(command)
    if mended:
        works(mended)


def test_only_flags_that_the_command_has_are_named(monkeypatch):
    monkeypatch.setattr(sinks, "_SURELY_FITS", 0)
    with monkeypatch.context() as short:
        short.setattr(_machine, "free_memory", lambda: 100)
        assert "--out result.npy, ask for part of it with --columns or" in refusal("inv a.npz")
        assert refusal("solve a.npz a.npz").endswith("with --out result.npy.\n")
    works("solve a.npz a.npz --out result.npy")


def test_a_flag_that_is_in_the_way_is_named(rig):
    rig.resize(0)
    assert "--workers 0 in place of --url." in refusal(f"inv a.npz --url {rig.url}")


def test_a_missing_data_url(rig, tmp_path):
    rig.resize(1)
    with rig.paused(), codedinv.Client(rig.url) as client:
        job = client.submit("inv", banded(30))
    said = refusal(f"resume {job.id} --url {rig.url} --data-url file://{tmp_path}/data")
    assert "--data-url (or CODEDINV_DATA_URL)" in said


@pytest.mark.parametrize(
    "text", ["'a tol b'", "runs/tol=1/a.csv", "tol.csv", "out=1.npy", "?max=1G"]
)
def test_labels_and_paths_are_left_alone(text):
    assert wording.reworded(f"Cannot use {text} here.") == f"Cannot use {text} here."


def messages():
    """Yield each sentence in the library's code, with 1 for whatever is filled in."""
    roots = [Path(package.__file__).parent for package in (codedinv, codedinv_tasks)]
    for path in (path for root in roots for path in root.rglob("*.py")):
        if path.parent.name in ("cli", "paper"):
            continue
        nodes, passed = list(ast.walk(ast.parse(path.read_text()))), set()
        for node in nodes:
            if isinstance(node, ast.Expr | ast.JoinedStr):
                passed.update(ast.iter_child_nodes(node))
            if node in passed:
                continue
            if isinstance(node, ast.JoinedStr):
                yield "".join(map(filled_in, node.values))
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield node.value


def filled_in(part):
    if isinstance(part, ast.Constant):
        return part.value
    return "'1'" if part.conversion == ord("r") else "1"


def test_no_message_keeps_pythons_wording_or_names_an_unknown_flag():
    sentences = [text for text in messages() if re.search(r"\w \w+ \w", text) or "--" in text]
    flags = {flag for c in main.commands.values() for p in c.params for flag in p.opts}
    for text in sentences:
        if not any(mark in text for mark in NOT_FOR_FLAGS):
            said = wording.reworded(text)
            assert not PYTHON.search(said), text
            assert {*re.findall(r"--[a-z-]+", said)} - {*re.findall(r"--[a-z-]+", text)} <= flags
    for phrase in (*wording._PYTHON_ONLY, *wording._FOR_INVERSES):
        assert any(phrase in text for text in sentences), phrase
