"""What a partial file tells the process that goes on with it."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from codedinv import InputError, NotConvergedError
from codedinv.result.file_sink import FileSink, require_disk
from codedinv_tasks._work import Work
from codedinv_tasks.solvers.interface import CheckedPanel, Settings

WORK = Work(Settings(pseudo=True), 200, 200, False)


def panel(rank, warning=None, **flags):
    return CheckedPanel(None, "direct", 0.0, 0, rank, warning=warning, **flags)


def half_written(out, rank, warning=None, **flags):
    sink = FileSink(WORK, (200, 200), (0, 100, 200), out, "0123456789ab")
    sink.findings.add(panel(rank, warning, **flags))
    sink.write(0, np.ones((100, 200)))
    sink.seal(0, None)
    sink.abandon(keep=True)


@pytest.mark.parametrize(("first", "other"), [(7, 8), (0, None), (None, 7)])
def test_panels_of_two_ranks_are_not_joined_across_processes(tmp_path, first, other):
    half_written(tmp_path / "x.npy", first)
    sink = FileSink(WORK, (200, 200), (0, 100, 200), tmp_path / "x.npy", "0123456789ab")
    assert sink.recover() == {0}
    sink.findings.add(panel(first))
    with pytest.raises(NotConvergedError, match="rank"):
        sink.findings.add(panel(other))
    sink.abandon(keep=False)


def test_a_panel_that_fits_any_rank_settles_none(tmp_path):
    half_written(tmp_path / "x.npy", None, any_rank=True)
    sink = FileSink(WORK, (200, 200), (0, 100, 200), tmp_path / "x.npy", "0123456789ab")
    sink.findings.add(panel(7))
    assert sink.findings.rank == 7
    sink.abandon(keep=False)


@pytest.mark.parametrize("findings", [(7, "σ shows no gap."), (0, None), (None, "Noise.")])
def test_the_rank_and_its_warning_outlive_the_process(tmp_path, findings):
    half_written(tmp_path / "x.npy", *findings)
    sink = FileSink(WORK, (200, 200), (0, 100, 200), tmp_path / "x.npy", "0123456789ab")
    assert (sink.findings.rank, sink.findings.warning) == findings
    sink.abandon(keep=False)


@pytest.mark.parametrize(("missing", "rank"), [(1024, 7), (1040, None)])
def test_a_file_without_the_optional_ending_still_opens(tmp_path, missing, rank):
    half_written(tmp_path / "x.npy", 7, "No gap.")
    (partial,) = tmp_path.iterdir()
    partial.write_bytes(partial.read_bytes()[:-missing])
    sink = FileSink(WORK, (200, 200), (0, 100, 200), tmp_path / "x.npy", "0123456789ab")
    assert (sink.recover(), sink.findings.rank, sink.findings.warning) == ({0}, rank, None)
    sink.abandon(keep=False)


def test_what_is_written_already_needs_no_free_space(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=200_000))
    with pytest.raises(InputError, match="needs 320 kB"):
        require_disk(tmp_path / "x.npy", WORK)
    half_written(tmp_path / "x.npy", 7)
    require_disk(tmp_path / "x.npy", WORK)
