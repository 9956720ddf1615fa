"""Unpacking gzip and zip files in memory, up to a limit on their size."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from habsmc.runtime.errors import InputError
from habsmc.study.limits import MAX_FILE_BYTES, check_limit

GZIP_MARK, ZIP_MARKS = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06")
CHUNK_BYTES = 2**22
# What the standard library raises for a damaged or locked archive.
DAMAGE = (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, ValueError, OverflowError)


@contextmanager
def _unpacking(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{name} cannot be read as a workbook or an archive: {error}. Download or save it again, "
            "without a password."
        ) from error


def _check_unpacked(size: int, name: str) -> None:
    check_limit(size, MAX_FILE_BYTES, f"{name}, the size in bytes once unpacked", "Export less at a time.")


def gunzip(content: bytes, name: str) -> bytes:
    """Return the unpacked bytes.

    The size is counted first, so that a file that is too large takes no memory.
    """
    with _unpacking(name), gzip.open(io.BytesIO(content)) as stream:
        while stream.read(CHUNK_BYTES):
            _check_unpacked(stream.tell(), name)
        stream.seek(0)
        return stream.read()


class Zip:
    """`members` are the files that it holds. Their sizes together are within the limit."""

    def __init__(self, content: bytes, name: str) -> None:
        with _unpacking(name):
            self._file = zipfile.ZipFile(io.BytesIO(content))
        entries = self._file.infolist()
        _check_unpacked(sum(entry.file_size for entry in entries), name)
        self.name = name
        self.members = [entry.filename for entry in entries if entry.file_size]

    def read(self, member: str) -> bytes:
        entry = self._file.getinfo(member)
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{self.name} is packed by an unusual method. Unpack it, and name its files.")
        with _unpacking(self.name), self._file.open(member) as stream:
            return stream.read(entry.file_size)  # and no more, whatever the data would unpack to
