"""Sites from GeoJSON.

GDAL does not read these files: it would fetch a coordinate system that is given as a link, and it takes a
file that names none to be in degrees, whatever its coordinates.
"""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from habsmc.io.readers.sites.features import Features, check_feature_count, make_features
from habsmc.io.tables.notes import Notes
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.text import decode
from habsmc.runtime.errors import InputError

EXPORT = "Export it as a GeoJSON FeatureCollection."


def _document(text: str, name: str) -> Any:
    try:
        return json.loads(text, parse_int=lambda digits: int(digits) if len(digits) < 100 else float(digits))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {error.lineno}, column {error.colno}: this is not valid JSON ({error.msg}). "
            "Mend it there, or export the file again."
        ) from error


def _items(document: Any, name: str, options: TableOptions) -> list[dict[str, Any]]:
    items = document.get("features", [document]) if isinstance(document, dict) else document
    if not isinstance(items, list) or not all(
        isinstance(item, dict) and isinstance(item.get("properties") or {}, dict) for item in items
    ):
        raise InputError(f"{name} has no features. {EXPORT}")
    check_feature_count(len(items), name, options)
    if "attributes" in items[0] or items[0].get("type") == "Topology":
        raise InputError(f"{name} is Esri JSON or TopoJSON, not GeoJSON. {EXPORT}")
    return items


def _geometry(item: dict[str, Any]) -> Any:
    import shapely
    from shapely.geometry import shape

    try:
        with np.errstate(invalid="ignore"):
            return shapely.force_2d(shape(item["geometry"]))
    except (AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError):
        return None


def _whole_characters(value: Any) -> Any:
    """Return the value with only whole characters in its text.

    JSON can spell half of a character, which no other file could then hold.
    """
    return value.encode(errors="replace").decode() if isinstance(value, str) else value


def _record(item: dict[str, Any]) -> dict[str, Any]:
    properties = ({"id": item["id"]} if "id" in item else {}) | (item.get("properties") or {})
    return {
        _whole_characters(key): _whole_characters(value)
        for key, value in properties.items()
        if not isinstance(value, list | dict)
    }


def _crs(document: Any) -> str | None:
    """Return the `crs` member of the 2008 standard, which GIS programs still write.

    A link is only ever a name.
    """
    member = document.get("crs") if isinstance(document, dict) else None
    if isinstance(member, dict) and isinstance(given := member.get("properties"), dict):
        code = f"EPSG:{given['code']}" if "code" in given else None
        member = given.get("name") or code or given.get("href") or given.get("urn") or member
    return _whole_characters(str(member)) if member else None


def read_geojson(content: bytes, name: str, options: TableOptions, notes: Notes) -> Features:
    try:
        document = _document(decode(content, name, options, notes), name)
        items = _items(document, name, options)
        geometries, crs = [_geometry(item) for item in items], _crs(document)
    except RecursionError:
        raise InputError(f"{name} is nested too deeply to be a layer. {EXPORT}") from None
    records = [_record(item) for item in items]
    header = list(dict.fromkeys(key for record in records for key in record))
    features = make_features(
        name, pd.DataFrame(records, columns=header, dtype=object), geometries, options, notes
    )
    return replace(features, crs=crs, in_degrees_unless_named=True)
