"""Positions in the columns of a table: in degrees, or on a grid."""

import re
from collections.abc import Collection

import numpy as np

from habsmc.io.tables.grid import is_figures
from habsmc.io.tables.names import BRACKETED, column_key, column_words
from habsmc.io.tables.notes import quoted
from habsmc.io.tables.numbers import check_positions, is_blank, parse_numbers, read_degrees, small_number
from habsmc.io.tables.table import LAT, LON, Table, X, Y
from habsmc.runtime.arrays import Array

AXIS_WORDS = re.compile(r"(min|max)?x|[eoøö]|east\w*|lon\w*"), re.compile(r"(min|max)?y|n|nor[dt]\w*|lat\w*")
METRES_IN = {r"km|kilomet(re|er)s?": 1000.0, r"(us)?(ft|feet|foot)(us)?": 0.3048}


def position_columns(
    table: Table, lon: str | None = None, lat: str | None = None
) -> tuple[int, int, bool] | None:
    """Return the columns of a position, east then north, and whether they are in degrees."""
    east, north = table.find(LON, "lon", lon), table.find(LAT, "lat", lat)
    if east is not None and north is not None:
        return east, north, True
    if east is not None or north is not None:
        table.notes.caution(f"{table.name} has only one of lon and lat, so neither is used. Add the other.")
    east, north = table.find(X), table.find(Y)
    return None if east is None or north is None else (east, north, False)


def fits_degrees(positions: Array) -> bool:
    return not (np.abs(positions) > (360, 90)).any()


def read_grid_positions(table: Table, east: int, north: int, *, blanks: bool, forgive: bool = False) -> Array:
    """Return [row, 2] coordinates as they are written."""
    both, faults = [], ("is not a number. Correct it.", "is off the Earth. Correct it.")
    for column in (east, north):
        codes, texts = table.distinct(column)
        values = parse_numbers(table, column, codes, texts)[codes]
        both.append(check_positions(table, column, values, 1e9, faults, blanks=blanks, forgive=forgive))
    return np.column_stack(both)


def _heading_axis(heading: str) -> tuple[str, int] | None:
    """Return a heading without the word that names its axis, and the axis: 0 for east and 1 for north."""
    words = column_words(heading)
    for position, word in enumerate(words):
        for axis, pattern in enumerate(AXIS_WORDS):
            if pattern.fullmatch(word):
                return " ".join(words[:position] + words[position + 1 :]), axis
    return None


def likely_positions(
    table: Table, used: Collection[int | None] = (), *, by_heading: bool = False
) -> tuple[int, int, bool] | None:
    """Return two unused columns that look like a position, as `position_columns` does, under any headings.

    Their headings differ only in a word for the axis. Or else they are neighbours, and hold degrees to four
    places or metres far from a grid's origin, which vary little from row to row. With
    `by_heading`, only the first will do, which also tells east from north.
    """
    values: dict[int, Array] = {}
    for column in range(len(table.header)):
        if by_heading and not _heading_axis(table.header[column]):
            continue
        texts = [text for text in table.grid.cells[table.rows[:200], column] if not is_blank(text)]
        if column not in used and texts and all(map(is_figures, texts)):
            numbers = np.array([small_number(text) for text in texts])
            if np.isfinite(numbers).all():
                values[column] = numbers

    def is_precise(column: int) -> bool:
        numbers = values[column]
        if np.abs(numbers).max() <= 360:
            return bool((numbers.round(3) != numbers).mean() > 0.5 and np.ptp(numbers) < 20)
        return bool(numbers.min() > 1e4 and numbers.max() < 2 * numbers.min() and np.ptp(numbers) > 500)

    axes = {axis: column for column in values if (axis := _heading_axis(table.header[column]))}
    pairs = [
        (column, axes[rest, 1]) for (rest, axis), column in axes.items() if not axis and (rest, 1) in axes
    ]
    pairs += [
        (c, c + 1)
        for c in values
        if not by_heading and c + 1 in values and is_precise(c) and is_precise(c + 1)
    ]
    for east, north in pairs:
        small = [np.abs(values[column]).max() <= 360 for column in (east, north)]
        if small[0] == small[1] and not (small[0] and (values[east] % 1 == 0).all()):
            return east, north, bool(small[0])
    return None


def _metres_per_unit(table: Table, column: int) -> float:
    """Return the metres in a column's unit, which is in its heading's brackets or in a row of units."""
    unit = column_key("".join(BRACKETED.findall(table.header[column])) or table.units[column])
    factor = next((metres for names, metres in METRES_IN.items() if re.fullmatch(names, unit)), 1.0)
    if factor != 1:
        table.notes.say(f"{table.name}: {quoted(table.header[column])} was converted from {unit} to metres.")
    return factor


def read_positions(
    table: Table,
    columns: tuple[int, int, bool],
    *,
    blanks: bool = False,
    forgive: bool = False,
    as_written: bool = False,
) -> Array:
    """Return [row, 2] degrees or metres.

    With `blanks`, a blank is NaN. `forgive` is for rows that name their site: a mistyped position is then
    NaN too, with a warning. Raises `InputError` for any other cell that is no position.
    """
    east, north, in_degrees = columns
    if in_degrees:
        return read_degrees(table, east, north, blanks=blanks, forgive=forgive)
    xy = read_grid_positions(table, east, north, blanks=blanks, forgive=forgive)
    if as_written:  # the coordinate system that they are in has its own unit
        return xy
    xy = xy * [_metres_per_unit(table, east), _metres_per_unit(table, north)]
    if fits_degrees(xy) and (xy % 1 > 0).any():
        table.notes.caution(
            f"{table.name}: x and y were read as metres. If they are degrees, name them lon and lat."
        )
    return xy
