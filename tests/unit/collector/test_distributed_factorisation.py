"""The scheduling of a distributed factorisation, under lost, late and repeated steps."""

import math
import random

import pytest

import simulated_factorisation
from codedinv.collector.messages import Decode, Fail
from codedinv_tasks.solvers.distributed_dense.plan import FactorPlan
from simulated_factorisation import Machine, SimulatedFactorisation
from simulated_network import Network

SPEED = 1e10


def lu(steps, width=128):
    return FactorPlan("lu", steps * width, tuple(range(0, steps * width + 1, width)), 8)


def simulate(machines, steps=48, post=lambda event: [0.001], link=math.inf):
    cluster = SimulatedFactorisation(lu(steps), 64, machines, post, Network(link))
    assert isinstance(cluster.run(), Decode)
    return cluster


@pytest.mark.parametrize("seed", range(60))
def test_every_step_and_panel_is_done_while_one_worker_lives(seed):
    rng = random.Random(seed)

    def machine(mortal):
        stop = rng.choice([math.inf, rng.uniform(0, 2)]) if mortal else math.inf
        thaw = stop + rng.choice([0.2, 1, 4, math.inf])
        return Machine(SPEED / rng.choice([1, 1, 2, 20]), stop, thaw, rng.choice([1, 2, 99]))

    def post(event):
        return [rng.expovariate(20) for _ in range(rng.choice([0, 1, 1, 1, 2]))]

    machines = [machine(number > 0) for number in range(rng.randint(1, 9))]
    rng.shuffle(machines)
    steps, panels = rng.randint(1, 20), rng.randint(1, 20)
    stragglers = rng.randrange(len(machines))
    cluster = SimulatedFactorisation(lu(steps), panels, machines, post, None, stragglers, 3.0)
    assert isinstance(cluster.run(horizon=200), Decode)
    assert list(cluster.log) == list(range(steps))
    assert cluster.delivered == set(range(panels))


def test_healthy_workers_repeat_nothing_and_take_turns():
    one, eight = (simulate([Machine(SPEED)] * 2), simulate([Machine(SPEED)] * 8))
    assert eight.flops == pytest.approx(one.flops)
    assert eight.now < one.now / 3.5
    assert not eight.named
    assert [int(eight.log[step]) for step in range(8)] == list(range(8))


@pytest.mark.parametrize("victim", [0, 5])
@pytest.mark.parametrize("share", [0, 0.2, 0.6])
def test_a_frozen_worker_costs_little_more_than_its_share(victim, share):
    healthy = simulate([Machine(SPEED)] * 8).now
    frozen = simulate(
        [Machine(SPEED, share * healthy if w == victim else math.inf) for w in range(8)]
    )
    assert frozen.now < 1.4 * healthy
    assert frozen.named == {victim}


def test_a_slow_worker_loses_its_panels_before_their_turn():
    healthy = simulate([Machine(SPEED)] * 8).now
    slow = simulate([Machine(SPEED / (20 if w == 3 else 1)) for w in range(8)])
    assert slow.now < 1.3 * healthy
    assert "00003" not in [slow.log[step] for step in range(8, 48)]


def test_a_worker_that_comes_back_gets_work_again():
    alone = simulate([Machine(SPEED), Machine(SPEED, 0)])
    helped = simulate([Machine(SPEED), Machine(SPEED, 0, 3)])
    assert helped.now < 0.65 * alone.now
    assert "00001" in helped.log.values()


def test_early_passes_fill_the_waits_for_steps(monkeypatch):
    monkeypatch.setattr(simulated_factorisation, "KEEPS_STEPS", False)
    early = simulate([Machine(SPEED)] * 8, link=2e8)
    monkeypatch.setattr(simulated_factorisation, "EARLY_COLUMNS", math.inf)
    late = simulate([Machine(SPEED)] * 8, link=2e8)
    assert early.flops == pytest.approx(late.flops)
    assert early.now < 0.97 * late.now


def test_panels_are_dealt_anew_for_a_worker_that_is_back_before_the_last_step():
    healthy = simulate([Machine(SPEED)] * 4, steps=96)
    cluster = simulate([*[Machine(SPEED)] * 3, Machine(SPEED, 0, healthy.factorised)], steps=96)
    assert [len(worker.finished) for worker in cluster.workers.values()] == [16] * 4


@pytest.mark.parametrize(("steps", "shares"), [(12, [32, 32]), (96, [38, 26])])
def test_speeds_count_once_they_have_been_measured_for_long(steps, shares):
    cluster = simulate([Machine(SPEED), Machine(SPEED / 1.5)], steps)
    assert [len(worker.finished) for worker in cluster.workers.values()] == shares


@pytest.mark.parametrize("factor", [2, 4])
def test_panels_are_dealt_anew_when_a_worker_slows_before_the_last_step(factor):
    healthy, machines = simulate([Machine(SPEED)] * 8, 96), [Machine(SPEED) for _ in range(8)]
    cluster = SimulatedFactorisation(lu(96), 64, machines, lambda event: [0.001])
    cluster._at(0.9 * healthy.factorised, setattr, machines[3], "speed", SPEED / factor)
    assert isinstance(cluster.run(), Decode)
    assert cluster.now < 1.2 * healthy.now


def test_the_job_fails_when_every_worker_is_gone():
    cluster = SimulatedFactorisation(lu(20), 8, [Machine(SPEED, 0.1)] * 3, lambda event: [0.0])
    outcome = cluster.run()
    assert isinstance(outcome, Fail)
    assert "Every worker is gone" in outcome.reason


def test_caches_let_more_workers_pay_than_one_store_can_feed():
    order, speed = 24 * 128, SPEED / 10
    link = 22 * 8 * order**2 / (2 * order**3 / speed)  # It moves A 22 times in one worker's time.

    def invert(workers, caches):
        network, machines = Network(link, link, caches), [Machine(speed)] * workers
        cluster = SimulatedFactorisation(lu(24), 24, machines, lambda event: [0.001], network)
        assert isinstance(cluster.run(), Decode)
        return cluster.now, cluster.links.sent["store"] / (8 * order**2)

    (four, _), (eight, _), (cached, sent) = invert(4, False), invert(8, False), invert(8, True)
    assert cached < 0.75 * four
    assert eight < 1.15 * four  # The four that are rested have read some of A and L by then.
    assert sent == pytest.approx(2)
