"""The cores and memory that this process may really use."""

from __future__ import annotations

import math
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from cvar_anchor_scale.errors import SpecError

_M_ARENA_MAX = -8
_UNITS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def _cgroup_numbers(controller: str, *names: str) -> list[list[int]]:
    """The numbers in the named files, for this process's control group and each one above it."""
    found = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                for group in (Path(path), *Path(path).parents):
                    folder = Path(f"/sys/fs/cgroup/{controllers}{group}")
                    with suppress(OSError, ValueError):  # "max" means no limit
                        found.append(
                            [
                                int(word)
                                for name in names
                                for word in (folder / name).read_text().split()
                            ]
                        )
    return found


def usable_cores() -> int:
    """Cores allowed by CPU affinity and by a container's quota."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    quotas = _cgroup_numbers("cpu", "cpu.max") + _cgroup_numbers(
        "cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    )
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas if quota > 0)])


def usable_memory() -> int:
    """Bytes left under the machine's memory, a container's limit and `ulimit`."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    limits = _cgroup_numbers("memory", "memory.max") + _cgroup_numbers(
        "memory", "memory.limit_in_bytes"
    )
    room = [psutil.virtual_memory().total - used.rss, *(limit - used.rss for (limit,) in limits)]
    if hasattr(psutil, "RLIMIT_AS") and hasattr(used, "data"):
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) > 0:
                room.append(limit - taken)
    return max(int(min(room)), 0)


def address_space_limit() -> int | None:
    """The bytes that `ulimit -v` allows, if it is set."""
    if sys.platform == "win32":
        return None
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def spare_address_space() -> None:
    """Keep allocators from reserving what they may never use: a gigabyte for Arrow's, and 64 MB a thread for glibc's.

    It acts on the whole process and must come before Arrow is imported, so only the command line calls it.
    """
    import ctypes

    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    os.environ.setdefault(
        "MIMALLOC_ARENA_RESERVE", "32MiB"
    )  # parts of Arrow use it whatever the default pool is
    with suppress(AttributeError):  # another C library
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def parse_size(size: str | int) -> int:
    """Bytes from a size such as "2GB" or "512MiB"."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) *([kmgt]?)(i?)b?", str(size).strip().lower())
    if not match or float(match[1]) <= 0:
        raise SpecError(f"memory must be a size such as 2GB or 512MiB, not {size!r}.")
    return int(float(match[1]) * (1024 if match[3] else 1000) ** _UNITS[match[2]])


def format_size(size: float) -> str:
    """A size in bytes, for a message."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"
