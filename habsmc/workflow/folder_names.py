"""Short names for the results folders that a user lists."""

from collections.abc import Sequence
from pathlib import Path

from habsmc.runtime.errors import InputError

USUAL_FOLDER = "results"


def named_folders(folders: Sequence[Path]) -> dict[str, Path]:
    """Name each folder by the shortest end of its path that tells it from the others.

    `results` says nothing.
    """
    real = [folder.resolve() for folder in folders]
    if twice := [folder for folder in real if real.count(folder) > 1]:
        raise InputError(f"{twice[0]} is given twice. Give each folder once.")
    paths = [[part for part in folder.parts[1:] if part != USUAL_FOLDER] for folder in folders]
    named = {}
    for folder, parts in zip(folders, paths, strict=True):
        ends = (parts[-length:] for length in range(1, len(parts) + 1))
        own = next((end for end in ends if sum(other[-len(end) :] == end for other in paths) == 1), None)
        named["/".join(own) if own else folder.as_posix()] = folder
    return named
