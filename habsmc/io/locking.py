"""One command at a time in a results folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from habsmc.io.atomic import cannot_write, remove_leftovers
from habsmc.runtime.errors import InputError

LOCK_NAME = ".habsmc.lock"


@contextmanager
def locked(folder: str | Path, wait_seconds: float = 10.0) -> Iterator[None]:
    """Make the folder if need be, and keep other processes and threads out of it. Calls may nest.

    The operating system holds the lock, so it ends with its process, however that ends.
    """
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder.resolve() / LOCK_NAME, is_singleton=True)
        lock.acquire(timeout=wait_seconds)
    except Timeout:
        raise InputError(
            f"Another habsmc command is using {folder}. Wait for it to finish, or choose another folder "
            "with --out."
        ) from None
    except OSError as error:
        raise cannot_write(folder, error) from error
    try:
        if lock.lock_counter == 1:
            remove_leftovers(folder)
        yield
    finally:
        lock.release()
