"""Cells as text, whatever their source."""

import datetime
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from habsmc.io.tables.csv_output import unescape
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.limits import MAX_ROWS, MAX_TABLE_CELLS, check_limit

Source: TypeAlias = Path | pd.DataFrame

FIGURES = re.compile(r"[<>≤≥=~(+\-−.,\s]*\d[\d\s.,:/'()+\-−EeTZ%]*")
EPOCH_1900, EPOCH_1904 = datetime.date(1899, 12, 30), datetime.date(1904, 1, 1)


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
    stem       the name of its file without the ending
    epoch      day 0 of a spreadsheet's date serials
    opaque     whether the source is a workbook whose error cells and epoch cannot be seen
    """

    name: str
    cells: Array
    numbers: Array
    widths: Array
    separator: str = ""
    row_word: str = "row"
    stem: str = ""
    epoch: datetime.date = EPOCH_1900
    opaque: bool = False

    def place(self, row: int) -> str:
        return f"{self.name}, {self.row_word} {self.numbers[row]}"

    def rows(self, which: Any) -> "Grid":
        return replace(self, cells=self.cells[which], numbers=self.numbers[which], widths=self.widths[which])


def is_figures(text: str) -> bool:
    """Return whether the text looks like a number or a numeric date."""
    return FIGURES.fullmatch(text) is not None


def tidy(text: str) -> str:
    text = text.strip()
    return unescape(text) if text[:1] == "'" else text


def cell_text(value: Any) -> str:
    if isinstance(value, str):
        return tidy(value)
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating):
        return Stored(str(value).removesuffix(".0"))
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return str(value)


def check_size(rows: int, columns: int, name: str) -> None:
    remedy = "Export fewer rows or columns."
    check_limit(rows, MAX_ROWS, f"{name}, the number of rows", remedy)
    check_limit(rows * columns, MAX_TABLE_CELLS, f"{name}, the number of cells", remedy)


def pack(rows: Sequence[Sequence[str]], width: int) -> Array:
    if set(map(len, rows)) == {width}:
        return np.fromiter(itertools.chain.from_iterable(rows), object, len(rows) * width).reshape(
            len(rows), width
        )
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


def frame_grid(frame: pd.DataFrame, name: str) -> Grid:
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
