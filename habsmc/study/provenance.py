"""Where a study was read from."""

from pathlib import Path
from typing import NamedTuple


class Provenance(NamedTuple):
    """The files behind a study, by which a results folder can tell later whether they have changed.

    patterns  the paths and globs of the study file and its inputs, relative to its folder
    digest    a hash of the names and contents of the files that they matched, taken before those were read
    hazard    its name under `[hazards]`; empty in a study of one hazard
    """

    study_file: Path
    patterns: tuple[str, ...]
    digest: str
    hazard: str = ""
