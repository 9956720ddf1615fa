"""A hash of a study's input files, which shows whether any has been changed, added or removed."""

import hashlib
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from habsmc.io.tables.notes import Notes
from habsmc.io.tables.reuse import parsed
from habsmc.io.tables.text import find_files
from habsmc.runtime.arrays import digest
from habsmc.runtime.errors import InputError


def _file_digest(path: Path, _: Notes) -> str:
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def input_digest(folder: Path, patterns: Iterable[str]) -> str:
    """Return a hash of the files that the paths or globs match in `folder`, with their names."""
    found: list[object] = []
    for pattern in patterns:
        try:
            for path in find_files([pattern], folder, "inputs"):
                found += [path.name, parsed(path, "digest", Notes(), partial(_file_digest, path))]
        except (InputError, OSError):  # the readers say what is wrong
            found.append(None)
    return digest(found)
