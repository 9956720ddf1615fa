"""Works out what a transport table without named columns is, and where its labels are."""

from dataclasses import replace

import numpy as np
import pandas as pd

from habsmc.io.readers.transport.matrix import PLACEHOLDER
from habsmc.io.tables.grid import Grid, is_figures
from habsmc.io.tables.header import TOTAL, is_units, without_remarks
from habsmc.io.tables.names import NameIndex, name_key
from habsmc.io.tables.notes import Notes, quoted
from habsmc.io.tables.numbers import is_blank
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError


def is_word(cell: str) -> bool:
    return not (is_blank(cell) or is_figures(cell))


def _is_label(cell: str, known: NameIndex) -> bool:
    return is_word(cell) or name_key(cell).isdecimal() or cell in known


def _are_labels(cells: Array, known: NameIndex) -> bool:
    return len(set(cells)) == len(cells) > 0 and all(_is_label(cell, known) for cell in cells)


def _title_rows(cells: Array) -> int:
    """Return the rows of titles above a matrix.

    A title has words and no shares, and either more gaps than a header's corner or a header below it.
    """
    for top, (row, below) in enumerate(zip(cells, cells[1:], strict=False)):
        words_only = any(map(is_word, row)) and not any(map(is_figures, row[1:]))
        if not words_only or not ((row == "").sum() > 1 or (len(row) > 2 and all(map(is_word, below[1:])))):
            return top
    return len(cells) - 1


def _without_notes_at_the_side(grid: Grid, cells: Array, notes: Notes) -> Array:
    """Drop columns of remarks or totals from the right of a matrix whose labels are on the left."""
    while cells.shape[1] > 3 and len(cells) > 2 and (cells[0, 0] == "" or all(map(is_word, cells[1:, 0]))):
        heading, below = cells[0, -1], cells[1:, -1]
        is_remarks = any(map(is_word, below)) and not any(map(is_figures, below))
        if heading in cells[1:, 0] or not (is_remarks or TOTAL.fullmatch(heading)):
            break
        notes.caution(f"{grid.name}: left out the column {quoted(heading)}, which holds remarks or totals.")
        cells = cells[:, :-1]
    return cells


def trimmed(grid: Grid, notes: Notes) -> Grid:
    """Return the grid without titles, units and totals, and with any row labels first, under a corner."""
    grid = without_remarks(grid, notes)
    if not len(grid.cells):
        raise InputError(f"{grid.name} has only comments. Export it again.")
    top = _title_rows(grid.cells)
    notes.leave_out(top, "row{s} above the header", grid.place(0))
    grid = grid.rows(slice(top, None))
    if len(grid.cells) > 2 and is_units(grid.cells[1:]) and not any(map(is_figures, grid.cells[1])):
        notes.leave_out(1, "row{s} of units", grid.place(1))
        grid = grid.rows(np.arange(len(grid.cells)) != 1)
    cells = grid.cells[:, : np.flatnonzero((grid.cells != "").any(axis=0))[-1] + 1].copy()
    cells = _without_notes_at_the_side(grid, cells, notes)
    if len(cells) > 1 and all(map(is_word, cells[1:, -1])) and not any(map(is_word, cells[1:, 0])):
        cells = np.roll(cells, 1, axis=1)
    elif cells[0, 0] != "" and cells[0, -1] == "" and len(cells) == len(cells[0]) == grid.widths[0] + 1:
        cells[0] = np.roll(cells[0], 1)  # R writes nothing over its row labels
    return replace(grid, cells=cells)


def is_edge_list(cells: Array, known: NameIndex) -> bool:
    """Return whether there are three columns: a source, a destination and a share."""
    if cells.shape[1] != 3 or "" in (cells[0, 0], cells[0, 2]):
        return False
    has_header = is_word(cells[0, 2])
    ends = pd.unique(cells[int(has_header) :, :2].ravel())
    if (has_header and cells[0, 2] in known) or not _are_labels(ends, known):
        return False
    could_be_matrix = len(cells) <= 4 and len(known.names) in (0, 2, 3)
    if not could_be_matrix or any(map(is_word, cells[1:, 1])):
        return True
    # Shares of 0 and 1 look like sites that are numbered, but a matrix has nothing above 1 after its corner.
    return all(cell in known for cell in ends) and any(
        name_key(cell) not in ("0", "1") for cell in cells[:, 1]
    )


def margins(cells: Array, known: NameIndex) -> tuple[bool, bool]:
    """Return whether a matrix has labels along its top, and down its side."""
    (height, width), corner, top, side = cells.shape, cells[0, 0], cells[0, 1:], cells[1:, 0]
    if _are_labels(top, known) and _are_labels(side, known):
        is_heading = is_word(corner) and corner not in known and not PLACEHOLDER.fullmatch(name_key(corner))
        if is_blank(corner) or (is_heading and (height == width or known.names)):
            return True, True
        if height == width > 2 and height != len(known.names) and set(top) == set(side):
            return True, True  # a filler such as 0 in the corner
    # Words are labels. Where labels are numbers, a square matrix leaves one row or column over.
    return (
        any(map(is_word, top)) or (height == width + 1 and _are_labels(cells[0], known)),
        any(map(is_word, side)) or (width == height + 1 and _are_labels(cells[:, 0], known)),
    )
