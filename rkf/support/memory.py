"""Refusing a job that cannot fit in memory, before it starts."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

MATRIX_FREE = (
    "Give A as a sparse matrix or an operator, and use BalancedFilter, ReducedModelFilter, "
    "LocalizedFilter or EnsembleFilter, which then form no n×n array."
)
PER_STATE = 32  # numbers that the leanest model and filter hold for each state


class TooLargeError(ValueError):
    """A job needs more memory than the machine has. It is a kind of `ValueError`.

    It is raised before the work starts, and its message names a way to need less. The memory is the
    least that the machine, its container and the process allow. The environment variable
    ``RKF_MEMORY_GB`` overrides that.

    See Also:
        `BalancedFilter` and `ReducedModelFilter`, which need no n×n array.

    Example:
        >>> try:
        ...     rkf.EnsembleFilter(rkf.Model(A=1, C=1, Q=1, R=1), 10**15)
        ... except rkf.TooLargeError:
        ...     print("too large")
        too large
    """


@cache
def available() -> float:
    """Bytes of memory: the least that the machine, its container and this process allow.

    RKF_MEMORY_GB overrides it, and where nothing is known it is 16 GB.
    """
    if given := os.environ.get("RKF_MEMORY_GB"):
        with suppress(ValueError):
            return 1e9 * float(given)
        raise ValueError(f"RKF_MEMORY_GB is {given!r}; expected a number of gigabytes")
    limits = _process_limits()
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=16e9)


def _process_limits() -> list[int]:
    """What ``ulimit -v`` and ``ulimit -d`` leave, beyond what the process holds already."""
    if sys.platform == "win32":
        return []
    import resource

    used = {resource.RLIMIT_AS: 0, resource.RLIMIT_DATA: 0}
    with suppress(OSError):
        pages = Path("/proc/self/statm").read_text().split()
        used = {resource.RLIMIT_AS: int(pages[0]), resource.RLIMIT_DATA: int(pages[5])}
    return [
        max(limit - held * resource.getpagesize(), 0)
        for kind, held in used.items()
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    ]


def require_memory(floats: float, job: str, advice: str = MATRIX_FREE) -> None:
    """Refuse a job that holds this many numbers at once, if they do not fit."""
    if 8 * floats > available():
        needed = float(f"{8 * floats / 1e9:.3g}")
        raise TooLargeError(
            f"{job} needs about {needed:,g} GB, and there are "
            f"{available() / 1e9:.3g} GB of memory. {advice}"
        )


def require_states(count: float, job: str) -> None:
    """Refuse a model that is too large for any filter, however sparse it is."""
    require_memory(PER_STATE * count, f"{job}, of {count:,} states,", "Use a coarser model.")
