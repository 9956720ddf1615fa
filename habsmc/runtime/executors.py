"""One interface for running independent tasks. Tasks are pure, so the executor never changes a result."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Executor(Protocol):
    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Yield the results in order. On a cluster, the function and the items must be picklable."""


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Threads:
    """Local cores; all of them unless `count` is given. Kernels release the GIL, so threads are enough."""

    count: int | None = None

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        count = self.count or available_cores()
        if count == 1:
            yield from map(function, items)
            return
        pool = ThreadPoolExecutor(count)
        try:
            yield from pool.map(function, items)
        finally:
            pool.shutdown(cancel_futures=True)


SERIAL = Threads(1)
