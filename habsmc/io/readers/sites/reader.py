"""The sites file, and the onset weights."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from habsmc.io.readers.positions import likely_positions
from habsmc.io.readers.settings import LITRES, SitesSection
from habsmc.io.readers.sites.covariates import read_site_covariates
from habsmc.io.readers.sites.features import Features
from habsmc.io.readers.sites.harvested import harvested_column, read_harvested
from habsmc.io.readers.sites.layers import read_layer
from habsmc.io.readers.sites.places import place_columns, with_places
from habsmc.io.tables.grid import Source
from habsmc.io.tables.names import NameIndex, column_key, name_key
from habsmc.io.tables.notes import Notes, counted, listed, quoted
from habsmc.io.tables.numbers import is_blank, read_numbers, without_errors
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.reuse import parsed
from habsmc.io.tables.table import LAT, LON, SITE, Table, X, Y, read_table
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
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
    """Return the columns that could name the sites: one with a usual name, else those named like an id."""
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


def _volume_label(table: Table, column: int) -> str:
    """Return what the heading says of the unit: all that follows "volume", or else a unit at its end."""
    key = column_key(table.header[column] + table.units[column])
    if key.startswith("vol"):
        return key.removeprefix("volume").removeprefix("vol")
    last = column_key(re.split(r"[\s_(\[]+", f"{table.header[column]} {table.units[column]}".strip())[-1])
    return last if last in UNIT_SPELLINGS else key


def _volumes(table: Table, column: int, names: Sequence[str], options: SitesSection) -> Array:
    label = _volume_label(table, column)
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
    volume, (least, most) = read_numbers(table, column, blanks=True), VOLUME_RANGE
    advice = (
        f"{{cell}} is not a volume from {least:g} to {most:g}. Correct it, leave it blank, or set "
        "sites.volume = false to ignore the column."
    )
    table.refuse((volume < least) | (volume > most), column, advice)
    if (blank := np.isnan(volume)).any():
        volume[blank] = usual = np.median(volume[~blank])
        table.notes.caution(
            f"{table.name} has no volume for {listed(np.array(names, object)[blank])}; each gets the median "
            f"of the others, {usual:g} {unit}. Fill them in, or set sites.volume = false for equal volumes."
        )
    return volume * LITRES[unit]


def _zones(table: Table, column: int, names: tuple[str, ...]) -> tuple[str, ...]:
    zones = table.names(column)
    spelling = commonest_spellings(zones, "zones", table.notes)
    plain: dict[str, str] = {}
    for zone in sorted(set(spelling.values()) - {""}):
        # Marks between figures, as in 1.1 and 11, do tell zones apart.
        twin = plain.setdefault(re.sub(r"(?<!\d)[\W_]|[\W_](?!\d)", "", name_key(zone)), zone)
        if twin != zone:
            table.notes.caution(
                f"{table.name}: {quoted(twin)} and {quoted(zone)} are two zones, which close separately. "
                "If they are one, spell them alike."
            )
    if alone := int((zones == "").sum()):
        table.notes.caution(f"{table.name}: {counted(alone, 'site')} without a zone; each is its own zone.")
    return tuple(spelling[zone] or name for zone, name in zip(zones, names, strict=True))


def commonest_spellings(names: Array, what: str, notes: Notes) -> dict[str, str]:
    """Map each spelling to the commonest that differs from it only in form, such as letter case."""
    counts, chosen, spelling = pd.Series(names, dtype=object).value_counts(), dict[str, str](), {}
    for name, _ in sorted(counts.items(), key=lambda item: (-item[1], item[0])):
        spelling[name] = chosen.setdefault(name_key(name), name)
    if merged := [f"{quoted(name)} as {quoted(usual)}" for name, usual in spelling.items() if name != usual]:
        notes.caution(f"Merged {counted(len(merged), 'spelling')} of {what}: read {', '.join(merged[:5])}.")
    return spelling


def plain_sites(names: Collection[str]) -> Sites:
    check_limit(len(names), MAX_SITES, "The number of sites", "Check which column names them, or merge some.")
    return Sites(tuple(names), np.ones(len(names)), np.full(len(names), 1 / len(names)))


def _features(source: Source, options: SitesSection, notes: Notes) -> Features:
    if isinstance(source, Path) and (layer := read_layer(source, options, notes)):
        return layer
    given = (options.id, options.lon, options.lat, options.x, options.y, options.volume, options.zone)
    expected = (*(name for name in given if name), *SITE, *LOOSE_IDS, *VOLUME, *ZONE, *LON, *LAT, *X, *Y)
    return Features(read_table(source, expected, options, notes))


def sites_table(source: Source, options: SitesSection, notes: Notes) -> Table:
    """Return the file's table, or a layer's attributes."""
    return _features(source, options, notes).table


def _optional(table: Table, usual: Sequence[str], key: str, given: str | Literal[False] | None) -> int | None:
    return None if given is False else table.find(usual, key, given)


def _ask_about_positions(table: Table, columns: tuple[int, int, bool]) -> None:
    keys = ("lon", "lat") if columns[2] else ("x", "y")
    east, north = (quoted(table.header[column]) for column in columns[:2])
    table.notes.guess(
        f"sites.{keys[0]}",
        f"{table.name}: the sites have no positions, so none is near another, but {east} and {north} look "
        f"like them. If the first is east and the second north, set sites.{keys[0]} = {east} and "
        f"sites.{keys[1]} = {north}; or swap them. If they are no position, set sites.{keys[0]} = false.",
    )


def read_sites(source: Source, options: SitesSection, notes: Notes) -> Sites:
    """Read the sites of a table or a GIS layer. Raises `InputError` for a file that cannot be read."""
    return parsed(source, ("sites", repr(options)), notes, lambda own: _read_sites(source, options, own))


def _read_sites(source: Source, options: SitesSection, notes: Notes) -> Sites:
    features = _features(source, options, notes)
    table = features.table
    if not len(table):
        raise InputError(f"{table.name} lists no sites. Add a row for each, below a header.")
    check_limit(len(table), MAX_SITES, f"{table.name}, the number of sites", "Merge some.")
    site = _id_column(table, options)
    volume = _optional(table, VOLUME, "volume", options.volume)
    zone = _optional(table, ZONE, "zone", options.zone)
    notes.say(f"{table.name}: sites are named by {quoted(table.header[site])} (sites.id).")
    sites, position = plain_sites(_names(table, site)), place_columns(features, options)
    optional = [column for column in (volume, zone, *(position or ())[:2]) if column is not None]
    table = without_errors(table, *optional)  # a failed lookup costs only its own site
    if volume is not None and not all(map(is_blank, table.cells(volume))):
        sites = replace(sites, volume=_volumes(table, volume, sites.names, options))
    else:
        tell = notes.caution if options.volume_unit or volume is not None else notes.say
        tell(f"{table.name} gives no volumes, so all are equal and sizes are concentrations (sites.volume).")
    if zone is not None:
        sites = replace(sites, zones=_zones(table, zone, sites.names))
    if (harvested := harvested_column(table, options)) is not None:
        sites = replace(sites, harvested=read_harvested(table, harvested, sites.names))
    sites = with_places(sites, replace(features, table=table), position, options)
    ignored = [column for usual in (*VOLUME, *ZONE) for column in table.named(usual)]
    used: tuple[int | None, ...] = (site, volume, zone, harvested, *ignored, *(position or ())[:2])
    if likely := likely_positions(table, used):
        used = (*used, *likely[:2])
        if sites.xy is None and False not in (options.lon, options.lat, options.x, options.y):
            _ask_about_positions(table, likely)
    return replace(sites, covariates=read_site_covariates(table, options, used))


def with_onset_weights(sites: Sites, source: Source, notes: Notes) -> Sites:
    """Return the sites with the weights of a table of `site` and `weight`, as `hotspots` writes it."""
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
