"""The cores and memory that this process may really use, and sizes in bytes as text.

A process in a container sees all the cores and memory of its host, but may use only its share.
Linux records that share in the files of the process's control group ("cgroup"). Those files have
different names in versions 1 and 2 of cgroups, so both are read. Scans choose their number of
threads from these figures, and statistics are checked against them before they are allocated.
"""

from __future__ import annotations

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from cvar_anchor_scale.errors import SpecError

_M_ARENA_MAX = -8  # the option of glibc's `mallopt` that limits the number of heaps

_SIZE = re.compile(r"(?P<number>\d+(?:\.\d+)?) *(?P<prefix>[kmgt]?)(?P<binary>i?)b?")
_POWER_BY_PREFIX = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def _find_cgroup_folders(controller: str) -> Iterator[Path]:
    """Yield the folder of this process's control group, and those of the groups above it.

    A limit on any of them binds the process. `controller` is "cpu" or "memory".
    """
    try:
        memberships = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return

    for membership in memberships:
        # A line is like "4:cpu,cpuacct:/job" in version 1, and like "0::/job" in version 2.
        _, controllers, path = membership.split(":", 2)
        if not controllers or controller in controllers.split(","):
            for group in (Path(path), *Path(path).parents):
                yield Path(f"/sys/fs/cgroup/{controllers}{group}")


def _read_cgroup_limits(controller: str, *file_names: str) -> list[list[int]]:
    """Return the numbers in the named files, as one list for each control group that has them."""
    limits = []
    for folder in _find_cgroup_folders(controller):
        # Where there is no limit, the file is missing or holds the word "max".
        with suppress(OSError, ValueError):
            text = " ".join((folder / name).read_text() for name in file_names)
            limits.append([int(word) for word in text.split()])
    return limits


def usable_cores() -> int:
    """Return the number of cores that CPU affinity and a container's quota allow."""
    if hasattr(os, "sched_getaffinity"):
        n_cores = len(os.sched_getaffinity(0))
    else:
        n_cores = os.cpu_count() or 1

    # A group may use `quota` microseconds of CPU time in every `period` microseconds.
    quotas = _read_cgroup_limits("cpu", "cpu.max")
    quotas += _read_cgroup_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    for quota, period in quotas:
        if quota > 0:  # version 1 writes -1 for no limit
            n_cores = min(n_cores, math.ceil(quota / period))
    return n_cores


def usable_memory() -> int:
    """Return the bytes left to this process under physical memory, a container and `ulimit`."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    bytes_left = psutil.virtual_memory().total - used.rss

    container_limits = _read_cgroup_limits("memory", "memory.max")
    container_limits += _read_cgroup_limits("memory", "memory.limit_in_bytes")
    for (limit,) in container_limits:
        bytes_left = min(bytes_left, limit - used.rss)

    # Not every operating system reports `ulimit -v` and `ulimit -d`, or what counts against them.
    if hasattr(psutil, "RLIMIT_AS") and hasattr(used, "data"):
        used_by_ulimit = {psutil.RLIMIT_AS: used.vms, psutil.RLIMIT_DATA: used.data}
        for ulimit, bytes_used in used_by_ulimit.items():
            soft_limit, _ = process.rlimit(ulimit)
            if soft_limit > 0:
                bytes_left = min(bytes_left, soft_limit - bytes_used)

    return max(int(bytes_left), 0)


def address_space_limit() -> int | None:
    """Return the bytes of address space that `ulimit -v` allows, or None if it is not set."""
    if sys.platform == "win32":
        return None
    import resource

    soft_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    return None if soft_limit == resource.RLIM_INFINITY else soft_limit


def limit_allocator_reservations() -> None:
    """Keep memory allocators from reserving address space that they may never use.

    Arrow's allocator reserves a gigabyte, and glibc's 64 MB for each thread. Both count against
    `ulimit -v`. This function acts on the whole process and must run before Arrow is imported, so
    only the command line calls it.
    """
    import ctypes

    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # Parts of Arrow use mimalloc whatever the default pool is.
    os.environ.setdefault("MIMALLOC_ARENA_RESERVE", "32MiB")
    with suppress(AttributeError):  # a C library other than glibc may lack `mallopt`
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def parse_size(size: str | int) -> int:
    """Return the bytes in a size such as "2GB" (powers of 1,000) or "512MiB" (powers of 1,024)."""
    match = _SIZE.fullmatch(str(size).strip().lower())
    if not match or float(match["number"]) <= 0:
        raise SpecError(f"memory must be a size such as 2GB or 512MiB, not {size!r}.")

    base = 1024 if match["binary"] else 1000
    unit_bytes = base ** _POWER_BY_PREFIX[match["prefix"]]
    return int(float(match["number"]) * unit_bytes)


def format_size(size: float) -> str:
    """Write a number of bytes for a message, such as "1.5 GB" or "20.0 MB"."""
    if size >= 1e9:
        return f"{size / 1e9:,.1f} GB"
    return f"{size / 1e6:,.1f} MB"
