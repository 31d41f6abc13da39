"""The collector's decisions, under scripted events and under random mishaps."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codedinv.coding.placement import make_plan
from codedinv.collector import SCHEMES
from codedinv.collector.messages import (
    Began,
    Claimed,
    Decode,
    Delivered,
    Dispatch,
    Ended,
    Fail,
    Joined,
    Lost,
    Ready,
    Tick,
)
from simulated_cluster import SimulatedCluster

clusters = st.integers(1, 12).flatmap(
    lambda n: st.tuples(st.just(n), st.integers(0, min(3, n - 1)))
)


def unreliable(rng):
    """Lose, delay and repeat messages, which also reorders them."""

    def post(message):
        copies = rng.choices((0, 1, 2), (1, 30, 3))[0]
        return [rng.choice((0.001, 0.001, rng.uniform(0, 3))) for _ in range(copies)]

    return post


def prompt(message):
    return [0.001]


@settings(max_examples=200)
@given(clusters, st.integers(1, 60), st.integers(0, 2**32))
def test_shared_decodes_while_one_worker_lives(cluster, panels, seed):
    (workers, stragglers), rng = cluster, random.Random(seed)
    doomed = rng.sample(range(workers), rng.randrange(workers))
    stops = {worker: rng.choice((0, rng.uniform(0, 10))) for worker in doomed}
    speeds = [rng.choice((0.2, 0.3, 1, 4)) for _ in range(workers)]
    simulated = SimulatedCluster("shared", speeds, stragglers, panels, unreliable(rng), stops)
    assert isinstance(simulated.run(), Decode)
    assert simulated.heard == set(range(panels))


@settings(max_examples=200)
@given(clusters, st.integers(1, 60), st.integers(0, 2**32))
def test_paper_decodes_from_one_whole_class_despite_s_stragglers(cluster, panels, seed):
    (workers, stragglers), rng = cluster, random.Random(seed)
    stops = {worker: rng.uniform(0, 5) for worker in rng.sample(range(workers), stragglers)}
    speeds = [rng.uniform(0.1, 1) for _ in range(workers)]
    simulated = SimulatedCluster("paper", speeds, stragglers, panels, unreliable(rng), stops)
    outcome = simulated.run()
    assert isinstance(outcome, Decode)
    assert simulated.heard == outcome.suppliers.keys() == set(range(panels))
    for panel, worker in outcome.suppliers.items():
        assert panel in simulated.finished[worker]
        assert simulated.plan.workers.index(worker) % (stragglers + 1) == outcome.residue_class


@given(st.sampled_from(["shared", "paper"]), clusters, st.integers(0, 2**32))
def test_losing_every_worker_ends_in_failure_and_never_in_a_hang(scheme, cluster, seed):
    (workers, stragglers), rng = cluster, random.Random(seed)
    stops = {worker: rng.uniform(0, 3) for worker in range(workers)}
    simulated = SimulatedCluster(scheme, [1] * workers, stragglers, 60, unreliable(rng), stops)
    assert isinstance(simulated.run(horizon=100), Fail)


@pytest.mark.parametrize("workers", [2, 5, 8])
def test_sharing_costs_healthy_workers_no_extra_work(workers):
    simulated = SimulatedCluster("shared", [1] * workers, 1, 24 * workers, prompt)
    assert isinstance(simulated.run(), Decode)
    assert simulated.claims == 24 * workers


def test_a_frozen_worker_is_covered_long_before_it_is_declared_lost():
    simulated = SimulatedCluster("shared", [1] * 4, 1, 96, prompt, {0: 0.5}, silence=1000)
    assert isinstance(simulated.run(), Decode)
    assert simulated.now < 1.1 * 96 / 3


def collector(scheme, workers, stragglers, panels):
    names = {name: name for name in workers}
    plan = make_plan(range(panels + 1), range(panels), dict.fromkeys(names, "host"), stragglers)
    made = SCHEMES[scheme](plan, names, 60)
    return made, made.start(0)


def tell(made, now, *events):
    return [action for event in events for action in made.handle(event, now)]


def test_each_block_goes_to_s_plus_1_different_workers():
    _, orders = collector("paper", "abcd", 1, 4)
    assert [(o.worker, o.block, o.residue_class, o.panels) for o in orders] == [
        ("a", 0, 0, (0, 1)),
        ("c", 0, 1, (0, 1)),
        ("b", 1, 0, (2, 3)),
        ("d", 1, 1, (2, 3)),
    ]


def test_paper_waits_for_a_class_where_shared_decodes_from_mixed_ones():
    mixed = Delivered(0, 0), Delivered(3, 1)
    paper, _ = collector("paper", "abcd", 1, 2)
    assert tell(paper, 1, *mixed) == []
    assert tell(paper, 2, Delivered(1, 0, kept=False)) == [Decode(1, {0: "c", 1: "d"})]
    shared, _ = collector("shared", "abcd", 1, 2)
    assert tell(shared, 1, *mixed) == [Decode(None, {})]
    assert tell(shared, 2, *mixed, Lost("a"), Tick()) == []


def test_a_helper_goes_to_the_block_furthest_behind():
    shared, _ = collector("shared", "abc", 0, 12)
    tell(shared, 0, Began(0), Ready(0), Claimed(1, 4), Claimed(1, 5), Claimed(2, 8))
    tell(shared, 1, *(event(0, p) for p in range(4) for event in (Claimed, Delivered)))
    assert tell(shared, 1, Ended(0, exhausted=True)) == [Dispatch(3, "a", 2, None, None)]


def test_a_newcomer_helps_only_if_the_job_will_outlast_its_preparing():
    shared, _ = collector("shared", "a", 0, 10)
    tell(shared, 0, Began(0))
    tell(shared, 30, Ready(0))
    tell(shared, 35, *(event(0, p) for p in range(5) for event in (Claimed, Delivered)))
    assert tell(shared, 35, Joined("b", "b")) == []
    # Now the job has stalled for as long as preparing takes.
    assert tell(shared, 66, Tick()) == [Dispatch(1, "b", 0, None, None)]


def test_a_panel_with_many_hung_holders_still_gets_another():
    shared, _ = collector("shared", "abc", 0, 1)
    tell(shared, 0, Ready(1), Ready(2), Claimed(0, 0), Ended(2, True), Ended(1, True))
    assert tell(shared, 1, Tick()) == [Dispatch(3, "b", 0, None, (0,))]
    assert tell(shared, 1, Claimed(3, 0)) + tell(shared, 15, Tick()) == []
    assert tell(shared, 17, Tick()) == [Dispatch(4, "c", 0, None, (0,))]
    # All three die in one accident, for which the panel is not to blame.
    tell(shared, 18, *map(Began, (0, 3, 4)), Claimed(4, 0))
    assert tell(shared, 30, *map(Lost, "abc")) == []
    assert tell(shared, 31, Joined("d", "d")) == [Dispatch(5, "d", 0, None, (0,))]
