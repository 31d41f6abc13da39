"""Who factorises, under scripted events and under random mishaps."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedinv.coding.placement import make_plan
from codedinv.collector.few_factorisers import FewFactorisersCollector
from codedinv.collector.messages import (
    Began,
    Claimed,
    Decode,
    Delivered,
    Joined,
    Lost,
    Ready,
    Refused,
    Tick,
    Vanished,
)
from simulated_cluster import PATIENCE, SimulatedCluster

WORKERS = ["a1", "a2", "a3", "a4", "a5", "a6", "b1", "b2"]
"""The letter is the host."""


def started(stragglers=1):
    """Return a collector whose first workers have begun, and their names."""
    plan = make_plan(range(41), range(40), {name: name[0] for name in WORKERS}, stragglers)
    names = dict(zip(WORKERS, WORKERS, strict=True))
    collector = FewFactorisersCollector(plan, names, PATIENCE, WORKERS, lambda name: name[0])
    orders = collector.start(0.0)
    assert [collector.handle(Began(order.replica), 0.0) for order in orders] == [[]] * len(orders)
    return collector, [order.worker for order in orders]


def called(collector, event, now):
    return [order.worker for order in collector.handle(event, now)]


@pytest.mark.parametrize(("stragglers", "first"), [(0, "a1"), (1, "a1 b1"), (3, "a1 b1 a2 b2")])
def test_s_plus_one_factorise_on_as_many_hosts_as_there_are(stragglers, first):
    collector, workers = started(stragglers)
    assert workers == first.split()
    assert called(collector, Joined("c1", "c1"), 1.0) + called(collector, Tick(), 1000.0) == []


@pytest.mark.parametrize("mishap", [Lost("b1"), Vanished(1), Refused(1, "no memory")])
def test_one_that_drops_out_is_replaced_by_one_on_another_host_than_the_survivor(mishap):
    assert called(started()[0], mishap, 1.0) == ["b2"]


def test_one_that_never_begins_is_passed_over():
    collector, _ = started()
    assert called(collector, Lost("b1"), 1.0) == ["b2"]
    assert called(collector, Tick(), 2.0) == []
    assert called(collector, Tick(), 5.0) == ["a2"]


@pytest.mark.parametrize(("joining_seconds", "joiners"), [(10.0, 0), (0.5, 6)])
def test_the_others_join_only_if_that_pays(joining_seconds, joiners):
    collector, _ = started()
    joined = called(collector, Ready(0, joining_seconds), 10.0)
    for panel in range(3):
        joined += called(collector, Claimed(0, panel), 10.0 + panel / 10)
        joined += called(collector, Delivered(0, panel), 10.1 + panel / 10)
    assert len(joined) == joiners


def test_they_join_a_job_that_has_stalled():
    collector, _ = started()
    collector.handle(Ready(0, 10.0), 10.0)
    assert collector.next_deadline() == 30.0
    assert (len(called(collector, Tick(), 29.0)), len(called(collector, Tick(), 30.0))) == (0, 6)


def test_s_plus_one_start_again_when_the_factors_are_lost():
    collector, _ = started()
    collector.handle(Ready(0, 10.0), 10.0)
    assert called(collector, Lost("b1"), 11.0) == []
    assert called(collector, Vanished(0), 12.0) == ["a2", "b2"]


@settings(max_examples=100)
@given(st.integers(1, 10), st.integers(0, 3), st.integers(1, 60), st.integers(0, 2**32))
def test_it_decodes_while_one_worker_lives(workers, stragglers, panels, seed):
    rng = random.Random(seed)

    def post(message):
        copies = rng.choices((0, 1, 2), (1, 30, 3))[0]
        return [rng.choice((0.001, 0.001, rng.uniform(0, 3))) for _ in range(copies)]

    doomed = rng.sample(range(workers), rng.randrange(workers))
    stops = {worker: rng.choice((0, rng.uniform(0, 10))) for worker in doomed}
    speeds = [rng.choice((0.2, 0.3, 1, 4)) for _ in range(workers)]
    simulated = SimulatedCluster(
        "shared", speeds, min(stragglers, workers - 1), panels, post, stops
    )
    names = {name: name for name in simulated.plan.workers}
    simulated.collector = FewFactorisersCollector(
        simulated.plan, names, PATIENCE, list(names), lambda name: name[-1]
    )
    assert isinstance(simulated.run(), Decode)
    assert simulated.heard == set(range(panels))
