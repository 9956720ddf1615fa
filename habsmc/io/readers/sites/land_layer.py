"""The user's own layer of land, which goes under the maps."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from habsmc.io.readers.positions import fits_degrees
from habsmc.io.readers.sites.features import OutlinesOnly
from habsmc.io.readers.sites.layers import read_layer
from habsmc.io.tables.notes import Notes
from habsmc.runtime.errors import InputError
from habsmc.study.coordinates import WGS84
from habsmc.study.sites import Land, Sites


def with_land(sites: Sites, path: Path, notes: Notes) -> Sites:
    """Return the sites with the land of a layer.

    A layer that names no coordinate system is taken to be in degrees if it can be, else in the sites'.
    """
    import shapely
    from pyproj import CRS
    from pyproj.exceptions import ProjError

    from habsmc.study.land import cut, cut_in_degrees, in_site_units, joined, on_earth, surroundings

    features = read_layer(path, OutlinesOnly(), notes)
    if features is None:
        raise InputError(
            f"sites.land: {path.name} is not a GIS layer. Name a shapefile, GeoPackage, KML or GeoJSON file."
        )
    corners, shapes = surroundings(sites), np.array(features.geometries, object)
    if corners is None:
        notes.caution("sites.land has no effect, since the sites have no positions or span a continent.")
        return sites
    named = None if features.crs is None or "Undefined" in features.crs[:40] else features.crs
    crs = named or (WGS84 if fits_degrees(shapely.get_coordinates(shapes)) else sites.crs)
    if on_earth(sites) != (crs is not None):
        raise InputError(
            f"sites.land: {path.name} names no coordinate system. Export it again with one."
            if crs is None
            else f"sites.land: nothing says where the sites' x and y lie on {path.name}. Set sites.crs."
        )
    try:
        if crs is None:
            land = joined(cut(shapes, corners))
        else:
            land = in_site_units(joined(cut_in_degrees(shapes, CRS.from_user_input(crs), corners)), sites)
    except (ProjError, shapely.errors.ShapelyError) as error:
        raise InputError(f"sites.land: {path.name} cannot be mapped ({error}). Export it again.") from error
    if land.is_empty:
        notes.caution(
            f"{path.name} has no polygon or line near the sites, so the maps do not use it. Check "
            "sites.land, and the coordinate system of each."
        )
        return sites
    notes.say(f"{path.name} gives the coastline of the maps (sites.land).")
    return replace(sites, land=Land(land, path.name))
