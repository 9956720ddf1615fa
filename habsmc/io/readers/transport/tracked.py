"""The record that `habsmc transport` keeps beside its matrices, and what a study learns from it."""

from dataclasses import replace
from pathlib import Path

from pydantic import BaseModel, ValidationError

from habsmc.drift.currents import DAY
from habsmc.drift.matrices import Tracking
from habsmc.drift.plane import Plane
from habsmc.io.readers.transport.matrix import Matrix
from habsmc.io.tables.notes import Notes
from habsmc.runtime.errors import InputError

MATRICES, RECORD = "transport.csv.gz", "transport.json"
FORMAT_VERSION = 1


class TrackedDay(BaseModel):
    """A digest of the `files` behind one matrix, and the seconds for which their currents were `held`."""

    files: str
    held: int


class TrackingRecord(BaseModel):
    """`transport.json`.

    sites      a digest of the user's sites
    names      of all the cells, the user's first
    volumes    [cell] m³
    options    those of the command that later runs keep
    days       by date, each matrix that was tracked
    means      the dates from which the mean matrix stands in
    last_files  the files that hold the last currents so far, from which the next day may need to begin
    """

    format_version: int = FORMAT_VERSION
    plane: Plane
    tracking: Tracking
    sites: str
    names: list[str]
    volumes: list[float]
    options: dict[str, bool | float | str | list[str] | None]
    days: dict[str, TrackedDay] = {}
    means: list[str] = []
    last_files: list[str] = []


def read_record(folder: Path) -> TrackingRecord | None:
    """Return a folder's record, if it has one. Raises `InputError` if that cannot be read."""
    if not (path := folder / RECORD).exists():
        return None
    try:
        record = TrackingRecord.model_validate_json(path.read_bytes())
    except ValidationError as error:
        raise InputError(
            f"{path} is not as this habsmc writes it. Restore it, or make the transport again in a new "
            f"folder."
        ) from error
    if record.format_version > FORMAT_VERSION:
        raise InputError(f"{path} is from a newer habsmc. Upgrade this one.")
    return record


def stand_in_words(record: TrackingRecord) -> str:
    first, last = min(record.days), max(record.days)
    gaps = ", and in the gaps between" * any(first < date < last for date in record.means)
    return f"The currents cover {first} to {last}. Their mean matrix stands in before and after that{gaps}."


def with_record(matrices: list[Matrix], path: Path, notes: Notes) -> list[Matrix]:
    """Return a file's matrices with the interval of the record beside it, if it has one."""
    if path.name != MATRICES or (record := read_record(path.parent)) is None:
        return matrices
    if record.means:
        notes.caution(stand_in_words(record))
    return [
        replace(matrix, interval_days=record.tracking.seconds / DAY, is_tracked=True) for matrix in matrices
    ]
