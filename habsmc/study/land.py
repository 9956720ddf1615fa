"""Cutting the land around a study's sites out of a larger layer."""

from typing import Any

import numpy as np
import shapely

from habsmc.runtime.arrays import Array
from habsmc.study.coordinates import WGS84, convert, near, polygons
from habsmc.study.sites import Sites

# The land is kept this far beyond the sites, in lengths of the region. That fills a map of any of them.
REACH = 0.8
METRES_IN_A_DEGREE = 111_195.0
# A map covers at least this many metres if it has a coastline, and a region this many degrees at most.
LEAST_SPAN, WIDEST = 5_000.0, 45.0
# Outlines are kept true to this share of the width of what is cut out.
DETAIL = 1 / 15_000


def on_earth(sites: Sites) -> bool:
    """Return whether the sites have positions in a known coordinate system."""
    return sites.lonlat is not None or (sites.xy is not None and sites.crs is not None)


def surroundings(sites: Sites) -> Array | None:
    """Return [2, 2] the south-west and north-east corners of the land that maps of the sites can show.

    They are in degrees, which can run beyond 180, unless the sites are not `on_earth`. None where the sites
    have no positions, or lie too far apart for one flat map.
    """
    if sites.xy is None:
        return None
    centres = (sites.xy if sites.lonlat is None else sites.lonlat)[sites.placed]
    points = np.vstack([centres, shapely.get_coordinates(sites.shapes or ())])
    if not on_earth(sites):
        reach = REACH * max(np.ptp(points, axis=0).max(), LEAST_SPAN)
        return np.array([points.min(axis=0) - reach, points.max(axis=0) + reach])
    lon, lat = (convert(points, sites.crs) if sites.lonlat is None else points).T
    lon = near(lon, near(lon[0]))
    width = np.ptp(lon) * np.cos(np.radians(np.abs(lat).min()))
    span = max(width, np.ptp(lat), LEAST_SPAN / METRES_IN_A_DEGREE)
    south, north = max(lat.min() - REACH * span, -89), min(lat.max() + REACH * span, 89)
    sideways = min(REACH * span / np.cos(np.radians(max(-south, north))), 60)
    corners = np.array([[lon.min() - sideways, south], [lon.max() + sideways, north]])
    return corners if span <= WIDEST and np.ptp(lon) <= 2 * WIDEST else None


def _lines(shape: Any) -> list[Any]:
    if hasattr(shape, "geoms"):
        return [line for part in shape.geoms for line in _lines(part)]
    return [shape] if shape.geom_type in ("LineString", "LinearRing") and shape.length > 0 else []


def cut(shapes: Array, corners: Array) -> list[Any]:
    """Return the polygons and lines of `shapes` that lie between two corners, with no needless detail."""
    window, size = shapely.box(*corners.ravel()), np.ptp(corners, axis=0).max()
    parts = shapely.get_parts(shapes)
    parts = parts[shapely.STRtree(parts).query(window)]
    # Rough cuts are quick on a whole continent, and stand outlines that cross themselves.
    parts = shapely.simplify(
        shapely.clip_by_rect(parts, *corners.ravel()), DETAIL * size, preserve_topology=False
    )
    found = [line for part in parts for line in _lines(part)]
    found += [polygon for part in shapely.make_valid(parts) for polygon in polygons(part)]
    # Long edges, such as those of the cut, must bend when they are projected.
    return list(shapely.segmentize(np.array(found, object), size / 100))


def cut_in_degrees(shapes: Array, crs: Any, corners: Array) -> list[Any]:
    """Cut as `cut` does, where `shapes` are in the system `crs` but the corners and result are degrees."""
    found, middle = [], corners[:, 0].mean()
    for shift in (-360, 0, 360):
        window = corners - (shift, 0)
        if crs.is_projected:
            window[:, 0] = window[:, 0].clip(-180, 180)
            if window[0, 0] == window[1, 0]:
                continue
            edge = shapely.segmentize(shapely.box(*window.ravel()), np.ptp(window, axis=0).max() / 50)
            outline = convert(shapely.get_coordinates(edge), WGS84, crs)
            outline = outline[~np.isnan(outline[:, 0])]
            if not len(outline):
                continue
            window = np.array([outline.min(axis=0), outline.max(axis=0)])
        found += cut(shapes, window)

    def in_degrees(points: Array) -> Array:
        lon, lat = convert(points, crs).T
        return np.column_stack([near(lon, middle), lat])

    moved = shapely.transform(np.array(found, object), in_degrees)
    return [part for part in moved if np.isfinite(shapely.get_coordinates(part)).all()]


def joined(parts: list[Any]) -> Any:
    """Return one shape, without the seams of a layer that comes in tiles or ends at the antimeridian."""
    shapes = shapely.make_valid(np.array(parts, object))
    one, other = shapely.STRtree(shapes).query(shapes, "intersects")
    meets = np.isin(np.arange(len(shapes)), one[one != other])  # joining every islet would take seconds
    whole = shapely.GeometryCollection([shapely.union_all(shapes[meets]), *shapes[~meets]])
    return shapely.GeometryCollection([*polygons(whole), *_lines(whole)])


def in_site_units(shape: Any, sites: Sites) -> Any:
    """Return a shape in degrees, in the units of the sites' own outlines."""
    if sites.lonlat is not None:
        return shape
    return shapely.transform(shape, lambda lonlat: convert(lonlat, WGS84, sites.crs))
