"""What this process may use of the host: cores, memory, and the kernel sources."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's group and those above it, in both versions of the file system."""
    own = {"": "/", controller: "/"}
    with suppress(OSError, ValueError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own |= {name: path for name in controllers.split(",") if name in own}
    for name, path in own.items():
        group = Path(path.lstrip("/"))
        yield from (CGROUPS / name / part for part in (group, *group.parents))


@cache
def cpu_quota() -> float:
    """The cores' worth of time that a container allows."""
    quotas = [math.inf]
    for folder in _cgroup_folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError, ZeroDivisionError):  # none, or "max"
                time, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                quotas.append(time / period if time > 0 else math.inf)
    return min(quotas)


@cache
def _memory_quota() -> float:
    quotas = [math.inf]
    for folder in _cgroup_folders("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                quotas.append(int((folder / name).read_text()))
    return min(quotas)


def thread_count(ranks_here: int = 1) -> int:
    """The cores of the process's affinity and quota, or OMP_NUM_THREADS if that is fewer."""
    everything = math.ceil(min(os.cpu_count() or 1, cpu_quota()))
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else everything
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdecimal() and int(asked) > 0:
        return min(allowed, everything, int(asked))
    return max(1, min(allowed, everything // ranks_here))


@cache
def first_cache_bytes() -> int:
    """Of the first core's first-level data cache, within the sizes that kernels were tuned for."""
    least, most = 32, 48
    with suppress(OSError, ValueError):
        size = Path("/sys/devices/system/cpu/cpu0/cache/index0/size").read_text()
        return 1024 * min(max(int(size.strip().removesuffix("K")), least), most)
    return 1024 * least


def host_memory() -> int:
    """Installed memory, or the container's limit.

    What is free at the moment would make one seed give different results on different days.
    """
    if not hasattr(os, "sysconf"):
        return 8 * 2**30
    return int(min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), _memory_quota()))


def resident_memory() -> int:
    """This process's, now; 0 where the system does not say."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    except OSError:
        return 0


def kernel_folder(kind: str) -> Path:
    """Inside the package once installed, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "kernels" / kind
    return installed if installed.is_dir() else package.parent / "kernels" / kind
