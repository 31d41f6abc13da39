"""What a report says limited its job."""

import re

import pytest

from codedinv import Report, Usage, WorkerReport
from codedinv.report import bottleneck


def workers(*usages):
    return tuple(WorkerReport("w$", 0, 0, 1, 1.0, False, (), usage) for usage in usages)


@pytest.mark.parametrize(
    ("usage", "words"),
    [
        (Usage(10, 20, 10, 900, 100), "for the store, and computed 25% .* --cache-bind"),
        (Usage(10, 8, 20, 900, 100), "for the store.* --cache-bind"),
        (Usage(10, 20, 10, 900, 100, 200, 50), "for the store.* raise --cache-size"),
        (Usage(10, 20, 0, 10, 900), "for the store.* less of the result"),
        (Usage(10, 20, 10, 100, 100, 900, 100), "for the network.* faster links"),
    ],
)
def test_a_job_that_mostly_waited_for_data_says_for_what_and_the_remedy(usage, words):
    assert re.search(words, bottleneck.describe(workers(usage, None, usage)))


@pytest.mark.parametrize(
    "usage",
    [
        pytest.param(Usage(30, 10, 10, 900), id="mostly computing"),
        pytest.param(Usage(10, 2, 40, 900), id="waiting for a straggler"),
        pytest.param(Usage(0.01, 0.2, 0.1, 900), id="a short job"),
        pytest.param(None, id="old workers"),
    ],
)
def test_other_jobs_say_nothing(usage):
    assert bottleneck.describe(workers(usage, usage)) is None


def test_the_timeline_shows_time_bytes_and_the_remedy():
    pytest.importorskip("matplotlib")
    listed = workers(Usage(1.0, 2.0, 3.0, 4 * 10**6, 5000), None)
    fields = "j", "inv", (2, 2), "direct", "shared", 1, listed, None, 0.0, 0, 2, 6.0, 0.0, 1.0
    figure = Report(*fields, bottleneck="Too slow.").plot()
    bars = [(bar.get_x(), bar.get_width()) for bar in figure.axes[1].patches[::2]]
    assert bars == [(0, 1), (1, 2), (3, 3)]
    assert figure.axes[1].get_yticklabels()[0].get_text() == "store: read 4 MB, wrote 5 kB"
    assert figure.get_suptitle() == "Too slow."
