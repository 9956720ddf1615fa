"""Paths as they are typed and pasted on Windows and macOS."""

import glob
import os
import re
import unicodedata
from pathlib import Path

from habsmc.io.tables.toml_output import toml_value
from habsmc.runtime.errors import InputError

BACKSLASH_REMEDY = r"""Write paths with / in place of \, or in single quotes, as in 'lab\results.csv'."""
CONTROL = re.compile(r"[\x00-\x1f]")
# Windows puts these marks of direction round a path that is copied from a file's properties.
DIRECTION_MARKS = re.compile("[\u202a-\u202e]")


def as_meant(given: str, folder: Path, key: str) -> str:
    """Return the path or glob under a study's `key`, spelt as this system has it."""
    if os.path.lexists(folder / given):
        return given
    if CONTROL.search(given):
        raise InputError(
            f"{key}: {toml_value(given)} has a backslash, which between double quotes joins the next letter "
            f"to make another character. {BACKSLASH_REMEDY}"
        )
    pattern = DIRECTION_MARKS.sub("", given).strip('"').replace("\\", "/")
    pattern = os.path.expanduser(pattern)  # noqa: PTH111 (Path's fails on "~name")
    # macOS can store an accent apart from its letter, and the name stays so when the file is copied.
    for spelling in (pattern, *(unicodedata.normalize(form, pattern) for form in ("NFC", "NFD"))):
        if os.path.lexists(folder / spelling) or glob.glob(spelling, root_dir=folder, recursive=True):  # noqa: PTH207
            return spelling
    return pattern
