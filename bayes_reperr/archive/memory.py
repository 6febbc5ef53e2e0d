"""Refuse a job that cannot fit in memory, before it starts."""

from pathlib import Path

import psutil

from bayes_reperr.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """Free memory in bytes, within the container's limit if there is one."""
    limits = [path.read_text().strip() for path in map(Path, _CONTAINER_LIMITS) if path.is_file()]
    return min([psutil.virtual_memory().available, *(int(n) for n in limits if n.isdigit())])


def require(doubles: float, job: str, remedy: str) -> None:
    """Raise unless this many 8-byte numbers fit."""
    needed, free = 8 * doubles / 2**30, available() / 2**30
    if needed > free:
        raise InputError(
            f"{job} needs about {needed:.1f} GiB of memory, and {free:.1f} GiB is free. {remedy}"
        )
