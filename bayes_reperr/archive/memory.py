"""Refuse a job that cannot fit in memory, before it starts."""

from pathlib import Path

import psutil

from bayes_reperr.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """Free memory in bytes, within any limit of the container or of this process."""
    limits = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.is_file()]
    of_container = [int(limit) for limit in limits if limit.isdigit()]
    return min([psutil.virtual_memory().available, *of_container, *_address_space_left()])


def _address_space_left() -> list[int]:
    """The bytes left under `ulimit -v`, as batch systems set it. Empty without such a limit."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return []
    process = psutil.Process()
    limit, _ = process.rlimit(psutil.RLIMIT_AS)
    return [] if limit == psutil.RLIM_INFINITY else [max(limit - process.memory_info().vms, 0)]


def require(doubles: float, job: str, remedy: str) -> None:
    """Raise unless this many 8-byte numbers fit."""
    needed = 8 * doubles / 2**30
    free = available() / 2**30
    if needed > free:
        raise InputError(
            f"{job} needs about {needed:.1f} GiB of memory, and {free:.1f} GiB is free. {remedy}"
        )
