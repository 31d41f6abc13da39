"""Cores and memory under made-up cgroup trees."""

import os
import resource
from types import SimpleNamespace

import psutil
import pytest

from codedinv import InputError
from codedinv_tasks import _machine

GIB = 2**30
V1 = "5:memory:/a/b\n4:cpu,cpuacct:/a/b\n3:cpuset:/other\n1:name=systemd:/a/b\n"
V2 = "0::/a/b\n"


@pytest.fixture
def tree(tmp_path, monkeypatch):
    """Lay out cgroup files, on a machine with 16 cores and 32 of its 64 GiB free."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    memory = SimpleNamespace(total=64 * GIB, available=32 * GIB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)

    def lay_out(membership, files):
        for name, content in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(content))
        return tmp_path, tmp_path / "membership"

    return lay_out


def quota_v1(group, quota):
    return {f"cpu/{group}/cpu.cfs_quota_us": quota, f"cpu/{group}/cpu.cfs_period_us": 100000}


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        pytest.param("", {}, 16, id="no cgroups"),
        pytest.param(V2, {"a/b/cpu.max": "max 100000\n"}, 16, id="v2 no limit"),
        pytest.param(V2, {"a/b/cpu.max": "250000 100000\n"}, 2, id="v2 rounds down"),
        pytest.param(V2, {"a/b/cpu.max": "50000 100000\n"}, 1, id="v2 under a core"),
        pytest.param(V2, {"a/b/cpu.max": "9900000 100000\n"}, 16, id="v2 over the machine"),
        pytest.param(V2, {"a/cpu.max": "3000 1000", "a/b/cpu.max": "8000 1000"}, 3, id="v2 parent"),
        pytest.param("0::/\n", {"cpu.max": "400000 100000\n"}, 4, id="v2 container"),
        pytest.param(V1, quota_v1("a/b", -1), 16, id="v1 no limit"),
        pytest.param(V1, quota_v1("a/b", 300000), 3, id="v1"),
        pytest.param(V1, quota_v1(".", 200000), 2, id="v1 container"),
        pytest.param(V1, quota_v1("other", 100000), 16, id="v1 another group"),
    ],
)
def test_cores(tree, membership, files, cores):
    assert _machine.cores(*tree(membership, files)) == cores


@pytest.mark.parametrize(
    ("membership", "files", "gibibytes"),
    [
        (V2, {"a/b/memory.max": "max\n"}, 32),
        (V2, {"a/memory.max": 4 * GIB, "a/memory.stat": f"anon {GIB}\nfile {2 * GIB}\n"}, 3),
        (V2, {"a/b/memory.max": GIB, "a/b/memory.stat": f"anon {2 * GIB}\n"}, 0),
        (V2, {"a/memory.max": 4 * GIB, "a/memory.stat": f"anon {GIB}\nshmem {2 * GIB}\n"}, 1),
        (V2, {"a/b/memory.max": 48 * GIB}, 32),
        (V2, {"a/b/memory.max": "max", "a/b/memory.high": 2 * GIB}, 2),
        (
            V2,
            {"memory.max": 8 * GIB, "a/memory.high": 4 * GIB, "a/memory.stat": f"anon {GIB}"},
            3,
        ),
        (V2, {"a/memory.max": 8 * GIB, "a/memory.high": "max"}, 8),
        (V1, {"memory/a/b/memory.limit_in_bytes": 2**63 - 4096}, 32),
        (
            V1,
            {"memory/memory.limit_in_bytes": 8 * GIB, "memory/memory.stat": f"total_rss {GIB}"},
            7,
        ),
    ],
)
def test_free_memory(tree, membership, files, gibibytes):
    assert _machine.free_memory(*tree(membership, files)) == gibibytes * GIB


def test_total_memory(tree):
    assert _machine.total_memory(*tree(V2, {"a/memory.max": "max"})) == 64 * GIB
    assert _machine.total_memory(*tree(V2, {"a/memory.max": 4 * GIB})) == 4 * GIB


@pytest.mark.parametrize(
    ("value", "size"),
    [
        ("2G", 2e9),
        ("200m", 2e8),
        (" 1.5 GB", 1.5e9),
        ("2GiB", 2 * GIB),
        ("3000000", 3e6),
        (4e9, 4e9),
    ],
)
def test_sizes(value, size):
    assert _machine.parse_size("memory", value) == size


@pytest.mark.parametrize(
    "value", ["", "G", "-1G", "2X", "200", "9" * 400, 0, True, float("nan"), [1]]
)
def test_what_is_no_size(value):
    with pytest.raises(InputError, match="such as 500M or 2G"):
        _machine.parse_size("memory", value)


def test_the_budget_is_the_setting_or_else_a_share(monkeypatch):
    monkeypatch.setattr(_machine, "free_on_machine", lambda: 10**10)
    assert _machine.memory_budget(4) == 2 * 10**9
    monkeypatch.setenv("CODEDINV_MEMORY", "3G")
    assert _machine.memory_budget(4) == 3 * 10**9


@pytest.mark.parametrize("kind", [resource.RLIMIT_AS, resource.RLIMIT_DATA])
def test_a_ulimit_holds_for_each_worker_by_itself(tree, monkeypatch, kind):
    limits = {kind: psutil.Process().memory_info().vms + 4 * GIB}
    monkeypatch.setattr(resource, "getrlimit", lambda k: (limits.get(k, resource.RLIM_INFINITY), 0))
    monkeypatch.setattr(_machine, "free_on_machine", lambda *_: 32 * GIB)
    free = _machine.free_memory()
    assert 3.5 * GIB < free < limits[kind]
    assert _machine.memory_budget(2) == pytest.approx(0.8 * free, rel=0.01)
    assert _machine.memory_budget(32) == int(0.8 * GIB)
