"""Whatever a release offered is still offered. Additions are free; the lists are never edited."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.fixture(scope="module")
def offered(tmp_path_factory):
    # Loading the Celery app makes a process a worker, so the list is made in another.
    url = f"unix://{tmp_path_factory.mktemp('release')}/unused.sock"
    command = [sys.executable, HERE.parent / "public_interface.py"]
    listing = subprocess.check_output(command, env={**os.environ, "CODEDINV_URL": url}, text=True)
    return set(listing.splitlines())


@pytest.mark.parametrize("release", sorted(HERE.glob("releases/*.txt")), ids=lambda p: p.stem)
def test_nothing_that_was_released_has_gone(release, offered):
    assert sorted(set(release.read_text().splitlines()) - offered) == []
