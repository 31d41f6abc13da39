"""The cores and the memory that this process may really use."""

import math
import os
import socket
from collections.abc import Iterator
from pathlib import Path

import psutil

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def host_name() -> str:
    """Name this machine. Containers on one machine should share ``CODEDINV_HOST``."""
    return os.environ.get("CODEDINV_HOST") or socket.gethostname()


def cores(root: Path = _CGROUPS, membership: Path = _MEMBERSHIP) -> int:
    """Count the cores that affinity and cgroup quotas leave."""
    affinity = getattr(os, "sched_getaffinity", None)
    count = len(affinity(0)) if affinity else os.cpu_count() or 1
    for group in _groups("cpu", root, membership):
        quota = _numbers(group / "cpu.max") or (
            _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        )
        if len(quota) == 2:
            count = min(count, math.floor(quota[0] / quota[1]))
    return max(1, count)


def free_memory(root: Path = _CGROUPS, membership: Path = _MEMBERSHIP) -> int:
    """Count the bytes that can still be had, within cgroup limits."""
    memory = psutil.virtual_memory()
    free = int(memory.available)
    for group in _groups("memory", root, membership):
        limit = _numbers(group / "memory.max") or _numbers(group / "memory.limit_in_bytes")
        if limit and limit[0] < memory.total:
            # The group's own usage figure counts page cache, which gives way when it must.
            usage = dict(line.split()[:2] for line in _text(group / "memory.stat").splitlines())
            free = min(free, limit[0] - int(usage.get("anon") or usage.get("total_rss") or 0))
    return max(0, free)


def size_text(size: float) -> str:
    """Write a number of bytes for people."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def _groups(controller: str, root: Path, membership: Path) -> Iterator[Path]:
    """Yield this process's cgroup and those above it, under either version of cgroups."""
    for line in _text(membership).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            path = Path(name.lstrip("/"))
            top = root / controller if controllers else root
            yield from (top / part for part in (path, *path.parents))


def _numbers(path: Path) -> list[int]:
    words = _text(path).split()
    return [int(word) for word in words] if all(word.isdigit() for word in words) else []


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
