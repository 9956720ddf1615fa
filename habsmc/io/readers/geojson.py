"""Sites from GeoJSON: the properties as a table, and a shape for each row."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from habsmc.io.tables.notes import Notes
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.table import Table, read_table
from habsmc.io.tables.text import read_text
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.limits import MAX_SITES, check_limit

SUFFIXES = (".geojson", ".json")
FEATURE = "feature number"


def _features(path: Path, options: TableOptions, notes: Notes) -> list[dict[str, Any]]:
    try:
        document = json.loads(read_text(path, options, notes))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path.name}, line {error.lineno}, column {error.colno}: this is not valid JSON ({error.msg}). "
            "Mend it there, or export the file again."
        ) from error
    features = document.get("features", [document]) if isinstance(document, dict) else document
    if not (
        isinstance(features, list)
        and features
        and all(
            isinstance(item, dict) and isinstance(item.get("properties") or {}, dict) for item in features
        )
    ):
        raise InputError(f"{path.name} has no features. Export it as a GeoJSON FeatureCollection.")
    check_limit(len(features), MAX_SITES, f"{path.name}, the number of sites", "Merge some.")
    return features


def _shape(feature: dict[str, Any], place: str, notes: Notes) -> Any:
    import shapely
    from shapely.geometry import shape

    try:
        geometry = shapely.force_2d(shape(feature["geometry"]))
    except (AttributeError, KeyError, IndexError, TypeError, ValueError, shapely.errors.ShapelyError):
        geometry = None
    if geometry is None or geometry.is_empty or not np.isfinite(shapely.get_coordinates(geometry)).all():
        raise InputError(f"{place} has no usable geometry. Give it a point or a polygon, or remove it.")
    if geometry.is_valid:
        return geometry
    notes.say(f"{place.split(', feature')[0]}: polygons whose outlines cross themselves were repaired.")
    parts = shapely.get_parts(shapely.make_valid(geometry))
    return shapely.union_all([part for part in parts if part.area > 0] or parts)


def _centre(geometry: Any) -> Array:
    import shapely

    west, _, east, _ = geometry.bounds
    if west >= -180 and east <= 180 and east - west > 350:  # cut in two by the date line
        geometry = shapely.transform(
            geometry, lambda points: np.column_stack([points[:, 0] % 360, points[:, 1]])
        )
    return shapely.get_coordinates(geometry.centroid)[0]


def read_geojson(path: Path, options: TableOptions, notes: Notes) -> tuple[Table, Array, list[Any]]:
    """The properties, the centres [site, 2] in the file's coordinates, and a polygon or None for each."""
    features = _features(path, options, notes)
    shapes = [_shape(item, f"{path.name}, feature {k + 1}", notes) for k, item in enumerate(features)]
    header: dict[str, None] = {}
    records = []
    for feature in features:
        own_id = {"id": feature["id"]} if "id" in feature else {}
        properties = own_id | (feature.get("properties") or {})
        records.append(
            {key: value for key, value in properties.items() if not isinstance(value, list | dict)}
        )
        header |= dict.fromkeys(records[-1])
    # The count keeps a feature without properties from being taken for an empty row.
    frame = pd.DataFrame(records, columns=list(header), dtype=object).assign(
        **{FEATURE: range(1, len(records) + 1)}
    )
    table = read_table(frame, (), options, notes)
    grid = replace(table.grid, name=path.name, numbers=table.grid.numbers + 1, row_word="feature")
    used = grid.numbers[table.rows] - 1
    centres = np.array([_centre(shapes[k]) for k in used])
    return replace(table, grid=grid), centres, [shapes[k] if shapes[k].area > 0 else None for k in used]
