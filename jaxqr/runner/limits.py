"""The memory, cores and memory maps that this process may use, under a container's or a batch system's limits too."""

import os
from collections.abc import Iterator
from contextlib import suppress
from math import ceil
from pathlib import Path, PurePosixPath

import psutil

MEMBERSHIPS = Path("/proc/self/cgroup")
GROUPS = Path("/sys/fs/cgroup")
MAPS = Path("/proc/self/maps")
MOST_MAPS = Path("/proc/sys/vm/max_map_count")


def host_memory() -> int:
    """The bytes of main memory that this process may use."""
    names = ("memory.max", "memory.limit_in_bytes")
    limits = [limit for folder in _groups("memory") for name in names for limit in _numbers(folder / name)]
    return min([psutil.virtual_memory().total, *limits])


def cores() -> int:
    """A quota of one and a half cores counts as two."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for folder in _groups("cpu"):
        quota = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us") + _numbers(
            folder / "cpu.cfs_period_us"
        )
        if len(quota) == 2:  # "No limit" is written as max or -1, which leaves only the period.
            counts.append(ceil(quota[0] / quota[1]))
    return min(counts)


def are_maps_scarce() -> bool:
    """Whether half of what Linux allows are in use. A compiled kernel takes three, and XLA crashes without."""
    with suppress(OSError):
        return any(2 * MAPS.read_bytes().count(b"\n") > most for most in _numbers(MOST_MAPS))
    return False


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of all that hold it, in either version of cgroups."""
    yield from (GROUPS, GROUPS / controller)
    with suppress(OSError):
        for line in MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = PurePosixPath(path.lstrip("/"))
                yield from (GROUPS / controllers / each for each in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    try:
        return [int(word) for word in path.read_text().split() if word.isdigit()]
    except OSError:
        return []
