"""Samples tables of any layout, as one long table whose sites are still names or positions."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from habsmc.io.readers.positions import read_positions
from habsmc.io.readers.results import read_results
from habsmc.io.readers.sample_columns import (
    IDENTITY,
    TAXON,
    UNIT,
    SampleColumns,
    expected_names,
    find_layout,
    wanted_rows,
)
from habsmc.io.readers.settings import SITE_PER_FILE, SamplesSection
from habsmc.io.tables.dates import date_readings, read_dates
from habsmc.io.tables.grid import Source, is_figures
from habsmc.io.tables.names import NameIndex, clean_name, column_key, name_key
from habsmc.io.tables.notes import Notes, counted, listed, quoted
from habsmc.io.tables.numbers import read_numbers
from habsmc.io.tables.table import Table, read_tables
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.limits import MAX_ROWS, MAX_YEARS, check_limit
from habsmc.study.sites import Sites

UNKNOWN_SITE = "Correct it, add it to the sites file, or leave it out with samples.where."
LARGEST_ERROR = 100.0
FOOT_ROWS = 5


def table_dates(table: Table, columns: list[int], advice: str = "Write it as 2024-01-31.") -> Array:
    """[row] from one column, or from those of the year, month and day."""
    if len(columns) == 1:
        return read_dates(table, columns[0], advice)
    cells = table.grid.cells
    joined = (cells[:, columns[0]] + "-" + cells[:, columns[1]] + "-" + cells[:, columns[2]])[:, None]
    return read_dates(
        replace(table, grid=replace(table.grid, cells=joined), header=("year-month-day",)), 0, advice
    )


def _without_footnotes(table: Table, layout: SampleColumns) -> Table:
    """Drop rows of words alone, such as "Exported by the laboratory", which have no date and no result."""
    cells = table.grid.cells[table.rows]
    suspect = (cells[:, layout.values] == "").all(axis=1)
    for row in range(max(len(cells) - FOOT_ROWS, 0), len(cells)):
        filled = [cell for cell in cells[row] if cell]
        suspect[row] |= len(filled) == 1 and not is_figures(filled[0])
    codes, texts = pd.factorize(cells[suspect, layout.dates[0]])
    suspect[suspect] = np.array([not (is_figures(text) or date_readings(text)) for text in texts], bool)[
        codes
    ]
    return table.without(suspect, "row{s} without a date or a result")


def _check_units(table: Table, layout: SampleColumns) -> set[str]:
    """The units that a column of units gives."""
    column = table.find(UNIT)
    units = set() if column is None else {text for text in table.distinct(column)[1] if text}
    labels = [f"{table.header[value]} {table.units[value]}" for value in layout.values]
    if any(re.search(r"(?<![a-z])ml(?![a-z])", label.lower()) for label in (*labels, *units)):
        table.notes.caution(
            "The results seem to be per millilitre, and are not converted: give forecast.threshold and "
            "samples.detection_limit in the same unit."
        )
    return units


def _identities(table: Table, columns: Sequence[int]) -> Array:
    """[row] a number that is the same for rows that agree in all these columns."""
    cells = table.grid.cells[table.rows[:, None], list(columns)]
    return np.fromiter(map(hash, map(tuple, cells)), np.int64, len(table))


def _site_names(table: Table, column: int, known: NameIndex | None) -> Array:
    blank = table.cells(column) == ""
    leave = f'samples.where = {{ {quoted(table.header[column])} = "?*" }}'
    table.refuse(blank, column, f"the site is blank. Fill it in, or leave such rows out with {leave}.")
    if known is None:
        return table.names(column)
    return np.array(known.names, object)[table.sites(column, known, UNKNOWN_SITE)]


def _one_site(name: str, table: Table, known: NameIndex | None) -> str:
    if known is not None and name not in known:
        raise InputError(f"{table.name}: {known.unknown(name)}Correct it, or add it to the sites file.")
    return clean_name(name) if known is None else known.names[known.find(name)]


def _shared_columns(
    table: Table, layout: SampleColumns, stem: str, options: SamplesSection, known: NameIndex | None
) -> pd.DataFrame:
    """What all of a row's results have in common."""
    advice = "Write it as 2024-01-31, or leave such rows out with samples.where."
    rows = pd.DataFrame(
        {"date": table_dates(table, layout.dates, advice), "row": table.grid.numbers[table.rows]}
    )
    if layout.site is not None:
        rows["name"] = _site_names(table, layout.site, known)
    elif options.site == SITE_PER_FILE:
        rows["name"] = _one_site(stem, table, known)
    if layout.position is not None and ("name" not in rows or known is None):
        axes = ["lon", "lat"] if layout.position[2] else ["x", "y"]
        rows[axes] = read_positions(table, layout.position, blanks=True)
    rows["error"] = 0.0
    if options.error:
        column = table.require((), "error", options.error)
        error = read_numbers(table, column, blanks=True)
        fault = f"{{cell}} is not the SD of a log result, which is from 0 to {LARGEST_ERROR:g}. Correct it."
        table.refuse((error < 0) | (error > LARGEST_ERROR), column, fault)
        rows["error"] = np.nan_to_num(error)
    taxon = None if layout.site_per_column or len(layout.values) > 1 else table.find(TAXON)
    rows["taxon"] = "" if taxon is None else table.names(taxon)
    rows["content"] = _identities(table, range(len(table.header)))
    if options.combine == "sum":
        marks = [column for name in IDENTITY for column in table.named(name)]
        by_row = len(layout.values) > 1 and not layout.site_per_column
        shared = _identities(table, [*layout.dates, *marks, *(layout.position or ())[:2]])
        rows["sample"] = rows["row"] + hash(table.name) // 2 if by_row else shared
    return rows


def _long_table(
    table: Table, layout: SampleColumns, stem: str, options: SamplesSection, known: NameIndex | None
) -> pd.DataFrame:
    results = [
        read_results(table, column, options, qualified=len(layout.values) == 1) for column in layout.values
    ]
    used = np.any([present for present, _, _ in results], axis=0)
    rows, parts = _shared_columns(replace(table, rows=table.rows[used]), layout, stem, options, known), []
    for column, (present, censor, value) in zip(layout.values, results, strict=True):
        part = rows.assign(censor=censor[used], value=value[used], column=column)[present[used]]
        if layout.site_per_column:
            part = part.assign(name=_one_site(table.header[column], table, known))
        elif len(layout.values) > 1:
            part = part.assign(taxon=table.header[column])
        parts.append(part)
    return pd.concat(parts, ignore_index=True).assign(file=table.name)


def _layout_words(table: Table, layout: SampleColumns, options: SamplesSection) -> str:
    def named(columns: Sequence[int]) -> str:
        return listed(table.header[column] for column in columns)

    if layout.site_per_column:
        return (
            f"Read dates from {named(layout.dates)}, and a site's results from each of "
            f"{named(layout.values)}."
        )
    where = [layout.site] if layout.site is not None else list((layout.position or ())[:2])
    sites = "the names of the files" if options.site == SITE_PER_FILE else named(where)
    return (
        f"Read sites from {sites}, dates from {named(layout.dates)} and results from {named(layout.values)}."
    )


def place_of(rows: pd.DataFrame, position: int) -> str:
    return f"{rows['file'].iloc[position]}, row {rows['row'].iloc[position]}"


def check_dates(rows: pd.DataFrame, notes: Notes) -> None:
    """Refuse or point out a date that lies far from all the others, as a mistyped year does."""
    days = rows["date"].to_numpy("datetime64[D]").astype(np.int64)
    if not len(days):
        return
    farthest = int(np.argmax(np.abs(days - np.median(days))))
    odd = (
        f"{place_of(rows, farthest)}: the date {rows['date'].iloc[farthest]:%Y-%m-%d} is far from the others"
    )
    if np.ptp(days) > MAX_YEARS * 365.25:
        raise InputError(f"{odd}, and a study can span at most {MAX_YEARS} years. Correct it.")
    others = days[days != days[farthest]]
    if len(others) > 2 and np.abs(others - days[farthest]).min() > max(300, 0.25 * np.ptp(others)):
        notes.caution(f"{odd}. Check its year.")


def _check_results(rows: pd.DataFrame, options: SamplesSection, notes: Notes) -> None:
    repeated = rows.duplicated(["content", "column", *(["name"] if "name" in rows else [])]).to_numpy()
    if repeated.any():
        notes.caution(
            f"Kept {counted(int(repeated.sum()), 'repeated row')}, each the same as another in every column "
            f"(the first is {place_of(rows, int(np.argmax(repeated)))}). Delete any that were entered twice."
        )
    taxa = sorted({name_key(taxon): taxon for taxon in rows["taxon"].unique() if taxon}.values())
    if len(taxa) > 1 and options.combine is None:
        notes.caution(
            f"The results for {listed(taxa)} were all taken as replicates of one thing. Choose one with "
            'samples.where or samples.value, or set samples.combine to "sum", "max" or "replicates".'
        )


def read_samples(
    sources: Sequence[Source], options: SamplesSection, sites: Sites | None, notes: Notes
) -> pd.DataFrame:
    """A row per result: `date`, `censor`, `value` and `error`; `name`, a position or both; and its origin."""
    known = None if sites is None else NameIndex(sites.names)
    parts, units = list[pd.DataFrame](), set[str]()
    for source in sources:
        for table in read_tables(source, expected_names(options), options, notes):
            layout = find_layout(table, options, known)
            notes.say(_layout_words(table, layout, options))
            table = wanted_rows(_without_footnotes(table, layout), options)
            total = sum(map(len, parts)) + len(table) * len(layout.values)
            check_limit(
                total, MAX_ROWS, f"{table.name}, the number of results", "Choose fewer with samples.where."
            )
            stem = source.stem if isinstance(source, Path) else table.name
            parts.append(_long_table(table, layout, stem, options, known))
            units |= _check_units(table, layout)
    if len({column_key(re.sub(r"per|it(re|er)s?|-?1|\^", "", name_key(unit))) for unit in units}) > 1:
        raise InputError(
            f"The results are in several units: {listed(sorted(units))}. Keep one with samples.where."
        )
    rows = pd.concat(parts, ignore_index=True)
    check_dates(rows, notes)
    _check_results(rows, options, notes)
    return rows
