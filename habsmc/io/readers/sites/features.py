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
MOST_OUTLINES = 1_000_000


class OutlinesOnly(TableOptions):
    """For a layer that is not of sites. Its attributes are not read, and no key bears on it."""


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


def most_features(options: TableOptions) -> int:
    return MOST_OUTLINES if isinstance(options, OutlinesOnly) else MAX_SITES


def check_feature_count(count: int, name: str, options: TableOptions) -> None:
    if not count:
        raise InputError(f"{name} has no features. Export the layer again.")
    what, remedy = ("features", "Clip it") if isinstance(options, OutlinesOnly) else ("sites", "Merge some")
    check_limit(count, most_features(options), f"{name}, the number of {what}", f"{remedy}.")


def _is_usable(geometry: Any) -> bool:
    import shapely

    if geometry is None or geometry.is_empty:
        return False
    return bool((np.abs(shapely.get_coordinates(geometry)) <= FARTHEST).all())


def make_features(
    name: str, frame: pd.DataFrame, geometries: Sequence[Any], options: TableOptions, notes: Notes
) -> Features:
    """Make the features from a row of attributes and a geometry for each."""
    if isinstance(options, OutlinesOnly):
        frame = frame[[]]
    # The count keeps a feature without attributes from being taken for an empty row.
    table = read_table(frame.assign(**{FEATURE: range(1, len(frame) + 1)}), (), options, notes)
    grid = replace(table.grid, name=name, numbers=table.grid.numbers + 1, row_word="feature")
    kept = [geometries[k] if _is_usable(geometries[k]) else None for k in grid.numbers[table.rows] - 1]
    if all(geometry is None for geometry in kept):
        notes.caution(f"{name} has no usable geometry. Export the layer with its points or polygons.")
        kept = []
    return Features(replace(table, grid=grid), kept)
