"""What a GIS layer holds, whatever its format: a table, and a geometry for each row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from habsmc.io.tables.notes import Notes
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.table import Table, read_table
from habsmc.runtime.errors import InputError
from habsmc.study.limits import MAX_SITES, check_limit

FEATURE = "feature number"
FARTHEST = 1e9


@dataclass(frozen=True, eq=False)
class Features:
    """`geometries` has a shapely geometry or None for each row, and is empty if the file has none at all.

    `crs` is the coordinate system that the file names, if it does. `in_degrees_unless_named` marks a format
    whose standard is longitude and latitude.
    """

    table: Table
    geometries: Sequence[Any] = ()
    crs: str | None = None
    in_degrees_unless_named: bool = False


def check_feature_count(count: int, name: str) -> None:
    if not count:
        raise InputError(f"{name} has no features. Export the layer of sites again.")
    check_limit(count, MAX_SITES, f"{name}, the number of sites", "Merge some.")


def _is_usable(geometry: Any) -> bool:
    import shapely

    if geometry is None or geometry.is_empty:
        return False
    return bool((np.abs(shapely.get_coordinates(geometry)) <= FARTHEST).all())


def make_features(
    name: str, frame: pd.DataFrame, geometries: Sequence[Any], options: TableOptions, notes: Notes
) -> Features:
    """From a row of attributes and a geometry for each feature."""
    # The count keeps a feature without attributes from being taken for an empty row.
    table = read_table(frame.assign(**{FEATURE: range(1, len(frame) + 1)}), (), options, notes)
    grid = replace(table.grid, name=name, numbers=table.grid.numbers + 1, row_word="feature")
    kept = [geometries[k] if _is_usable(geometries[k]) else None for k in grid.numbers[table.rows] - 1]
    if all(geometry is None for geometry in kept):
        notes.caution(f"{name} has no usable geometry. Export the layer with its points or polygons.")
        kept = []
    return Features(replace(table, grid=grid), kept)
