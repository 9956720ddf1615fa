"""The user's sites, placed on the Earth so that they can be laid over an ocean model."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from habsmc.drift.cells import NO_WATER
from habsmc.drift.plane import Plane, as_pairs
from habsmc.io.readers.settings import Overrides, read_settings, with_overrides
from habsmc.io.readers.sites.reader import read_sites, sites_table
from habsmc.io.tables.notes import Notes
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array, digest
from habsmc.runtime.errors import InputError
from habsmc.study.coordinates import WGS84, convert
from habsmc.study.sites import Sites


class PlacedSites(NamedTuple):
    """`lonlat` [site, 2] is NaN for a site without a position. `crs` is that of the sites' own shapes."""

    sites: Sites
    lonlat: Array
    crs: str
    table: Table

    def outlines(self, plane: Plane) -> Array:
        """Return [site] its polygon on a plane, which is empty for a point."""
        shapes = np.array(
            [shape or NO_WATER for shape in self.sites.shapes or [None] * len(self.sites)], object
        )
        return shapely.make_valid(
            shapely.transform(shapes, lambda corners: as_pairs(plane.points(corners, self.crs)))
        )

    @property
    def digest(self) -> str:
        areas = [f"{shape.area:.4g}" if shape else "" for shape in self.sites.shapes or ()]
        return digest(list(self.sites.names), np.nan_to_num(self.lonlat).round(5).tolist(), areas)


def read_placed_sites(path: Path, overrides: Overrides, model_crs: str | None, notes: Notes) -> PlacedSites:
    """Read a sites file. Metres in a system that nothing names are taken to be in that of the model.

    Raises `InputError` if the sites cannot be placed.
    """
    keys = with_overrides({}, overrides)
    if set(keys) - {"sites"}:
        raise InputError(
            "Only keys of [sites] bear on the transport, such as sites.id. Leave out the others."
        )
    options, own = read_settings(keys, "The overrides").sites, Notes()
    sites = read_sites(path, options, own)
    own.statements.clear()  # they tell of volumes, which the cells replace
    notes.extend(own)
    table, crs = sites_table(path, options, Notes()), sites.crs or model_crs
    if sites.lonlat is not None:
        return PlacedSites(sites, sites.lonlat, WGS84, table)
    if sites.xy is None:
        raise InputError(f"{path.name} gives no positions. Add columns of lon and lat, or give a GIS layer.")
    if crs is None:
        raise InputError(
            f"{path.name} is in metres, on a grid that is not named. Give its code, such as --set "
            f"sites.crs=EPSG:2193. If the currents are on the same grid, --crs EPSG:2193 serves for both."
        )
    return PlacedSites(sites, convert(sites.xy, crs), crs, table)
