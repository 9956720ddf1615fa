"""Where the sites of a sites file are: from geometries or columns, in any coordinate system."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from habsmc.io.readers.positions import fits_degrees, position_columns, read_grid_positions, read_positions
from habsmc.io.readers.settings import SitesSection
from habsmc.io.readers.sites.features import Features
from habsmc.io.tables.notes import Notes, listed, quoted
from habsmc.io.tables.table import LAT, LON, Table, X, Y
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.coordinates import convert, in_one_piece, is_true_grid, near, polygons
from habsmc.study.geography import project
from habsmc.study.sites import Sites

EXAMPLE = 'such as "EPSG:2193"'
# In degrees. Datums that differ by less than the first, about 5 m, are taken as one. Two systems that agree
# to within the second are one system, with or without its shift of datum.
SAME_DATUM, SAME_SYSTEM = 5e-5, 0.01
# A position this many degrees from where it should be is a slip.
FAR = 10.0


def placed(sites: Sites, positions: Array, in_degrees: bool, notes: Notes) -> Sites:
    """Return the sites at [site, 2] positions, where NaN marks a site without one."""
    lacking = np.isnan(positions).any(axis=1)
    if in_degrees:  # databases write 0, 0 for a position that is not known
        zero = (positions == 0).all(axis=1)
        others = np.abs(positions[~zero & ~lacking]).max(axis=1)
        lacking |= zero & (len(others) > 0) & (others > FAR).all()
    if lacking.all():
        notes.caution("No site has a position. Give them in a sites file.")
        return sites
    if lacking.any():
        notes.caution(
            f"There is no position for {listed(np.array(sites.names, object)[lacking])}. Such a site is near "
            "no other, so only a transport file can connect it. Give its position in a sites file."
        )
    positions = np.where(lacking[:, None], np.nan, positions)
    if in_degrees:
        return replace(sites, lonlat=positions, xy=project(positions, positions))
    return replace(sites, xy=positions)


def known_system(text: str, whose: str) -> Any:
    from pyproj import CRS
    from pyproj.exceptions import ProjError

    try:
        crs = CRS.from_user_input(text)
        if crs.is_geographic or crs.is_projected:
            convert(np.zeros((1, 2)), crs)  # fails if nothing relates it to longitude and latitude
            return crs
    except (ProjError, ValueError, RecursionError):
        pass
    raise InputError(
        f"{whose}, {quoted(text)}, is not a known coordinate system on the Earth. Set sites.crs to the "
        f"code that your GIS shows, {EXAMPLE}."
    )


def _declared_system(features: Features, points: Array, given: str | None) -> Any:
    """Return the system that the file names, unless its coordinates cannot be in it.

    `sites.crs` mends a bad one.
    """
    name = features.table.name
    if features.crs is None or "Undefined" in features.crs[:40]:  # a GeoPackage's word for none
        return None
    try:
        crs = known_system(features.crs, f"{name}: its coordinate system")
    except InputError:
        if given is None:
            raise
        return None
    if crs.is_geographic == fits_degrees(points):
        return crs
    if given is None:
        features.table.notes.caution(f"{name} says that it is in {crs.name}, but its coordinates are not.")
    return None


def _find_system(features: Features, points: Array, options: SitesSection) -> Any:
    """Return the coordinate system of the file's [point, 2], or None if nothing names it."""
    name, declared = features.table.name, _declared_system(features, points, options.crs)
    if options.crs is None:
        return declared
    given = known_system(options.crs, "sites.crs")
    if given.is_geographic != fits_degrees(points):
        kind = "beyond degrees" if given.is_geographic else "degrees"
        raise InputError(
            f"sites.crs is {given.name}, but the coordinates of {name} are {kind}. Correct or remove it."
        )
    if declared is None:
        return given
    if not _agree(convert(points, declared), convert(points, given), SAME_SYSTEM):
        raise InputError(
            f"{name} says that it is in {declared.name}, but sites.crs is {given.name}. Remove sites.crs, or "
            "correct the layer in your GIS."
        )
    return declared


def _agree(lonlat: Array, other: Array, degrees: float) -> bool:
    apart = lonlat - other
    return bool((np.abs([near(apart[:, 0]), apart[:, 1]]) <= degrees).all())


def _check_area(lonlat: Array, crs: Any, table: Table) -> None:
    """Check that the sites lie where their coordinate system is used.

    Swapped axes, or the wrong system, put sites off the Earth or far from where the system is used.
    """
    advice = "Are east and north swapped, or is the coordinate system (sites.crs) wrong?"
    if np.isnan(lonlat).any() or not fits_degrees(lonlat):
        raise InputError(f"{table.name} has coordinates that are nowhere in {crs.name}. {advice}")
    if (area := crs.area_of_use) is not None:
        width = (area.east - area.west) % 360 or 360
        middle = area.west + width / 2, (area.south + area.north) / 2
        apart = np.abs([near(lonlat[:, 0] - middle[0]), lonlat[:, 1] - middle[1]]).T
        if (outside := (apart > np.array([width, area.north - area.south]) / 2 + FAR / 2).any(axis=1)).any():
            lon, lat = lonlat[np.argmax(outside)]
            table.notes.caution(
                f"{table.name} has a site at longitude {lon:.2f}, latitude {lat:.2f}, far from where "
                f"{crs.name} is used. {advice}"
            )


def _are_degrees(features: Features, points: Array) -> bool:
    """Return whether geometries are in degrees, for a file whose coordinate system nothing names."""
    name, notes = features.table.name, features.table.notes
    in_degrees = fits_degrees(points)
    if not in_degrees and fits_degrees(points[:, ::-1]):
        raise InputError(f"{name} has latitude first. Export it with longitude first.")
    if not (in_degrees and features.in_degrees_unless_named):
        notes.caution(
            f"{name} names no coordinate system that fits it, so its coordinates were read as "
            f"{'degrees' if in_degrees else 'true metres'}. Set sites.crs to its code, {EXAMPLE}."
        )
    return in_degrees


def _centre_and_outline(geometry: Any, in_degrees: bool, table: Table) -> tuple[Array, Any]:
    """Return a geometry's centre, and its outline if it has an area."""
    import shapely

    if geometry is None:
        return np.full(2, np.nan), None
    whole = in_one_piece(geometry) if in_degrees else geometry
    if not (whole.is_valid or geometry.is_valid):
        table.notes.say(f"{table.name}: polygons whose outlines cross themselves were repaired.")
        whole = shapely.make_valid(whole)
        whole = shapely.union_all(polygons(whole) or whole)
    outline = whole if whole.area > 0 else None
    if outline is not None and not (whole.is_valid and whole.geom_type.endswith("Polygon")):
        outline = shapely.union_all(
            [part for each in polygons(whole) for part in polygons(shapely.make_valid(each))]
        )
    centre = shapely.get_coordinates(whole.centroid)
    return centre[0] if len(centre) else shapely.get_coordinates(geometry)[0], outline


def _at_geometries(sites: Sites, features: Features, options: SitesSection) -> Sites:
    """Place the sites at their geometries.

    A grid of true metres is kept as it is. Any other system becomes longitude and latitude.
    """
    import shapely

    table, geometries = features.table, np.array(features.geometries, object)
    points = shapely.get_coordinates(geometries)
    crs = _find_system(features, points, options)
    if crs is None:
        in_degrees = _are_degrees(features, points)
    else:
        table.notes.say(f"{table.name}: positions are in {crs.name} (sites.crs).")
        lonlat = convert(points, crs)
        _check_area(lonlat, crs, table)
        in_degrees = crs.is_geographic or not is_true_grid(points[:: 1 + len(points) // 1000], crs)
        if in_degrees and not (crs.is_geographic and _agree(lonlat, points, SAME_DATUM)):
            geometries = shapely.set_coordinates(geometries, lonlat)
        sites = replace(sites, crs=crs.srs if crs.is_projected else None)
    centres, outlines = zip(
        *(_centre_and_outline(item, in_degrees, table) for item in geometries), strict=True
    )
    sites = placed(sites, np.array(centres), in_degrees, table.notes)
    return replace(sites, shapes=outlines if any(outline is not None for outline in outlines) else None)


def _pair(table: Table, options: SitesSection, keys: Sequence[str], usual: Sequence[Any]) -> list[int] | None:
    """Return the columns of lon and lat, or of x and y.

    A key that names one of them makes the other needed.
    """
    given = [getattr(options, key) for key in keys]
    if False in given:
        return None
    find = table.require if any(given) else table.find
    columns = [find(*arguments) for arguments in zip(usual, keys, given, strict=True)]
    if columns[0] is not None and columns[0] == columns[1]:
        raise InputError(f"{table.name}: sites.{keys[0]} and sites.{keys[1]} are one column. Correct one.")
    return None if None in columns else [column for column in columns if column is not None]


def place_columns(features: Features, options: SitesSection) -> tuple[int, int, bool] | None:
    """Return the columns that place the sites, as `position_columns` gives them.

    A layer's geometry comes first.
    """
    table, on_grid = features.table, bool(options.x or options.y)
    named = on_grid or bool(options.lon or options.lat)
    if features.geometries and not named:
        return None
    if not (named or options.crs or False in (options.lon, options.lat, options.x, options.y)):
        return position_columns(table)
    pairs = [(True, ("lon", "lat"), (LON, LAT)), (False, ("x", "y"), (X, Y))]
    if on_grid or (not named and options.crs and known_system(options.crs, "sites.crs").is_projected):
        pairs.reverse()
    for in_degrees, keys, usual in pairs:
        if columns := _pair(table, options, keys, usual):
            return columns[0], columns[1], in_degrees
    return None


def with_places(
    sites: Sites, features: Features, columns: tuple[int, int, bool] | None, options: SitesSection
) -> Sites:
    table = features.table
    if columns is None:
        if features.geometries:
            return _at_geometries(sites, features, options)
        if options.crs:
            raise InputError(f"sites.crs is set, but {table.name} has no positions. Set sites.x and sites.y.")
        return sites
    if options.crs is None:
        return placed(
            sites, read_positions(table, columns, blanks=True, forgive=True), columns[2], table.notes
        )
    import shapely

    if columns[2] and known_system(options.crs, "sites.crs").is_geographic:
        positions = read_positions(table, columns, blanks=True, forgive=True)
    else:
        positions = read_grid_positions(table, *columns[:2], blanks=True, forgive=True)
    points = [None if np.isnan(position).any() else shapely.Point(position) for position in positions]
    if all(point is None for point in points):
        return placed(sites, positions, False, table.notes)
    return _at_geometries(sites, Features(table, points), options)
