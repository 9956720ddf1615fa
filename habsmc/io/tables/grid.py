"""Cells as text, from delimited files, workbooks and data frames."""

import csv
import datetime
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from habsmc.io.tables.csv_output import unescape
from habsmc.io.tables.names import matches
from habsmc.io.tables.notes import Notes, listed
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.text import decode, read_bytes
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.limits import MAX_ROWS, MAX_TABLE_CELLS, check_limit

Source: TypeAlias = Path | pd.DataFrame

SEPARATORS = "\t;|,"
WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
FIGURES = re.compile(r"[<>≤≥=~(+\-−.,\s]*\d[\d\s.,:/'()+\-−EeTZ%]*")
CELLS_PER_BLOCK = 500_000


class Stored(str):
    """A cell that its source stored as a number, so that its point is certainly a decimal point."""

    __slots__ = ()


@dataclass(frozen=True, eq=False)
class Grid:
    """The rows that are not empty.

    cells      [row, column] text without spaces around it
    numbers    [row] each row's number as a spreadsheet shows it
    widths     [row] how many cells the row had before padding
    separator  empty unless the source is delimited text
    """

    name: str
    cells: Array
    numbers: Array
    widths: Array
    separator: str = ""
    row_word: str = "row"

    def place(self, row: int) -> str:
        return f"{self.name}, {self.row_word} {self.numbers[row]}"

    def rows(self, which: Any) -> "Grid":
        return replace(self, cells=self.cells[which], numbers=self.numbers[which], widths=self.widths[which])


def is_figures(text: str) -> bool:
    """Whether the text looks like a number or a numeric date."""
    return FIGURES.fullmatch(text) is not None


def _tidy(text: str) -> str:
    text = text.strip()
    return unescape(text) if text[:1] == "'" else text


def cell_text(value: Any) -> str:
    if isinstance(value, str):
        return _tidy(value)
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating):
        return Stored(str(value).removesuffix(".0"))
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value)


def _pack(rows: Sequence[Sequence[str]], width: int) -> Array:
    block = np.full((len(rows), width), "", object)
    for position, row in enumerate(rows):
        block[position, : len(row)] = row
    return block


def make_grid(name: str, cells: Array, widths: Array | None = None, separator: str = "") -> Grid:
    filled = cells != ""
    rows, columns = np.flatnonzero(filled.any(axis=1)), np.flatnonzero(filled.any(axis=0))
    if not len(rows):
        raise InputError(f"{name} is empty. Export it again.")
    widths = np.full(len(cells), cells.shape[1]) if widths is None else widths
    cells = cells[rows, columns[0] : columns[-1] + 1]
    return Grid(name, cells, rows + 1, widths[rows] - columns[0], separator)


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator_score(lines: list[str], separator: str) -> float:
    """The right separator gives rows of one length, and sets the numbers and dates apart whole."""
    rows = [next(_split([line], separator)) for line in lines]
    lengths = Counter(len(row) for row in rows if len(row) > 1)
    if sum(lengths.values()) * 2 <= len(rows) and not any(
        is_figures(cell) for row in rows for cell in row[1:]
    ):
        return 0.0
    figures = sum(len(cell) for row in rows if len(row) > 1 for cell in row if is_figures(cell))
    return max(lengths.values(), default=0) * (1.0 + figures)


def _find_separator(text: str) -> str:
    lines = [line[:5000] for line in text[:200_000].splitlines() if line.strip()][:200]
    lines = [line for line in lines if not line.startswith("#")] or lines
    scores = [_separator_score(lines, separator) for separator in SEPARATORS]
    if max(scores) > 0:
        return SEPARATORS[scores.index(max(scores))]
    return " " if _is_spaced([next(_split([line.rstrip()], " ")) for line in lines]) else "\t"


def _is_spaced(rows: list[list[str]]) -> bool:
    """Whether spaces separate columns, or just the words of one column, as in `Site name` over `Bay 1`."""
    if len(rows) < 2 or min(map(len, rows)) < 2 or len(rows[0]) < len(rows[1]) - 1:
        return False
    return all(any(map(is_figures, row)) and (len(row) > 2 or all(map(is_figures, row))) for row in rows[1:])


def _check_quotes(block: Array, uniques: Array, name: str, first_row: int, separator: str) -> None:
    """A quote that is never closed swallows the rows after it into one cell."""
    for text in uniques:
        if "\n" in text or "\r" in text:
            swallowed = [
                line.count(separator) >= max(block.shape[1] - 1, 1) for line in text.splitlines()[1:]
            ]
            if any(swallowed) and separator != " ":
                row = first_row + int(np.argwhere(block == text)[0, 0])
                raise InputError(
                    f'{name}, row {row}: a quote (") is opened and not closed. Close or remove it.'
                )


def _delimited(text: str, name: str) -> Grid:
    declared = re.match(r'"?sep=(.)"?[,;]*(?=[\r\n])', text, re.IGNORECASE)
    separator = declared[1] if declared else _find_separator(text)
    # Unlike StringIO, this keeps a byte a character.
    stream = io.TextIOWrapper(
        io.BytesIO(text[declared.end() if declared else 0 :].encode()), "utf-8", newline=""
    )
    reader, blocks, widths = _split(stream, separator), [], list[int]()
    width, remedy = 1, "Export fewer rows or columns."
    try:
        while rows := list(itertools.islice(reader, min(CELLS_PER_BLOCK // width, 10 * len(widths)) + 10)):
            widths += map(len, rows)
            width = max(width, *widths[-len(rows) :])
            check_limit(len(widths), MAX_ROWS, f"{name}, the number of rows", remedy)
            check_limit(len(widths) * width, MAX_TABLE_CELLS, f"{name}, the number of cells", remedy)
            block = _pack(rows, width)
            codes, uniques = pd.factorize(block.ravel())  # repeated text is then held only once
            _check_quotes(block, uniques, name, len(widths) - len(rows) + 1, separator)
            blocks.append(np.array([_tidy(cell) for cell in uniques], object)[codes].reshape(block.shape))
    except csv.Error as error:
        raise InputError(
            f'{name}, before line {reader.line_num}: {error}. Look for a quote (") that is never closed.'  # type: ignore[attr-defined]
        ) from error
    padded = [np.pad(block, ((0, 0), (0, width - block.shape[1])), constant_values="") for block in blocks]
    return make_grid(name, np.concatenate(padded or [_pack([], 1)]), np.array(widths), separator)


def _sheets(content: bytes, name: str, options: TableOptions) -> list[Grid]:
    from python_calamine import CalamineError, CalamineWorkbook

    grids = []
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for title in workbook.sheet_names:
            if options.sheet is None or matches(title, options.sheet):
                sheet = workbook.get_sheet_by_name(title)
                label = name if len(workbook.sheet_names) == 1 else f'{name}, sheet "{title}"'
                size = (sheet.total_height + 1) * (sheet.total_width + 1)
                check_limit(size, MAX_TABLE_CELLS, f"{label}, the number of cells", "Delete unused cells.")
                rows = [list(map(cell_text, row)) for row in sheet.to_python(skip_empty_area=False)]
                if any(map(any, rows)):
                    grids.append(make_grid(label, _pack(rows, len(rows[0]))))
    except CalamineError as error:
        raise InputError(
            f"{name} cannot be read as a workbook: {error}. Save it again as xlsx or CSV."
        ) from error
    if not grids:
        remedy = options.remedy("sheet", "to one that has", "Export it again.")
        raise InputError(f"{name}: no chosen sheet has data; it has {listed(workbook.sheet_names)}. {remedy}")
    return grids


def _frame(frame: pd.DataFrame, name: str) -> Grid:
    check_limit(len(frame), MAX_ROWS, f"{name}, the number of rows", "Use fewer.")
    named = any(level is not None and level not in frame.columns for level in frame.index.names)
    if named or (frame.index.dtype.kind not in "iu" and frame.index.name is None):
        frame = frame.reset_index(names=[level or "" for level in frame.index.names], allow_duplicates=True)
    cells = np.empty((len(frame) + 1, frame.shape[1]), object)
    for position, label in enumerate(frame.columns):
        codes, uniques = pd.factorize(frame.iloc[:, position])
        cells[0, position] = cell_text(label)
        cells[1:, position] = np.array([*map(cell_text, uniques), ""], object)[codes]  # a gap's code is -1
    grid = make_grid(name, cells)
    return replace(grid, numbers=grid.numbers - 2)  # rows count from 0, as in `iloc`


def read_grids(source: Source, options: TableOptions, notes: Notes) -> list[Grid]:
    """One grid, or one for each chosen sheet of a workbook."""
    if isinstance(source, pd.DataFrame):
        return [_frame(source, f"the {options.section} table".replace("  ", " "))]
    content = read_bytes(source)
    if content.startswith(WORKBOOK_MARKS):
        return _sheets(content, source.name, options)
    return [_delimited(decode(content, source.name, options, notes), source.name)]
