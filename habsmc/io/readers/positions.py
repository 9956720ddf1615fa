"""Positions in the columns of a table: in degrees, or on a grid."""

import re

import numpy as np

from habsmc.io.tables.names import BRACKETED, column_key
from habsmc.io.tables.notes import quoted
from habsmc.io.tables.numbers import read_degrees, read_numbers
from habsmc.io.tables.table import LAT, LON, Table, X, Y
from habsmc.runtime.arrays import Array

METRES_IN = {r"km|kilomet(re|er)s?": 1000.0, r"(us)?(ft|feet|foot)(us)?": 0.3048}


def position_columns(
    table: Table, lon: str | None = None, lat: str | None = None
) -> tuple[int, int, bool] | None:
    """The columns of a position, east then north, and whether they are in degrees."""
    east, north = table.find(LON, "lon", lon), table.find(LAT, "lat", lat)
    if east is not None and north is not None:
        return east, north, True
    if east is not None or north is not None:
        table.notes.caution(f"{table.name} has only one of lon and lat, so neither is used. Add the other.")
    east, north = table.find(X), table.find(Y)
    return None if east is None or north is None else (east, north, False)


def fits_degrees(positions: Array) -> bool:
    return not (np.abs(positions) > (360, 90)).any()


def read_grid_positions(table: Table, east: int, north: int, *, blanks: bool) -> Array:
    """[row, 2] as written."""
    xy = np.column_stack([read_numbers(table, column, blanks=blanks) for column in (east, north)])
    for axis, column in enumerate((east, north)):
        table.refuse(np.abs(xy[:, axis]) > 1e9, column, "{cell} is off the Earth. Correct it.")
    return xy


def _metres_per_unit(table: Table, column: int) -> float:
    """By the unit in the heading's brackets, or in a row of units."""
    unit = column_key("".join(BRACKETED.findall(table.header[column])) or table.units[column])
    factor = next((metres for names, metres in METRES_IN.items() if re.fullmatch(names, unit)), 1.0)
    if factor != 1:
        table.notes.say(f"{table.name}: {quoted(table.header[column])} was converted from {unit} to metres.")
    return factor


def read_positions(table: Table, columns: tuple[int, int, bool], *, blanks: bool = False) -> Array:
    """[row, 2] degrees or metres."""
    east, north, in_degrees = columns
    if in_degrees:
        return read_degrees(table, east, north, blanks=blanks)
    xy = read_grid_positions(table, east, north, blanks=blanks)
    xy = xy * [_metres_per_unit(table, east), _metres_per_unit(table, north)]
    if fits_degrees(xy) and (xy % 1 > 0).any():
        table.notes.caution(
            f"{table.name}: x and y were read as metres. If they are degrees, name them lon and lat."
        )
    return xy
