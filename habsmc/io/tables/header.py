"""Finds a table's header, and the rows that are not data, by the types of their cells."""

import re
from collections.abc import Iterable

import numpy as np

from habsmc.io.tables.grid import Grid, is_figures
from habsmc.io.tables.names import clean_name, column_key, column_stem
from habsmc.io.tables.notes import Notes
from habsmc.runtime.arrays import Array

SEARCH_ROWS, SEARCH_COLUMNS = 200, 500
EMPTY, WORD, NUMBER, DATE = range(4)
DATED = re.compile(r"\d{1,4}([-/. ])(\d\d?|[^\W\d]{3,9})\1\d\d?(\d\d)?(?![\d.,])|[^\W\d]{3,9} \d\d?, ?\d{4}")
UNIT = re.compile(
    r"[(\[].*[)\]]|.*(\w ?/ ?[^\W\d]|[°%³]|\bper\b|-1\b|yy).*|deg\w*.*|cells?.*|units?|utc|"
    r"[kc]?m\^?[23]?|m?l|met(re|er)s?|lit(re|er)s?|days?|kg|shares?|fraction|text",
    re.IGNORECASE,
)
# The CF conventions write the unit of a ratio, such as salinity, as a power of ten.
RATIO_UNIT = re.compile(r"1(\.0)?(e-\d+)?|0?\.0*1", re.IGNORECASE)
TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average)\W*", re.IGNORECASE)


def _type(cell: str) -> int:
    return EMPTY if not cell else DATE if DATED.match(cell) else NUMBER if is_figures(cell) else WORD


def _types_below(types: Array) -> Array:
    """Return [row, column] the type of the cells below each: a date or number if a fifth of them are one."""
    counts = {kind: np.cumsum((types == kind)[::-1], axis=0)[::-1] - (types == kind) for kind in range(4)}
    figures = np.where(counts[DATE] > counts[NUMBER], DATE, NUMBER)
    return np.where(4 * (counts[DATE] + counts[NUMBER]) > counts[WORD], figures, WORD)


def header_row(grid: Grid, expected: Iterable[str]) -> tuple[int, int]:
    """Return the header's row, and how many of the expected names it has.

    A header has words over columns of dates or numbers. A row with a date over dates, or with numbers and no
    words over numbers, is data whatever words it holds. Names only choose among the other full rows.
    """
    keys, head = {column_key(name) for name in expected}, grid.cells[:SEARCH_ROWS, :SEARCH_COLUMNS]
    types = np.vectorize(_type, otypes=[int])(head)
    below, filled = _types_below(types), (types != EMPTY).sum(axis=1)
    contrast = ((types == WORD) & (below != WORD)).sum(axis=1)
    is_data = ((types == DATE) & (below == DATE)).any(axis=1)
    is_data |= ((types == NUMBER) & (below == NUMBER)).any(axis=1) & (contrast == 0)
    is_data[-1] |= len(head) > 1 and (types[-1] >= NUMBER).any()
    usual = np.median(filled[len(filled) // 2 :])
    words = [set(row[kinds == WORD]) for row, kinds in zip(head, types, strict=True)]
    best = (0, 0, -int(np.argmax(filled >= usual - (usual > 2))))
    for row in np.flatnonzero((filled * 2 > usual) & ~is_data):
        names = words[row]
        if row and len(words[row - 1]) >= len(names):  # it may be the units of the row above
            names = {name for name in names if not UNIT.fullmatch(name)}
        known = len(keys & {key(name) for name in names for key in (column_key, column_stem)})
        # Without a known name, only a row above all the data can be told from a row of words among them.
        if known or (contrast[row] and not is_data[:row][filled[:row] >= usual].any()):
            best = max(best, (known, len(words[row]), -int(row)))
    return -best[2], best[0]


def headings(grid: Grid, top: int) -> tuple[str, ...]:
    """Return the names in row `top`. Those that repeat take their group's name from the row above.

    That is a header of two rows, with "PSP" and "DSP" each over its own "Result".
    """
    names = [clean_name(cell) for cell in grid.cells[top]]
    if not top or grid.numbers[top - 1] + 1 != grid.numbers[top] or len(set(names)) == len(names):
        return tuple(names)
    group, joined = "", []
    for name, above in zip(names, grid.cells[top - 1], strict=True):
        group = clean_name(above) or group
        joined.append(f"{group} {name}".strip() if name and names.count(name) > 1 else name)
    return tuple(joined if len(set(joined)) > len(set(names)) else names)


def is_units(body: Array) -> bool:
    """Say whether the first row has words such as `cells/L`, and no results, over columns of figures."""
    first, later = body[0], body[1:50]
    if set(first) <= {"", "-"}:
        return True
    over_figures = [cell for cell, below in zip(first, later.T, strict=True) if any(map(is_figures, below))]
    units = [cell for cell in over_figures if UNIT.fullmatch(cell) and cell.lower() not in ("n/a", "#n/a")]
    figures = [cell for cell in first if is_figures(cell) or re.search(r"\d{4}|\d\d\W+\d\d", cell)]
    if figures:
        return all(map(RATIO_UNIT.fullmatch, figures)) and any(re.match("UTC|degree", cell) for cell in units)
    return bool(units)


def without_remarks(grid: Grid, notes: Notes) -> Grid:
    """Return the grid without comment lines, or rows of totals at the foot."""
    cells = grid.cells
    remark = np.array([cell.startswith(("# ", "```")) or cell == "#" for cell in cells[:, 0]], bool)
    remark[remark] = [not any(map(is_figures, row[1:])) for row in cells[remark]]
    for row in range(len(cells) - 1, max(len(cells) - 5, 0), -1):
        label, *rest = (cell for cell in cells[row] if cell)
        if TOTAL.fullmatch(label) and not any(re.search(r"\d[-/]\w+[-/]\d", cell) for cell in rest):
            remark[row] = True
        elif not remark[row]:
            break
    if not remark.any():
        return grid
    notes.leave_out(int(remark.sum()), "row{s} of comments or totals", grid.place(int(np.argmax(remark))))
    return grid.rows(~remark)
