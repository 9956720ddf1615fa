"""The progress of a running fit, kept on disk so that an interrupted fit resumes."""

from dataclasses import dataclass
from pathlib import Path

from habsmc.io.netcdf import Format, Group, read_groups, write_groups
from habsmc.runtime.arrays import Arrays
from habsmc.runtime.errors import InputError, warn

CHECKPOINT = Format("checkpoint", 1, "Delete the file, and the fit starts from the beginning.")


@dataclass(frozen=True)
class FileCheckpoint:
    """Holds one set of arrays, under a key that says which run they belong to."""

    path: str | Path

    def load(self, key: str) -> Arrays | None:
        """None if there is no file, or if it is another run's."""
        if not Path(self.path).exists():
            return None
        try:
            saved = read_groups(self.path, CHECKPOINT)["/"]
        except InputError:  # only time is lost, since a fit from the beginning gives the same draws
            warn(f"{self.path} is damaged or from a newer habsmc, so the fit starts from the beginning.")
            return None
        return saved.arrays if saved.attributes["key"] == key else None

    def save(self, key: str, arrays: Arrays) -> None:
        write_groups(self.path, CHECKPOINT, {"/": Group(arrays, {"key": key})})

    def clear(self) -> None:
        Path(self.path).unlink(missing_ok=True)
