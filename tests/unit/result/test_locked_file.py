"""The owner file that stands in for a lock where the file system has none."""

import errno
import fcntl
import os
import socket
from unittest.mock import Mock

import pytest

from codedinv.result import locked_file
from codedinv.result.locked_file import LockedFile


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", Mock(side_effect=OSError(errno.ENOLCK, "No locks")))
    monkeypatch.setattr(locked_file, "_TOUCH_SECONDS", 0.01)
    (tmp_path / "x").write_text("work")
    return tmp_path / "x"


def test_one_holder_at_a_time_and_nothing_is_left(path):
    for _ in range(2):
        with LockedFile(path), pytest.raises(BlockingIOError):
            LockedFile(path)
    assert (os.listdir(path.parent), path.read_text()) == (["x"], "work")


def test_an_owner_on_another_host_counts_while_it_touches_its_file(path, monkeypatch):
    monkeypatch.setattr(locked_file, "_STALE_TOUCHES", 6000)
    with LockedFile(path):
        monkeypatch.setattr(socket, "gethostname", lambda: "another")
        with pytest.raises(BlockingIOError):
            LockedFile(path)


@pytest.mark.parametrize(
    "owner", ["elsewhere 1 0.00", "{host} {pid} 0.00", "{host} 999999999 1", ""]
)
def test_a_stale_owner_is_replaced(path, owner):
    path.with_name("x.owner").write_text(owner.format(host=socket.gethostname(), pid=os.getpid()))
    with LockedFile(path) as file:
        assert file.read() == b"work"
    assert os.listdir(path.parent) == ["x"]
