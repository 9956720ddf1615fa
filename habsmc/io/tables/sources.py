"""The grids of a source. What kind of file it is comes from its content, not from its name."""

import re
from dataclasses import replace
from pathlib import Path, PurePosixPath

import pandas as pd

from habsmc.io.tables.archives import GZIP_MARK, ZIP_MARKS, Zip, gunzip
from habsmc.io.tables.darwin_archive import described_grids
from habsmc.io.tables.delimited import delimited_cells
from habsmc.io.tables.grid import Grid, Source, frame_grid, make_grid
from habsmc.io.tables.names import matches, natural_order
from habsmc.io.tables.notes import Notes, listed
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.reuse import parsed
from habsmc.io.tables.text import decode, read_bytes
from habsmc.io.tables.workbooks import XLS_MARK, is_workbook, sheet_grids
from habsmc.runtime.errors import InputError

TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".psv", ".xlsx", ".xlsm", ".xls", ".ods")
# What comes along in an archive: notices, hidden files, and Excel's lock on an open workbook.
NOT_DATA = re.compile(r"\.|~\$|(read_?me|licen[cs]e|citations?|rights)\b", re.IGNORECASE)


def _stem(path: str) -> str:
    return PurePosixPath(re.sub(r"(?i)\.gz$", "", path)).stem


def _file_grids(content: bytes, name: str, stem: str, options: TableOptions, notes: Notes) -> list[Grid]:
    if content.startswith((XLS_MARK, *ZIP_MARKS)):
        archive = None if content.startswith(XLS_MARK) else Zip(content, name)
        grids = sheet_grids(content, name, archive, options)
    else:
        grids = [make_grid(name, *delimited_cells(decode(content, name, options, notes), name))]
    return [replace(grid, stem=stem) for grid in grids]


def _archive_grids(archive: Zip, options: TableOptions, notes: Notes) -> list[Grid]:
    """Return the tables of an archive.

    `options.sheet` chooses among the files as it does among sheets, or else among their sheets.
    """
    paths = {member: PurePosixPath(member) for member in sorted(archive.members, key=natural_order)}
    meta = next((member for member, path in paths.items() if path.name == "meta.xml"), None)
    if meta and options.sheet is None and (grids := described_grids(archive, meta, options, notes)):
        return grids
    members = [
        member
        for member, path in paths.items()
        if path.suffix.lower() in TABLE_SUFFIXES and not NOT_DATA.match(path.name)
    ]
    if (pattern := options.sheet) is not None:
        spellings = {member: (member, path.name, path.stem) for member, path in paths.items()}
        if chosen := [member for member in members if any(matches(s, pattern) for s in spellings[member])]:
            members, options = chosen, options.model_copy(update={"sheet": None})
        else:
            members = [member for member in members if paths[member].suffix.lower().startswith(".xls")]
    if not members:
        remedy = options.remedy("sheet", "to one of them", "") if pattern else "Unpack it, and name the file."
        raise InputError(
            f"{archive.name} holds no table to read among {listed(paths) or 'its files'}. {remedy}"
        )
    return [
        grid
        for member in members
        for grid in _file_grids(
            archive.read(member), f"{archive.name}, {member}", _stem(member), options, notes
        )
    ]


def read_grids(source: Source, options: TableOptions, notes: Notes) -> list[Grid]:
    """Return one grid, or one for each chosen sheet of a workbook or file of an archive."""
    if isinstance(source, pd.DataFrame):
        return [frame_grid(source, f"the {options.section} table".replace("  ", " "))]
    how = ("grids", options.encoding, options.sheet)
    return parsed(source, how, notes, lambda own: _path_grids(source, options, own))


def _path_grids(path: Path, options: TableOptions, notes: Notes) -> list[Grid]:
    content, name = read_bytes(path), path.name
    if content.startswith(GZIP_MARK):
        content = gunzip(content, name)
    if content.startswith(ZIP_MARKS) and not is_workbook(archive := Zip(content, name)):
        return _archive_grids(archive, options, notes)
    return _file_grids(content, name, _stem(name), options, notes)
