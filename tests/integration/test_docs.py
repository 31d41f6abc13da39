"""The examples of the manual and of the docstrings run, and the manual's links lead somewhere."""

import doctest
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import codedinv

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = {
    f"{page.relative_to(ROOT)}-{number}": code
    for page in PAGES
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs(rig, monkeypatch, tmp_path, name):
    rig.resize(3)
    monkeypatch.setenv("CODEDINV_URL", rig.url)
    monkeypatch.chdir(tmp_path)
    defined = {}
    exec(compile(EXAMPLES[name], name, "exec"), defined)
    assert defined.keys() - {"__builtins__"}


FUNCTIONS = [name for name in codedinv.__all__ if inspect.isfunction(getattr(codedinv, name))]


@pytest.mark.parametrize("name", [*FUNCTIONS, "Client", "LocalCluster"])
def test_a_docstring_shows_its_use(name):
    text, names = getattr(codedinv, name).__doc__, {"codedinv": codedinv, "np": np}
    examples = doctest.DocTestParser().get_doctest(text, names, name, None, None)
    outcome = doctest.DocTestRunner(verbose=False).run(examples)
    assert outcome.attempted
    assert not outcome.failed


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.S)


def anchors(page):
    """Return the anchors that GitHub makes of a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_files_and_headings(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
