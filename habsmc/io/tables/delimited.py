"""Text whose cells are set apart by commas, semicolons, tabs, bars or spaces."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from habsmc.io.tables.grid import check_size, is_figures, pack, tidy
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

SEPARATORS = "\t;|,"
CELLS_PER_BLOCK = 500_000
MOST_UNSHARED_CELLS = 8_000_000  # after these, repeated text is held only once, which is slower


def _split(lines: Iterable[str], separator: str, quotes: bool = True) -> Iterator[list[str]]:
    if not quotes:
        return csv.reader(lines, delimiter=separator, quoting=csv.QUOTE_NONE)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator_score(lines: list[str], separator: str) -> float:
    """Return how well a separator suits the text.

    The right separator gives rows of one length, and sets the numbers and dates apart whole.
    """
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
    """Return whether spaces separate columns, or just words, as in `Site name` over `Bay 1`."""
    if len(rows) < 2 or min(map(len, rows)) < 2 or len(rows[0]) < len(rows[1]) - 1:
        return False
    return all(any(map(is_figures, row)) and (len(row) > 2 or all(map(is_figures, row))) for row in rows[1:])


def _check_quotes(block: Array, name: str, first_row: int, separator: str) -> None:
    """Raise `InputError` for an open quote.

    A quote that is never closed swallows the rows after it into one cell.
    """
    joined = "".join(block.flat)
    for text in block.flat if "\n" in joined or "\r" in joined else ():
        if "\n" in text or "\r" in text:
            swallowed = [
                line.count(separator) >= max(block.shape[1] - 1, 1) for line in text.splitlines()[1:]
            ]
            if any(swallowed) and separator != " ":
                row = first_row + int(np.argwhere(block == text)[0, 0])
                raise InputError(
                    f'{name}, row {row}: a quote (") is opened and not closed. Close or remove it.'
                )


def delimited_cells(
    text: str, name: str, separator: str = "", quotes: bool = True
) -> tuple[Array, Array, str]:
    """Return the cells [row, column], each row's width, and the given or found separator."""
    # Files that were joined or padded have marks and fillers that no spreadsheet shows.
    text = text.replace("\0", "").replace("\ufeff", "").rstrip("\x1a")
    declared = re.match(r'"?sep=([^"\r\n])"?[,;]*(?=[\r\n])', text, re.IGNORECASE)
    separator = declared[1] if declared else separator or _find_separator(text)
    # Unlike StringIO, this keeps a byte a character.
    stream = io.TextIOWrapper(
        io.BytesIO(text[declared.end() if declared else 0 :].encode()), "utf-8", newline=""
    )
    reader, blocks, widths = _split(stream, separator, quotes), [], list[int]()
    width, clean = 1, tidy if "'" in text else str.strip
    tuples = map(tuple, reader)  # unlike lists, the garbage collector soon stops looking at these
    try:
        while rows := list(itertools.islice(tuples, min(CELLS_PER_BLOCK // width, 10 * len(widths)) + 10)):
            widths += map(len, rows)
            width = max(width, *widths[-len(rows) :])
            check_size(len(widths), width, name)
            block = pack(rows, width)
            # Only a cell with a line break makes the lines outnumber the rows.
            if reader.line_num > len(widths):  # type: ignore[attr-defined]
                _check_quotes(block, name, len(widths) - len(rows) + 1, separator)
            if len(widths) * width > MOST_UNSHARED_CELLS:
                codes, uniques = pd.factorize(block.ravel())
                cells = np.fromiter(map(clean, uniques), object, len(uniques))[codes]
            else:
                cells = np.fromiter(map(clean, block.flat), object, block.size)
            blocks.append(cells.reshape(block.shape))
    except csv.Error as error:
        raise InputError(
            f'{name}, before line {reader.line_num}: {error}. Look for a quote (") that is never closed.'  # type: ignore[attr-defined]
        ) from error
    padded = [np.pad(block, ((0, 0), (0, width - block.shape[1])), constant_values="") for block in blocks]
    return np.concatenate(padded or [pack([], 1)]), np.array(widths), separator
