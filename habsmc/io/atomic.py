"""Replacing a file so that a reader, or the next run, finds either the old one or the whole new one."""

import errno
import glob
import math
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from habsmc.runtime.errors import InputError, warn

PARTIAL = ".habsmc-partial-"

# No write takes this long, so a partial file of this age belongs to no living run.
ABANDONED_SECONDS = 3600.0

# Windows cannot replace a file that is open. A virus scanner soon lets go, but Excel does not.
RETRY_SECONDS = (0.05, 0.15, 0.4)
NEWER = ".NEWER-"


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


def _stand_ins(path: Path) -> dict[int, Path]:
    """Return the files that were written in place of `path`, by their numbers."""
    found = path.parent.glob(f"{glob.escape(path.stem)}{NEWER}[0-9]*{glob.escape(path.suffix)}")
    return {int(number): file for file in found if (number := file.stem.rpartition(NEWER)[2]).isdecimal()}


def newest(path: Path) -> Path:
    """Return `path`, or the file that was last written in its place because it was open.

    Numbers decide, and not times: Excel gives the old file a new time when it saves it.
    """
    stand_ins = _stand_ins(path)
    return stand_ins[max(stand_ins)] if stand_ins else path


def move(temporary: Path, target: Path) -> None:
    """Rename a file or folder, and wait a little for any program that has it open."""
    for seconds in RETRY_SECONDS:
        with suppress(PermissionError):
            temporary.replace(target)
            return
        time.sleep(seconds)
    temporary.replace(target)


def _move_or_stand_in(temporary: Path, target: Path) -> None:
    """Move a file into place, or beside it if that is open elsewhere.

    Stand-ins from earlier runs go, since their names would now mislead.
    """
    earlier = _stand_ins(target)
    stand_in = target.with_stem(f"{target.stem}{NEWER}{max(earlier, default=0) + 1}")
    try:
        move(temporary, target)
    except PermissionError:
        if not target.exists():
            raise
        move(temporary, stand_in)
        warn(
            f"{target} is open in another program, or read-only, and STILL HOLDS EARLIER RESULTS. The new "
            f"ones are in {stand_in.name}. Close it, and the next run will replace it."
        )
    for stale in earlier.values():
        try:
            stale.unlink(missing_ok=True)
        except OSError:
            if not stand_in.exists():  # or the one that stays would pass for the newest
                shutil.copyfile(target, temporary)
                move(temporary, stand_in)
            warn(f"{stale} holds earlier results, and could not be removed. Close it, and delete it.")


@contextmanager
def replacing(path: str | Path, *, or_beside: bool = False) -> Iterator[Path]:
    """Yield a temporary path, with the same suffix, that takes the place of `path` if the block succeeds.

    Missing folders are made. A failure to write becomes an `InputError`. With `or_beside`, which is for
    results, a file that cannot be replaced gets a stand-in beside it, such as `closures.NEWER-1.csv`.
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
        (_move_or_stand_in if or_beside else move)(temporary, target)
        with suppress(OSError):  # not every system can flush a folder
            _flush(target.parent, os.O_RDONLY)
    except OSError as error:
        raise cannot_write(Path(path), error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
