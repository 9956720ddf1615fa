"""Finding a user's files and decoding them."""

import glob
import math
import os
from collections.abc import Iterable
from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from habsmc.io.tables.names import natural_order, suggestion
from habsmc.io.tables.notes import Notes
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.paths import as_meant
from habsmc.runtime.errors import InputError
from habsmc.study.limits import MAX_FILE_BYTES, check_limit


class MissingFileError(InputError):
    pass


def find_files(patterns: Iterable[str], folder: Path, key: str) -> list[Path]:
    """Return the files that the paths or globs under a study's `key` name, each once."""
    found: dict[Path, Path] = {}
    for given in patterns:
        pattern = as_meant(given, folder, key)
        path, names = folder / pattern, [pattern]
        if not os.path.lexists(path):  # only the pattern is a glob: the folder may have brackets in its name
            names = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207
        if not names:
            nearby = glob.glob("*", root_dir=path.parent)  # noqa: PTH207
            raise MissingFileError(
                f"{key}: there is no file {path}. {suggestion(path.name, nearby)}"
                "Correct the path, which is relative to the study file."
            )
        for name in sorted(names, key=natural_order):
            if not Path(name).name.startswith("~$"):  # Excel's lock on an open workbook
                found.setdefault((folder / name).resolve(), folder / name)
    return list(found.values())


def read_bytes(path: Path) -> bytes:
    try:
        if not path.is_file():
            fault = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {fault}. Give the path of a file.")
        check_limit(path.stat().st_size, MAX_FILE_BYTES, f"{path}, the size in bytes", "Split the file.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{path} could not be read: {error.strerror}. Check its permissions, and close any program "
            "that has it open."
        ) from error


def best_text(content: bytes, name: str, options: TableOptions) -> CharsetMatch:
    """Return the content as Unicode if it is that, and else in the study's `encoding` or Windows-1252."""
    encodings = ["utf_8", "utf_16", "utf_32", options.encoding or "cp1252"]
    # A table's codes and signs look like noise to the library, so it is given almost none of them to judge.
    best = from_bytes(
        content, steps=1, chunk_size=1, threshold=math.inf, cp_isolation=encodings, preemptive_behaviour=False
    ).best()
    if best is None:
        remedy = options.remedy("encoding", "to its encoding, or save it as UTF-8", "Save it as UTF-8.")
        raise InputError(f"{name} is not a text file in Unicode or {encodings[-1]}. {remedy}")
    return best


def decode(content: bytes, name: str, options: TableOptions, notes: Notes) -> str:
    """Return the text of a file's content. Raises `InputError` if it is not text."""
    best = best_text(content, name, options)
    if not best.encoding.startswith("utf"):
        notes.say(f"{name} was read as {best.encoding} ({options.key('encoding').lstrip('.')}).")
    return str(best)


def read_text(path: Path, options: TableOptions, notes: Notes) -> str:
    return decode(read_bytes(path), path.name, options, notes)
