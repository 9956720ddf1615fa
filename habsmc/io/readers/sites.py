"""The sites file, and the onset weights."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from habsmc.io.readers.geojson import FEATURE, SUFFIXES, read_geojson
from habsmc.io.readers.settings import LITRES, SitesSection
from habsmc.io.tables.grid import Source
from habsmc.io.tables.names import NameIndex, column_key, name_key
from habsmc.io.tables.notes import Notes, counted, listed, quoted
from habsmc.io.tables.numbers import is_blank, is_numeric, read_degrees, read_numbers
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.table import LAT, LON, SITE, Table, X, Y, read_table
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.geography import project
from habsmc.study.limits import MAX_SITES, check_limit
from habsmc.study.sites import Sites

UNIT_SPELLINGS = {"m3": "m3", "km3": "km3", "l": "L", "litres": "L", "liters": "L"}
VOLUME = tuple(name + unit for name in ("volume", "vol") for unit in ("", *UNIT_SPELLINGS))
ZONE = ("zone", "zonename", "zoneid")
LOOSE_IDS = ("id", "name", "code", "label")
VOLUME_RANGE = (1e-12, 1e30)
# No site's onset weight is below this share of the average: a bloom can start anywhere.
LEAST_WEIGHT = 1e-3


def id_candidates(table: Table) -> list[int]:
    """The columns that could name the sites: one with a usual name, else those named like an id."""
    for usual in SITE:
        if columns := table.named(usual):
            return columns
    named = [column for column, name in enumerate(table.header) if column_key(name).endswith(LOOSE_IDS)]
    distinct = [column for column in named if len(table.distinct(column)[1]) == len(table)]
    return distinct or named


def _id_column(table: Table, options: SitesSection) -> int:
    if options.id:
        return table.require((), "id", options.id)
    candidates = id_candidates(table)
    if len(candidates) > 1:
        names = listed(table.header[column] for column in candidates)
        raise InputError(f"{table.name}: the sites could be named by any of {names}. Set sites.id to one.")
    if not candidates:
        raise table.lacks("site", "id")
    return candidates[0]


def _names(table: Table, column: int) -> tuple[str, ...]:
    names = table.names(column)
    table.refuse(names == "", column, "the site has no name. Give it one, or set sites.id to another column.")
    repeats = pd.Series(names).duplicated().to_numpy()
    table.refuse(repeats, column, "{cell} is there twice. Keep one, or set sites.id to another column.")
    return tuple(names)


def _volumes(table: Table, column: int, options: SitesSection) -> Array:
    label = column_key(table.header[column] + table.units[column]).removeprefix("volume").removeprefix("vol")
    marked = UNIT_SPELLINGS.get(label)
    if marked and options.volume_unit not in (None, marked):
        raise InputError(
            f'{table.name} gives volumes in {marked}, but sites.volume_unit is "{options.volume_unit}". '
            "Correct one or the other."
        )
    unit = options.volume_unit or marked or "m3"
    if label and not marked and not options.volume_unit:
        table.notes.caution(
            f"{table.name}: took {quoted(table.header[column])} to be in m3. Set sites.volume_unit."
        )
    table.notes.say(f"{table.name}: volumes are in {unit} (sites.volume_unit).")
    volume, (least, most) = read_numbers(table, column), VOLUME_RANGE
    advice = f"{{cell}} is not a volume from {least:g} to {most:g}. Correct it."
    table.refuse((volume < least) | (volume > most), column, advice)
    return volume * LITRES[unit]


def _zones(table: Table, column: int, names: tuple[str, ...]) -> tuple[str, ...]:
    zones = table.names(column)
    spelling = commonest_spellings(zones, "zones", table.notes)
    if alone := int((zones == "").sum()):
        table.notes.caution(f"{table.name}: {counted(alone, 'site')} without a zone; each is its own zone.")
    return tuple(spelling[zone] or name for zone, name in zip(zones, names, strict=True))


def commonest_spellings(names: Array, what: str, notes: Notes) -> dict[str, str]:
    """For each spelling, the commonest of those that differ from it only in form, such as letter case."""
    counts, chosen, spelling = pd.Series(names, dtype=object).value_counts(), dict[str, str](), {}
    for name, _ in sorted(counts.items(), key=lambda item: (-item[1], item[0])):
        spelling[name] = chosen.setdefault(name_key(name), name)
    if merged := [f"{quoted(name)} as {quoted(usual)}" for name, usual in spelling.items() if name != usual]:
        notes.caution(f"Merged {counted(len(merged), 'spelling')} of {what}: read {', '.join(merged[:5])}.")
    return spelling


def position_columns(
    table: Table, lon: str | None = None, lat: str | None = None
) -> tuple[int, int, bool] | None:
    """The columns of a position, east then north, and whether they are in degrees."""
    east, north = table.find(LON, "lon", lon), table.find(LAT, "lat", lat)
    if east is not None and north is not None:
        return east, north, True
    if east is not None or north is not None:
        table.notes.caution(f"{table.name} has only one of lon and lat, so neither is used. Add the other.")
    east, north = table.find(X), table.find(Y)
    return None if east is None or north is None else (east, north, False)


def read_positions(table: Table, columns: tuple[int, int, bool], *, blanks: bool = False) -> Array:
    """[row, 2] degrees or metres."""
    east, north, in_degrees = columns
    if in_degrees:
        return read_degrees(table, east, north, blanks=blanks)
    xy = np.column_stack([read_numbers(table, column, blanks=blanks) for column in (east, north)])
    for axis, column in enumerate((east, north)):
        table.refuse(np.abs(xy[:, axis]) > 1e9, column, "{cell} metres is off the Earth. Correct it.")
    if _fits_degrees(xy) and (xy % 1 > 0).any():
        table.notes.caution(
            f"{table.name}: x and y were read as metres. If they are degrees, name them lon and lat."
        )
    return xy


def _fits_degrees(positions: Array) -> bool:
    return not (np.abs(positions) > (360, 90)).any()


def placed(sites: Sites, positions: Array, in_degrees: bool) -> Sites:
    if in_degrees:
        return replace(sites, lonlat=positions, xy=project(positions, positions))
    return replace(sites, xy=positions)


def plain_sites(names: Collection[str]) -> Sites:
    check_limit(len(names), MAX_SITES, "The number of sites", "Check which column names them, or merge some.")
    return Sites(tuple(names), np.ones(len(names)), np.full(len(names), 1 / len(names)))


# A GIS adds these to the cells of a grid. They are positions, not covariates.
BOX_EDGES = ("left", "top", "right", "bottom", "xmin", "xmax", "ymin", "ymax", "minx", "maxx", "miny", "maxy")


def _covariates(table: Table, used: Collection[int | None]) -> dict[str, Array] | None:
    found = {}
    for column, name in enumerate(table.header):
        if column in used or name in ("", FEATURE) or column_key(name) in (*LON, *LAT, *X, *Y, *BOX_EDGES):
            continue
        if column_key(name) not in ("id", "fid", "objectid", *SITE) and is_numeric(table, column):
            try:
                found[name] = read_numbers(table, column)
            except InputError as error:  # most studies never use these, so a gap must not stop them
                table.notes.say(f"{quoted(name)} cannot serve as a site covariate. {error}")
    return found or None


def sites_table(source: Source, options: SitesSection, notes: Notes) -> tuple[Table, Array | None, list[Any]]:
    """The file's table, and for GeoJSON the centres and shapes too."""
    if isinstance(source, Path) and source.suffix.lower() in SUFFIXES:
        return read_geojson(source, options, notes)
    expected = (options.id, *SITE, *LOOSE_IDS, *VOLUME, *ZONE, *LON, *LAT, *X, *Y)
    return read_table(source, expected, options, notes), None, []


def read_sites(source: Source, options: SitesSection, notes: Notes) -> Sites:
    table, centres, shapes = sites_table(source, options, notes)
    if not len(table):
        raise InputError(f"{table.name} lists no sites. Add a row for each, below a header.")
    check_limit(len(table), MAX_SITES, f"{table.name}, the number of sites", "Merge some.")
    site, volume, zone = _id_column(table, options), table.find(VOLUME), table.find(ZONE)
    notes.say(f"{table.name}: sites are named by {quoted(table.header[site])} (sites.id).")
    sites = plain_sites(_names(table, site))
    if volume is not None and not all(map(is_blank, table.cells(volume))):
        sites = replace(sites, volume=_volumes(table, volume, options))
    else:
        tell = notes.caution if options.volume_unit or volume is not None else notes.say
        tell(f"{table.name} has no volumes, so all are equal and sizes are concentrations.")
    if zone is not None:
        sites = replace(sites, zones=_zones(table, zone, sites.names))
    if centres is not None:
        if not _fits_degrees(centres):
            if _fits_degrees(centres[:, ::-1]):
                raise InputError(
                    f"{table.name} has latitude first. Export it with longitude first, as GeoJSON has it."
                )
            notes.say(f"{table.name}: the coordinates are beyond degrees, and were read as metres.")
        sites = placed(sites, centres, _fits_degrees(centres))
        sites = replace(sites, shapes=tuple(shapes) if any(shape is not None for shape in shapes) else None)
    elif columns := position_columns(table):
        sites = placed(sites, read_positions(table, columns), columns[2])
    return replace(sites, covariates=_covariates(table, (site, volume, zone)))


def with_onset_weights(sites: Sites, source: Source, notes: Notes) -> Sites:
    """From a table of `site` and `weight`, as `hotspots` writes it."""
    table = read_table(source, (*SITE, "weight"), TableOptions(), notes)
    site_column, column = table.require(SITE), table.require(("weight",))
    site, given = table.sites(site_column, NameIndex(sites.names)), read_numbers(table, column)
    table.refuse(pd.Series(site).duplicated().to_numpy(), site_column, "{cell} is there twice. Keep one.")
    table.refuse(given < 0, column, "{cell} is negative. A weight is 0 or more.")
    if not given.any():
        raise InputError(f"{table.name} has no weight above 0. Correct it, or remove sites.onset_weights.")
    weight, given = np.ones(len(sites)), given / given.max()
    weight[site] = given / given.mean()
    if absent := sorted(set(sites.names) - {sites.names[k] for k in site}):
        notes.caution(f"{table.name} has no weight for {listed(absent)}; each gets the average.")
    if raised := int((weight < LEAST_WEIGHT).sum()):
        notes.caution(
            f"{table.name}: raised {counted(raised, 'weight')} to {LEAST_WEIGHT:g} of the average, "
            "since a bloom can start anywhere."
        )
    notes.say(f"{table.name} gives each site's share of onsets.")
    weight = np.maximum(weight, LEAST_WEIGHT)
    return replace(sites, onset_weight=weight / weight.sum())
