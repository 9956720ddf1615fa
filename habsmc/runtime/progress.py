"""A progress bar on standard error, shown only on a terminal."""

import sys
import threading
from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")

_showing = threading.Lock()


def track(items: Iterable[Item], description: str, total: int | None = None) -> Iterator[Item]:
    """Yield the items under a bar. Where loops nest, only the outermost shows one."""
    if not (sys.stderr and sys.stderr.isatty()) or not _showing.acquire(blocking=False):
        yield from items
        return
    try:
        from rich import console, progress

        yield from progress.track(
            items, description, total=total, console=console.Console(stderr=True), transient=True
        )
    finally:
        _showing.release()
