"""Real caches that are harmed while this process reads and writes a log of factors.

Whole jobs on workers with caches are in test_cached_jobs.py.
"""

import contextlib
import logging
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import psutil
import pytest
import redis

from codedinv.local.cache_server import running_cache
from codedinv_tasks._timings import Timings
from codedinv_tasks.store import codec, keys, matrices, roster
from codedinv_tasks.store.address import Address
from codedinv_tasks.store.caches import Caches
from codedinv_tasks.store.connection import Store
from codedinv_tasks.store.data.location import Location
from codedinv_tasks.store.factors import FactorLog
from codedinv_tasks.store.matrices import InputLost, Upload
from codedinv_tasks.store.records import Heartbeat
from rig import Rig, wait_until

NAMES = "abcd"
ARRAYS = [np.random.default_rng(0).normal(size=(3000, 300)), np.arange(7), np.empty(0)]
SIZE = sum(array.nbytes for array in ARRAYS)
PATIENT = 300.0
"""A `silence` under which no healthy cache is taken for late, however busy this machine is."""


class Machines:
    """Caches on the roster under the names of workers that do not exist."""

    def __init__(self, rig, stack, data=None):
        self.rig, self._stack, self._data = rig, stack, data
        self.beats, self.servers, self.digest = {}, {}, keys.new_id()

    def start(self, names=NAMES, size=10**8):
        for name in names:
            before = set(psutil.Process().children())
            cache = self._stack.enter_context(running_cache("127.0.0.1", 0, size, None))
            started = set(psutil.Process().children()) - before
            self.servers[name] = next(p for p in started if p.name().endswith("-server"))
            self.announce(name, cache=cache)

    def announce(self, name, features=codec.FEATURES, **fields):
        self.beats[name] = Heartbeat(name, name, name, 0, 1, (), 0, (), features, **fields)
        roster.beat(self.store(), self.beats[name])

    def store(self, silence=PATIENT):
        store = Store(Address.resolve(self.rig.url), Timings(silence), data=self._data)
        return self._stack.enter_context(contextlib.closing(store))

    def view(self, name, silence=PATIENT):
        """Return the log as a worker of that name sees it."""
        caches = Caches(store := self.store(silence))
        caches.begin_task(name)
        log = FactorLog(store, self.digest, "test", caches)
        log.refresh()
        return log

    def view_without_caches(self):
        log = FactorLog(self.store(), self.digest, "test")
        log.refresh()
        return log

    def login(self, name):
        cache = self.beats[name].cache
        return redis.Redis(cache.host, cache.port, password=cache.password, protocol=2)

    def cached_keys(self, step, name):
        log = self.view(name)
        return [
            f"{log._name(log.steps[step].attempt, part, index)}@{offset}"
            for part, placements in enumerate(log.steps[step].cached)
            for holder, index, offset, *_ in placements
            if holder == name
        ]


@pytest.fixture(scope="module")
def _empty_rig():
    with Rig() as rig:
        yield rig


@pytest.fixture
def machines(_empty_rig, request, tmp_path):
    _empty_rig.redis.flushall()
    in_folder = getattr(request, "param", "") == "folder"
    with contextlib.ExitStack() as stack:
        data = Location.resolve(f"file://{tmp_path}?wait=0") if in_folder else None
        yield Machines(_empty_rig, stack, data)


def read(log, step=0):
    """Check a step's arrays, and return the share of their bytes that came from the store."""
    log._store.usage.restart()
    for part, array in enumerate(ARRAYS):
        np.testing.assert_array_equal(log.read(step, part), array)
    usage = log._store.usage.totals()
    assert usage.from_store + usage.from_caches == SIZE
    return usage.from_store / SIZE


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


class Death(Exception):
    pass


def die():
    raise Death


def test_a_step_is_spread_evenly_over_the_other_machines(machines):
    machines.start()
    assert machines.view("a").publish(0, ARRAYS)
    reader = machines.view("no cache")
    assert read(reader) == 0
    held = dict.fromkeys(NAMES, 0)
    for holder, _, _, size, _ in reader.steps[0].cached[0]:
        held[holder] += size
    assert held == {"a": 0, **dict.fromkeys("bcd", ARRAYS[0].nbytes / 3)}
    assert read(machines.view_without_caches()) == 1


@pytest.mark.parametrize("machines", ["redis", "folder"], indirect=True)
@pytest.mark.parametrize("harm", ["kill", "suspend", "wrong bytes", "short value"])
def test_the_store_serves_only_what_a_bad_cache_held(machines, caplog, harm):
    machines.start()
    machines.view("a").publish(0, ARRAYS)
    reader = machines.view("b", silence=20 if harm == "suspend" else PATIENT)
    assert read(reader) == 0
    if harm in ("kill", "suspend"):
        getattr(machines.servers["c"], harm)()
    else:
        with machines.login("c") as cache:
            for key in machines.cached_keys(0, "c"):
                cache.set(key, os.urandom(len(cache.get(key)) - (harm == "short value")))
    for _ in range(3):
        assert read(reader) == pytest.approx(1 / 3, abs=0.01)
    if harm != "short value":  # That one is as good as evicted, which is no fault.
        [warning] = warnings(caplog)
        assert "The cache of c at 127.0.0.1" in warning
        assert machines.beats["c"].cache.password not in warning
        assert reader.publish(1, ARRAYS)
        assert {placement[0] for placement in reader.steps[1].cached[0]} == {"a", "d"}


def test_a_cache_that_is_back_is_used_again_without_a_second_warning(machines, caplog):
    machines.start("abc")
    machines.view("a").publish(0, ARRAYS)
    reader = machines.view("a", silence=1)
    for _ in range(2):
        machines.servers["c"].suspend()
        assert read(reader) > 0
        machines.servers["c"].resume()
        wait_until(lambda: read(reader) == 0)
    assert sum("cache of c" in warning for warning in warnings(caplog)) == 1


def test_a_cache_that_is_always_a_little_late_is_given_up(machines):
    machines.start()
    machines.view("a").publish(0, ARRAYS)
    reader = machines.view("a", silence=10)
    assert read(reader) == 0

    def is_given_up():
        machines.servers["c"].suspend()
        (thaw := threading.Timer(0.3, machines.servers["c"].resume)).start()
        share = read(reader)
        thaw.join()
        return share > 0

    wait_until(is_given_up)
    assert "c" not in reader._caches.usable()


def test_a_full_cache_forgets_old_steps_and_keeps_to_its_size(machines):
    machines.start("abc", size=20 * 10**6)
    writer = machines.view("a")
    for step in range(12):
        writer.publish(step, ARRAYS)
    assert read(writer, 0) > 0.9
    assert read(writer, 11) < 0.9
    with machines.login("b") as cache:
        names = [key for step in range(12) for key in machines.cached_keys(step, "b")]
        assert 0 < sum(len(cache.get(name) or b"") for name in names) <= 20 * 10**6


@pytest.mark.parametrize("reason", ["old worker", "dead cache", "tiny cache"])
def test_a_step_that_not_all_could_read_from_caches_is_stored_before_it_is_listed(machines, reason):
    machines.start("ab")
    machines.start("c", size=10**6 if reason == "tiny cache" else 10**8)
    if reason == "old worker":
        machines.announce("old", features=("shared-dense",))
    elif reason == "dead cache":
        machines.servers["c"].kill()
    with pytest.raises(Death):
        machines.view("a").publish(0, ARRAYS, die)
    assert read(machines.view_without_caches()) == 1


def test_a_reader_without_caches_waits_for_the_copy_to_the_store(machines):
    machines.start()
    with ThreadPoolExecutor(1) as pool:
        reading = []

        def listed():
            reader = machines.view_without_caches()
            waiting, wait = threading.Event(), reader._await_copy
            reader._await_copy = lambda step: waiting.set() or wait(step)
            reading.append(pool.submit(read, reader))
            assert waiting.wait(60)

        assert machines.view("a").publish(0, ARRAYS, listed)
        assert reading[0].result() == 1


def test_a_reader_stores_the_step_of_a_writer_that_died(machines):
    machines.start()
    with pytest.raises(Death):
        machines.view("a", silence=1).publish(0, ARRAYS, die)
    machines.servers["a"].kill()
    reader = machines.view("b", silence=8)
    wait_until(lambda: reader.read(0, 1).size and not machines.rig.redis.keys("*:unstored"))
    assert read(machines.view_without_caches()) == 1


def test_a_step_that_died_with_its_writer_and_a_cache_is_cut_from_the_log(machines):
    machines.start()
    machines.view("a").publish(0, ARRAYS)
    with pytest.raises(Death):
        machines.view("a", silence=2).publish(1, ARRAYS, die)
    machines.servers["c"].kill()
    with pytest.raises(InputLost):
        read(machines.view("b", silence=2), 1)
    assert list(machines.view("b").steps) == [0]
    assert not machines.rig.redis.keys("*:unstored")


def test_the_store_sends_a_matrix_that_all_need_about_once(machines):
    machines.start()
    matrix = np.random.default_rng(0).normal(size=(6000, 2000))
    upload = Upload(matrix)
    store, job = machines.store(), keys.new_id()
    upload.hold(store, job)
    upload.write(store, verify=False, check=lambda: None)

    def fetch(name):
        log = machines.view(name)
        np.testing.assert_array_equal(
            matrices.fetch(log._store, upload.header, log._caches), matrix
        )
        return log._store.usage.totals().from_store / matrix.nbytes

    with ThreadPoolExecutor(3) as pool:
        assert 1 <= sum(pool.map(fetch, ["a", "b", "no cache"])) < 1.3
    assert fetch("d") == 0
    for name in NAMES:
        machines.servers[name].kill()
    assert fetch("d") == 1


def test_a_worker_that_uses_tls_sends_nothing_to_a_cache(machines):
    machines.start("ab")
    secure = replace(Address.resolve(machines.rig.url), tls={"ssl_cert_reqs": "required"})
    cluster = Location.resolve("rediss+cluster://127.0.0.1:1")
    for store in (
        Store(secure, Timings()),
        Store(Address.resolve(machines.rig.url), Timings(), data=cluster),
    ):
        assert Caches(store).usable() == []
    assert Caches(machines.store()).usable() == ["a", "b"]


def test_a_cache_has_a_password_and_only_the_commands_that_it_needs(machines):
    machines.start("a")
    cache, key = machines.beats["a"].cache, f"{keys.MATRIX}x"
    assert cache.password not in repr(machines.beats["a"]) + str(machines.servers["a"].cmdline())
    with pytest.raises(redis.AuthenticationError):
        redis.Redis(cache.host, cache.port, protocol=2, retry=None).get(key)
    with machines.login("a") as client:
        assert client.set(key, "1")
        for command in ("CONFIG GET dir", "EVAL return 0", "KEYS *", "INFO", "SET other 1"):
            with pytest.raises(redis.exceptions.NoPermissionError):
                client.execute_command(*command.split())
