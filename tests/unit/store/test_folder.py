import os
import stat
import threading
import time

import numpy as np
import pytest

from codedinv import ClusterError
from codedinv_tasks._timings import Timings
from codedinv_tasks.store import codec
from codedinv_tasks.store.chunks import raw_bytes
from codedinv_tasks.store.data.location import Location

PIECE = np.arange(300_000.0)
CHECKSUM = codec.checksum(raw_bytes(PIECE))
NAME, FILE = "codedinv:matrix:ab:0", "codedinv.matrix.ab.0.piece"


def folder(path, options="wait=0", keep=1000):
    return Location.resolve(f"file://{path}?{options}").open(Timings(keep=keep))


def reads(store, name=NAME):
    target = np.zeros_like(PIECE)
    return store.read_into(name, target, CHECKSUM) and np.array_equal(target, PIECE)


def age(path, seconds):
    os.utime(path, (time.time() - seconds,) * 2, follow_symlinks=False)


def test_a_piece_is_written_read_renewed_and_deleted(tmp_path):
    store = folder(tmp_path / "made" / "here")
    store.put(NAME, raw_bytes(PIECE))
    assert store.renew([NAME, "codedinv:other"]) == ["codedinv:other"]
    assert reads(store)
    assert store.memory().used == pytest.approx(PIECE.nbytes, abs=100)
    store.delete([NAME, "codedinv:other"])
    assert not reads(store)
    assert store.memory().used == 0


def test_a_piece_of_format_1_is_read(tmp_path):
    (tmp_path / FILE).write_bytes(PIECE.tobytes() + b"codedinv piece 1\0\0\0\0\0\x20\xac\x40")
    (tmp_path / "codedinv.folder").write_text("codedinv data folder 1 0123456789abcdef\n")
    store = folder(tmp_path)
    assert store.marks() == ("0123456789abcdef",)
    assert store.renew([NAME]) == []
    assert reads(store)


def test_a_reader_never_sees_part_of_a_piece(tmp_path):
    store = folder(tmp_path)
    store.put(NAME, raw_bytes(PIECE))
    writer = threading.Thread(target=lambda: [store.put(NAME, raw_bytes(PIECE)) for _ in range(50)])
    writer.start()
    while writer.is_alive():
        assert (tmp_path / FILE).read_bytes().startswith(PIECE.tobytes())
    assert os.listdir(tmp_path) == [FILE]


def test_a_file_that_is_not_seen_at_first_is_waited_for(tmp_path, monkeypatch):
    writer, reader = folder(tmp_path), folder(tmp_path, "wait=60")
    pauses = []

    def pause(seconds):
        pauses.append(seconds)
        if len(pauses) == 3:
            writer.put(NAME, raw_bytes(PIECE))

    monkeypatch.setattr(time, "sleep", pause)
    assert reads(reader)
    assert len(pauses) == 3


@pytest.mark.parametrize(
    ("options", "modes"), [("wait=0", (0o700, 0o600)), ("share=group", (0o2770, 0o660))]
)
def test_files_are_private_unless_a_group_is_asked_for(tmp_path, options, modes):
    store = folder(tmp_path / "data", options)
    store.ping()
    store.put(NAME, raw_bytes(PIECE))
    assert stat.S_IMODE((tmp_path / "data").stat().st_mode) == modes[0]
    assert {stat.S_IMODE(p.stat().st_mode) for p in (tmp_path / "data").iterdir()} == {modes[1]}


def test_files_expire_by_their_own_lifetimes(tmp_path):
    short, long = folder(tmp_path, keep=100), folder(tmp_path, keep=10_000)
    for name in ("old", "young", "renewed", "prolonged"):
        short.put(f"codedinv:{name}", raw_bytes(PIECE))
    long.put("codedinv:lasting", raw_bytes(PIECE))
    long.renew(["codedinv:prolonged"])
    (tmp_path / "codedinv.0a.unfinished").write_bytes(b"its writer was killed")
    for path in tmp_path.iterdir():
        age(path, 90 if "young" in path.name else 200)
    short.renew(["codedinv:renewed"])
    short.ping()
    left = {path.name.split(".")[1] for path in tmp_path.iterdir()}
    assert left == {"folder", "young", "renewed", "prolonged", "lasting"}


def test_nothing_but_our_own_files_is_removed(tmp_path):
    data, outside = tmp_path / "data", tmp_path / "outside"
    (data / "codedinv.job.dir.piece").mkdir(parents=True)
    outside.write_bytes(PIECE.tobytes() + b"codedinv piece 1" + bytes(8))
    (data / "codedinv.job.link.piece").symlink_to(outside)
    for name in ("results.npy", "codedinv.job.notes.txt", "a.piece", "codedinv.lookalike.piece"):
        (data / name).write_text("someone else's")
    before = set(data.iterdir())
    for path in before:
        age(path, 10**6)
    store = folder(data)
    store.ping()
    store.purge("codedinv:job:")
    names = ["../outside", str(outside), "codedinv:../../outside", "results.npy", "codedinv:a\n"]
    names += ["codedinv:job:dir", "codedinv:job:link"]
    assert store.renew(names) == names
    assert not any(reads(store, name) for name in names)
    store.delete(names)
    assert set(data.iterdir()) == before | {data / "codedinv.folder"}
    assert outside.read_bytes().endswith(bytes(8))
    with pytest.raises(ValueError, match="not the name of a piece"):
        store.put("../outside", raw_bytes(PIECE))


def test_a_folder_is_known_by_its_mark_and_not_its_path(tmp_path):
    here = folder(tmp_path / "data")
    marks = here.marks()
    (tmp_path / "data").rename(tmp_path / "elsewhere")
    assert folder(tmp_path / "elsewhere").is_at(here.url, marks)
    assert not folder(tmp_path / "data").is_at(here.url, marks)
    assert not here.is_at("", ())


def test_a_path_that_is_no_folder_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ClusterError, match="Check the data URL") as caught:
        folder(tmp_path / "file").ping()
    assert type(caught.value) is ClusterError
