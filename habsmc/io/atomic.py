"""Replacing a file so that a reader, or the next run, finds either the old one or the whole new one."""

import errno
import math
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from habsmc.runtime.errors import InputError

PARTIAL = ".habsmc-partial-"

# No write takes this long, so a partial file of this age belongs to no living run.
ABANDONED_SECONDS = 3600.0


def cannot_write(path: Path, error: OSError) -> InputError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        remedy = "Free some space, or choose a folder on another disk."
    elif error.errno in (errno.EACCES, errno.EPERM, errno.EROFS):
        remedy = "Choose a folder that you may write to, and close any program that has the file open."
    else:
        remedy = "Check the path, or choose another folder."
    return InputError(
        f"{path} could not be written: {error.strerror or error}. What was there is unchanged. {remedy}"
    )


def remove_leftovers(folder: Path, older_than: float = -math.inf) -> None:
    """Delete the partial files of killed runs, if last written at least `older_than` seconds ago."""
    for leftover in folder.glob(PARTIAL + "*"):
        with suppress(OSError):
            if time.time() - leftover.stat().st_mtime >= older_than:
                leftover.unlink()


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that takes the place of `path` if the block succeeds.

    Missing folders are made. A failure to write becomes an `InputError`.
    """
    target = Path(os.path.realpath(path))  # write through a link, not over it
    temporary = target.with_name(PARTIAL + secrets.token_hex(6) + Path(path).suffix)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        remove_leftovers(target.parent, ABANDONED_SECONDS)
        yield temporary
        _flush(temporary, os.O_RDWR)  # or a power cut could leave the new name on an empty file
        with suppress(OSError):
            shutil.copymode(target, temporary)
        temporary.replace(target)
        with suppress(OSError):  # not every system can flush a folder
            _flush(target.parent, os.O_RDONLY)
    except OSError as error:
        raise cannot_write(Path(path), error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
