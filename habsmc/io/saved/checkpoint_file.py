"""The progress of a running fit, kept on disk so that an interrupted fit resumes."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from habsmc.io.atomic import remove_leftovers
from habsmc.io.saved.netcdf import Format, Group, read_groups, write_groups
from habsmc.runtime.arrays import Arrays
from habsmc.runtime.errors import InputError, warn

CHECKPOINT = Format("checkpoint", 1, "Delete the file, and the fit does that part again.")
SUFFIX = ".checkpoint.nc"


@dataclass(frozen=True)
class FileCheckpoint:
    """A folder, made when first needed, with a file for each key. Keys hold letters, digits and hyphens.

    The files' names begin with `prefix`, so that one kind of fit can be cleared without another.
    """

    folder: str | Path
    prefix: str = ""

    def _path(self, key: str) -> Path:
        return Path(self.folder, self.prefix + key + SUFFIX)

    def load(self, key: str) -> Arrays | None:
        """Return what was saved under the key, or None if that cannot be read."""
        path = self._path(key)
        if not path.exists():
            return None
        try:
            return read_groups(path, CHECKPOINT)["/"].arrays
        except InputError:  # only time is lost, since doing the work again gives the same draws
            warn(f"{path} is damaged or from a newer habsmc, so that part of the fit is done again.")
            return None

    def save(self, key: str, arrays: Arrays) -> None:
        write_groups(self._path(key), CHECKPOINT, {"/": Group(arrays)})

    def clear(self) -> None:
        """Delete what was saved under every key, and the folder if nothing else is in it."""
        for path in Path(self.folder).glob(self.prefix + "*" + SUFFIX):
            path.unlink(missing_ok=True)
        remove_leftovers(Path(self.folder))
        with suppress(OSError):
            Path(self.folder).rmdir()
