import contextlib

import pytest

from codedinv.local.supervisor import Supervisor
from operations.programs import Programs


@pytest.fixture(scope="module")
def supervisor():
    with contextlib.closing(Supervisor()) as opened:
        yield opened


@pytest.fixture
def programs(supervisor):
    with Programs(supervisor) as started:
        yield started
