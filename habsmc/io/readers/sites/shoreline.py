"""The world's shoreline, from the `coast` extra, and the piece of it that a results folder keeps.

The data are GSHHG: Wessel and Smith (1996), Journal of Geophysical Research 101, 8741-8743.
"""

from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from habsmc.io.atomic import replacing
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.coordinates import WGS84, convert, near
from habsmc.study.land import cut_in_degrees, in_site_units, joined, on_earth, surroundings
from habsmc.study.sites import Land, Sites

KEPT = "coastline.wkb"
CREDIT = "GSHHG (Wessel and Smith, 1996)"
# A kept piece still serves when the sites have moved its corners by this share of its size.
SLACK = 0.02
# In degrees, about 3 km: a site this far from the sea is not just a little misplaced.
INLAND = 0.03


@lru_cache(maxsize=4)
def _from_extra(corners: tuple[float, ...]) -> Any:
    """Return the land around the sites, from the `coast` extra.

    Unpacking the world takes seconds and half a gigabyte, so only the piece is remembered.
    """
    from pyproj import CRS
    from roaring_landmask import LandmaskProvider, Shapes

    world = shapely.from_wkb([Shapes.wkb(LandmaskProvider.Gshhg)])
    return joined(cut_in_degrees(world, CRS.from_user_input(WGS84), np.reshape(corners, (2, 2))))


def _kept(path: Path, corners: Array) -> Any:
    """Return the land that a results folder keeps.

    The file holds two corners and the land between them. None if it is missing, damaged or elsewhere.
    """
    with suppress(OSError, ValueError, AttributeError, shapely.errors.ShapelyError):
        diagonal, land = shapely.from_wkb(path.read_bytes()).geoms
        if (np.abs(shapely.get_coordinates(diagonal) - corners) <= SLACK * np.ptp(corners, axis=0)).all():
            return land
    return None


def _is_inland(sites: Sites, land: Any) -> bool:
    """Return whether the sites lie far inland.

    The extra has no lakes, and a map must not draw one as land.
    """
    lonlat = convert(sites.xy, sites.crs) if sites.lonlat is None and sites.xy is not None else sites.lonlat
    lon, lat = np.asarray(lonlat)[sites.placed].T
    around = shapely.buffer(shapely.points(near(lon, near(lon[0])), lat), INLAND, quad_segs=2)
    shapely.prepare(land)
    return bool(shapely.contains(land, around).mean() > 0.5)


def with_shoreline(sites: Sites, folder: Path | None = None) -> Sites:
    """Return the sites with their land, if they lack it and `folder` or the extra has it.

    `folder` then keeps it.
    """
    if sites.land is not None or not on_earth(sites) or (corners := surroundings(sites)) is None:
        return sites
    land = None if folder is None else _kept(folder / KEPT, corners)
    if land is None:
        try:
            land = _from_extra(tuple(corners.ravel()))
        except ImportError:
            return sites
        if folder is not None:
            with suppress(InputError), replacing(folder / KEPT) as temporary:  # it only saves time
                temporary.write_bytes(shapely.GeometryCollection([shapely.LineString(corners), land]).wkb)
    land = shapely.Polygon() if _is_inland(sites, land) else in_site_units(land, sites)
    return replace(sites, land=Land(land, CREDIT))
