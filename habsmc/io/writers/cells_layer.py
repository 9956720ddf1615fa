"""`sites.geojson`: the user's sites, and then the cells of open water."""

from typing import Any

import numpy as np
import shapely
from shapely.geometry import mapping
from shapely.geometry.polygon import orient

from habsmc.drift.plane import as_complex
from habsmc.io.readers.sites.reader import VOLUME, ZONE
from habsmc.io.readers.transport.tracked import TrackingRecord
from habsmc.io.tables.names import column_key
from habsmc.io.tables.table import LAT, LON, SITE, Table, X, Y
from habsmc.runtime.arrays import Array
from habsmc.study.coordinates import cut_at_antimeridian, near
from habsmc.study.sites import Sites

# The user's columns of these names give way to the layer's own.
OWN_COLUMNS = (*SITE, *LON, *LAT, *X, *Y, *VOLUME, *ZONE, "harvested")


def _geometry(shape: Any, lonlat: Array, record: TrackingRecord) -> dict[str, Any] | None:
    if shape.is_empty:
        return None if np.isnan(lonlat).any() else mapping(shapely.Point(lonlat))
    degrees = shapely.transform(shape, lambda corners: record.plane.degrees(as_complex(corners)))
    parts = cut_at_antimeridian(shapely.set_precision(shapely.make_valid(degrees), 1e-7))
    return mapping(shapely.MultiPolygon(list(map(orient, parts))))


def cells_layer(
    record: TrackingRecord, shapes: Array, sites: Sites, lonlat: Array, table: Table
) -> dict[str, Any]:
    """Return the GeoJSON. `lonlat` [site, 2] are the sites' positions, and `table` is their file's."""
    open_water = len(shapes) - len(sites)
    inner = shapely.get_coordinates(shapely.point_on_surface(shapes[len(sites) :]))
    lonlat = np.vstack([lonlat, record.plane.degrees(as_complex(inner))])
    lonlat = np.column_stack([near(lonlat[:, 0]), lonlat[:, 1]]).round(7)
    columns: dict[str, list[Any]] = {
        "site": record.names,
        **{
            name: [None if np.isnan(each) else each for each in own]
            for name, own in zip(("lon", "lat"), lonlat.T, strict=True)
        },
        "volume": record.volumes,
        "harvested": sites.advised.tolist() + [False] * open_water,
    }
    if sites.zones:
        columns["zone"] = [*sites.zones, *record.names[len(sites) :]]
    for column, heading in enumerate(table.header):
        if heading and column_key(heading) not in OWN_COLUMNS:
            columns[heading] = [cell or None for cell in table.cells(column)] + [None] * open_water
    features = [
        {
            "type": "Feature",
            "properties": {name: values[cell] for name, values in columns.items()},
            "geometry": _geometry(shape, lonlat[cell], record),
        }
        for cell, shape in enumerate(shapes)
    ]
    return {"type": "FeatureCollection", "features": features}
