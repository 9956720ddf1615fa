"""Coordinate systems, through PROJ, and outlines that cross the antimeridian."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from habsmc.runtime.arrays import Array

WGS84 = "OGC:CRS84"
# A grid serves as it is if its metres are this true, which is as true as distances on a sphere are, and if
# its north is within this many degrees of true north.
SCALE_ERROR, MOST_TURN = 0.005, 20.0


@contextmanager
def _offline() -> Iterator[None]:
    """Keep PROJ off the network.

    A coordinate system can name a grid of corrections by its URL, and PROJ can be set to fetch those.
    """
    from pyproj import network

    before = network.is_network_enabled()
    network.set_network_enabled(False)
    try:
        yield
    finally:
        network.set_network_enabled(before)


def convert(points: Array, source: Any, target: Any = WGS84) -> Array:
    """Return the converted [point, 2], east then north, whatever order either system declares.

    NaN where there is no answer.
    """
    from pyproj import Transformer

    with _offline():
        transformer = Transformer.from_crs(source, target, always_xy=True)
        moved = np.column_stack(transformer.transform(*points.T.tolist()))
    return np.where(np.isfinite(moved).all(axis=1, keepdims=True), moved, np.nan)


def is_true_grid(points: Array, crs: Any) -> bool:
    """Return whether the system's own coordinates are metres east and north at all these [point, 2]."""
    from pyproj import Geod

    steps = 100 * np.array([[0, 0], [1, 0], [0, 1]])
    start, *ends = convert((points + steps[:, None]).reshape(-1, 2), crs).reshape(3, -1, 2)
    for end, bearing in zip(ends, (90, 0), strict=True):
        azimuth, _, metres = np.array(Geod(ellps="WGS84").inv(*start.T.tolist(), *end.T.tolist()))
        if not ((np.abs(metres / 100 - 1) <= SCALE_ERROR) & (np.abs(azimuth - bearing) <= MOST_TURN)).all():
            return False
    return True


def near(longitude: Array, reference: float | Array = 0.0) -> Array:
    """Return the same meridians, numbered within 180 degrees of `reference`."""
    return longitude - 360 * np.round((longitude - reference) / 360)


def in_one_piece(shape: Any) -> Any:
    """Return a shape in degrees without its jump in longitude at the antimeridian."""
    import shapely

    west, _, east, _ = shape.bounds
    if not east - west > 180:
        return shape
    return shapely.transform(shape, lambda points: np.column_stack([near(points[:, 0], east), points[:, 1]]))


def polygons(shape: Any) -> list[Any]:
    """Return the parts that have an area, however deep in collections they lie."""
    if hasattr(shape, "geoms"):
        return [polygon for part in shape.geoms for polygon in polygons(part)]
    return [shape] if shape.area > 0 else []


def cut_at_antimeridian(shape: Any) -> list[Any]:
    """Return the polygons of a shape in degrees, with every longitude from -180 to 180."""
    import shapely
    from shapely.affinity import translate

    shape = in_one_piece(shape)
    west, _, east, _ = shape.bounds
    if west >= -180 and east <= 180:
        return polygons(shape)
    whole = shapely.union_all(polygons(shapely.make_valid(shape)))
    return [
        translate(polygon, -shift)
        for shift in (-360, 0, 360)
        for polygon in polygons(whole & shapely.box(shift - 180, -90, shift + 180, 90))
    ]
