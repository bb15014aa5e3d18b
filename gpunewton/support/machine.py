"""What this process may use of the host: cores, memory, and the kernel sources."""

from __future__ import annotations

import os
from pathlib import Path

_CGROUP_MEMORY_LIMITS = ("memory.max", "memory/memory.limit_in_bytes")


def thread_count(ranks_here: int = 1) -> int:
    """The cores in the process's affinity, or OMP_NUM_THREADS if that is fewer."""
    everything = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else everything
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdecimal() and int(asked) > 0:
        return min(allowed, int(asked))
    return max(1, min(allowed, everything // ranks_here))


def host_memory() -> int:
    """Installed memory, or the container's limit.

    What is free at the moment would make one seed give different results on different days.
    """
    if not hasattr(os, "sysconf"):
        return 8 * 2**30
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for name in _CGROUP_MEMORY_LIMITS:
        try:
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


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
