"""Finding a user's files and decoding them."""

import codecs
import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from habsmc.io.tables.names import natural_order, suggestion
from habsmc.io.tables.notes import Notes, quoted
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.paths import as_meant
from habsmc.runtime.errors import InputError
from habsmc.study.limits import MAX_FILE_BYTES, check_limit

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
UNDECODED = re.compile("[\udc80-\udcff]")
# Western European text has few accented letters in a row, and few kinds of symbol.
NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4}|[^\x00-\x7f\w\xa0°±·×§®©–—‘’“”…•€£‰«»¿¡´]")


class MissingFileError(InputError):
    pass


def find_files(patterns: Iterable[str], folder: Path, key: str) -> list[Path]:
    """The files that the paths or globs under a study's `key` name, each once."""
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


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:  # UTF-16 without its mark
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _guess(content: bytes) -> tuple[str, str]:
    """Text that is not valid UTF-8, and the name of the encoding used."""
    mixed = content.decode("utf-8", "surrogateescape")
    stray = len(UNDECODED.findall(mixed))
    valid = len(mixed) - len(mixed.encode("ascii", "ignore")) - stray
    if valid >= stray:
        text = UNDECODED.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"), mixed)
        return text, "UTF-8 with stray Windows-1252 bytes"
    western = content.decode("cp1252", "replace")
    if NOT_WESTERN.search(western):
        from charset_normalizer import from_bytes

        lines = [line for line in content.splitlines() if not line.isascii()]
        best = from_bytes(b"\n".join(lines[:500])).best()
        if best is not None and not best.encoding.startswith("utf"):
            return content.decode(best.encoding, "replace"), best.encoding
    return western, "Windows-1252"


def decode(content: bytes, name: str, options: TableOptions, notes: Notes) -> str:
    resave = "Save the file as UTF-8."
    content = content.removeprefix(codecs.BOM_UTF8)
    encoding = _marked_encoding(content) or options.encoding
    head = content[:2000]
    if encoding is None and len(re.findall(rb"[\x00-\x08\x0e-\x1a]", head)) > len(head) / 20:
        raise InputError(f"{name} is not a text file. Unpack it, or export it as CSV.")
    try:
        text = content.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            remedy = options.remedy("encoding", "to the file's encoding", resave)
            raise InputError(f"{name} cannot be read as {encoding}: {error}. {remedy}") from error
        text, guessed = _guess(content)
        word = re.search(r"[\w ]{0,15}[^\x00-\x7f]+[\w ]{0,15}", text)
        notes.guess(
            options.key("encoding"),
            f"{name} is not UTF-8 and was read as {guessed}, which gives {quoted(word[0] if word else '')}. "
            f"Is that wrong? {options.remedy('encoding', 'to the right one', resave)}",
        )
    return text.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")


def read_text(path: Path, options: TableOptions, notes: Notes) -> str:
    return decode(read_bytes(path), path.name, options, notes)
