"""Spread independent numerical work over the cores.

JAX and LAPACK release the interpreter lock, so threads suffice. Unlike JAX's virtual devices, they
need no setting before JAX starts, and the results do not depend on their number.
"""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import TypeVar

import psutil
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


def workers() -> int:
    """The cores that this process may use, up to eight."""
    process = psutil.Process()
    cores = len(process.cpu_affinity()) if hasattr(process, "cpu_affinity") else psutil.cpu_count()
    return min(cores or 1, 8)


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `map`, in order, working only a little ahead of the consumer."""
    count = workers()
    with _libraries(len(sys.modules)).limit(limits=1), ThreadPoolExecutor(count) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """The loaded thread pools. Finding them takes milliseconds, and only an import adds one."""
    return ThreadpoolController()
