"""The cores and the memory that this process may really use."""

import ctypes
import math
import numbers
import os
import re
import resource
import socket
from collections.abc import Iterator
from pathlib import Path

import psutil

from codedinv_tasks._errors import InputError

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_USABLE = 0.8
"""The part of the free memory that solving may take."""
_LIBRARY_BYTES = 10**8
"""The address space that is kept for the stacks of threads and for the buffers of BLAS.

OpenBLAS tries for ever to get a buffer that it is refused.
"""
_SIZE = re.compile(r"(\d+\.?\d*|\.\d+) *(?:([kmgt])(i?))?b?", re.IGNORECASE | re.ASCII)
_LEAST_LIMIT = 10**6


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


def has_idled() -> bool:
    """Say whether a fifth of a core was idle since this thread last asked."""
    return bool((100 - psutil.cpu_percent()) * (psutil.cpu_count() or 1) > 20)


def free_memory(root: Path = _CGROUPS, membership: Path = _MEMBERSHIP) -> int:
    """Count the bytes that this process can still allocate."""
    free, own = free_on_machine(root, membership), free_under_ulimit()
    return free if own is None else min(free, own)


def free_under_ulimit() -> int | None:
    """Count the bytes that ``ulimit -v`` and ``ulimit -d`` leave this process, if either is set."""
    rooms = []
    for kind, counted in (resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data"):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room = max(0, limit - getattr(psutil.Process().memory_info(), counted, 0))
            rooms.append(room - min(room // 2, _LIBRARY_BYTES))
    return min(rooms, default=None)


def free_on_machine(root: Path = _CGROUPS, membership: Path = _MEMBERSHIP) -> int:
    """Count the free bytes that this process shares with others, within cgroup limits."""
    memory = psutil.virtual_memory()
    free = int(memory.available)
    for group, limit in _memory_limits(root, membership):
        if limit < memory.total:
            # The group's own usage figure counts page cache, which gives way when it must.
            usage = dict(line.split()[:2] for line in _text(group / "memory.stat").splitlines())
            held = ("anon", "shmem") if "anon" in usage else ("total_rss", "total_shmem")
            free = min(free, limit - sum(int(usage.get(name, 0)) for name in held))
    return max(0, free)


def return_freed_memory() -> None:
    """Have glibc give back what is free in its heap, where it puts arrays of up to 32 MB."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(ctypes.c_size_t(0))


def total_memory(root: Path = _CGROUPS, membership: Path = _MEMBERSHIP) -> int:
    """Count the bytes that the machine has, within cgroup limits."""
    limits = [limit for _, limit in _memory_limits(root, membership)]
    return min([int(psutil.virtual_memory().total), *limits])


def memory_budget(neighbours: int = 1) -> int:
    """Count the bytes that a worker may fill with matrices, factors and panels.

    That is its ``CODEDINV_MEMORY``, or else its share of what is free now, where `neighbours`
    workers are on its machine, itself included.
    """
    return memory_limit() or memory_share(free_on_machine(), neighbours, free_under_ulimit())


def memory_share(free: int, neighbours: int = 1, under_ulimit: int | None = None) -> int:
    """Divide a machine's free bytes among its workers. A ulimit holds for each by itself."""
    share = free / neighbours
    return int(_USABLE * (share if under_ulimit is None else min(share, under_ulimit)))


def memory_limit() -> int | None:
    """Read ``CODEDINV_MEMORY``, if that is set."""
    text = os.environ.get("CODEDINV_MEMORY")
    return parse_size("CODEDINV_MEMORY", text) if text else None


def parse_size(name: str, value: object) -> int:
    """Read the setting `name`: bytes, or text such as ``2G`` (2·10⁹) or ``2GiB`` (2³¹)."""
    size = math.nan
    if isinstance(value, numbers.Real):
        size = float(value)
    elif isinstance(value, str) and (match := _SIZE.fullmatch(value.strip())):
        digits, prefix, binary = match.groups()
        power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
        size = float(digits) * (1024 if binary else 1000) ** power
    if not _LEAST_LIMIT <= size < 2**63:
        raise InputError(f"{name} is {value!r}. Give a size of 1M or more, such as 500M or 2G.")
    return round(size)


def size_text(size: float) -> str:
    """Write a number of bytes for people."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def _memory_limits(root: Path, membership: Path) -> Iterator[tuple[Path, int]]:
    for group in _groups("memory", root, membership):
        # Beyond memory.high a process is not killed, but is slowed almost to a halt.
        for name in "memory.max", "memory.high", "memory.limit_in_bytes":
            if limit := _numbers(group / name):
                yield group, limit[0]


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
