"""Telling a slow worker from a slow link, and either from an overloaded store."""

import pytest

from codedinv.collector.pace import PaceMonitor
from codedinv_tasks._pace import Pace

OTHERS = ["b", "c", "d", "e"]
HEALTHY = Pace(1e10, overall_speed=9e9, bandwidth=1e9)
STARVED = Pace(1e10, overall_speed=5e8, bandwidth=1e7)


def monitor_after(first, others, gap=0.1):
    monitor = PaceMonitor(["a", *OTHERS], silence=0.4)
    for report in (1, 2):
        monitor.observe({"a": first} | dict.fromkeys(OTHERS, others), report * gap)
    return monitor


@pytest.mark.parametrize(
    ("first", "others", "straggles"),
    [
        (Pace(1e9, overall_speed=1e9, bandwidth=1e9), HEALTHY, True),
        (STARVED, HEALTHY, True),
        (Pace(1e10, overall_speed=9e9, bandwidth=1e8), HEALTHY, False),
        (STARVED, Pace(1e10, overall_speed=5e9, bandwidth=2e7), False),
        (Pace(8e9), HEALTHY, False),
    ],
    ids=["slow processor", "slow link", "reading is hidden", "overloaded store", "old release"],
)
def test_who_straggles(first, others, straggles):
    assert list(monitor_after(first, others).stragglers) == ["a"] * straggles


@pytest.mark.parametrize(("gap", "straggles"), [(0.1, True), (0.7, False)])
def test_silence_counts_for_less_where_every_report_is_late(gap, straggles):
    monitor = monitor_after(HEALTHY, HEALTHY, gap)
    for report in range(1, round(1.4 / gap) + 1):
        monitor.observe(dict.fromkeys(OTHERS, HEALTHY), (2 + report) * gap)
    assert list(monitor.stragglers) == ["a"] * straggles


def test_as_many_workers_pay_as_read_for_as_long_as_they_compute():
    workers = monitor_after(STARVED, STARVED).paying_workers(["a", *OTHERS], flops_a_byte=1800)
    store_bandwidth = 5 * STARVED.bandwidth
    assert workers / store_bandwidth == pytest.approx(1800 / (workers * STARVED.speed))
