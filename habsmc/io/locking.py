"""One command at a time in a results folder."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from habsmc.io.atomic import cannot_write, remove_leftovers
from habsmc.runtime.errors import InputError

LOCK_NAME = ".habsmc.lock"
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP)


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
            f"Another habsmc command is using {folder}. Wait for it to finish, or choose another folder."
        ) from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, NotImplementedError) or error.errno in NO_LOCKS:
            raise InputError(
                f"{folder} is on a drive that cannot lock files, as some network drives cannot, so two "
                f"commands could spoil each other's results. Choose a folder on a local disk, and copy the "
                f"results over."
            ) from error
        raise cannot_write(folder, error) from error
    try:
        if lock.lock_counter == 1:
            remove_leftovers(folder)
        yield
    finally:
        lock.release()
