import contextlib

import pytest

from codedinv._processes import ProcessYard
from operations.programs import Programs


@pytest.fixture(scope="module")
def yard():
    with contextlib.closing(ProcessYard()) as opened:
        yield opened


@pytest.fixture
def programs(yard):
    with Programs(yard) as started:
        yield started
