"""Samples tables of any layout, as one long table whose sites are still names or positions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from habsmc.io.readers.positions import read_positions
from habsmc.io.readers.samples import darwin_core
from habsmc.io.readers.samples.cells import only, per_cell
from habsmc.io.readers.samples.checks import check_dates, check_results
from habsmc.io.readers.samples.clock import times_of_day
from habsmc.io.readers.samples.columns import (
    IDENTITY,
    STANDARD_IDENTITY,
    VALUE,
    SampleColumns,
    expected_names,
    find_layout,
    species_column,
    taxon_columns,
    usual_value_columns,
)
from habsmc.io.readers.samples.marks import Marks
from habsmc.io.readers.samples.qualifiers import Qualifiers
from habsmc.io.readers.samples.result_cells import BLANK, NOT_COUNTED, UNLISTED, split_result
from habsmc.io.readers.samples.results import Results, given_limits, read_results
from habsmc.io.readers.samples.selection import Selection, check_names, check_taxon, select
from habsmc.io.readers.samples.units import check_units, units_of
from habsmc.io.readers.samples.unused import untested, unused_rows
from habsmc.io.readers.settings import SITE_PER_FILE, SamplesSection
from habsmc.io.tables.date_columns import table_dates
from habsmc.io.tables.dates import date_readings
from habsmc.io.tables.grid import Source, is_figures
from habsmc.io.tables.names import NameIndex, clean_name, column_key
from habsmc.io.tables.notes import Notes, listed, quoted
from habsmc.io.tables.numbers import is_blank, read_numbers, without_errors
from habsmc.io.tables.table import Table, read_tables
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.limits import MAX_ROWS, check_limit
from habsmc.study.samples import ABOVE
from habsmc.study.sites import Sites

LARGEST_ERROR = 100.0
FOOT_ROWS = 5
UNUSABLE = "is marked as missing or unusable, and was left out"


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


def _identities(table: Table, columns: Sequence[int]) -> Array:
    """[row] a number that is the same for rows that agree in all these columns."""
    cells = table.grid.cells[table.rows[:, None], list(columns)]
    return np.fromiter(map(hash, map(tuple, cells)), np.int64, len(table))


def _site_names(table: Table, column: int, known: NameIndex | None) -> Array:
    blank = table.cells(column) == ""
    where = table.options.key("where")
    leave = f'{where} = {{ {quoted(table.header[column])} = "?*" }}'
    table.refuse(blank, column, f"the site is blank. Fill it in, or leave such rows out with {leave}.")
    if known is None:
        return table.names(column)
    remedy = f"Correct it, add it to the sites file, or leave it out with {where}."
    return np.array(known.names, object)[table.sites(column, known, remedy)]


def _one_site(name: str, table: Table, known: NameIndex | None) -> str:
    if known is not None and name not in known:
        raise InputError(f"{table.name}: {known.unknown(name)}Correct it, or add it to the sites file.")
    return clean_name(name) if known is None else known.names[known.find(name)]


def _shared_columns(
    table: Table, layout: SampleColumns, options: SamplesSection, known: NameIndex | None
) -> pd.DataFrame:
    """What all of a row's results have in common."""
    advice = f"Write it as 2024-01-31, or leave such rows out with {options.key('where')}."
    dates = table_dates(table, layout.dates, advice)
    rows = pd.DataFrame({"date": dates, "time": dates + times_of_day(table, layout.dates)})
    rows["row"] = table.grid.numbers[table.rows]
    if layout.site is not None:
        rows["name"] = _site_names(table, layout.site, known)
    elif options.site == SITE_PER_FILE:
        rows["name"] = _one_site(table.grid.stem or table.name, table, known)
    if layout.position is not None and ("name" not in rows or known is None):
        rows[layout.axes] = read_positions(
            without_errors(table, *layout.position[:2]), layout.position, blanks=True
        )
    rows["error"], rows["sample"] = 0.0, 0
    if options.error:
        column = table.require((), "error", options.error)
        error = read_numbers(without_errors(table, column), column, blanks=True)
        fault = f"{{cell}} is not the SD of a log result, which is from 0 to {LARGEST_ERROR:g}. Correct it."
        table.refuse((error < 0) | (error > LARGEST_ERROR), column, fault)
        rows["error"] = np.nan_to_num(error)
    rows["taxon"] = ""
    for column in taxon_columns(table) if len(layout.values) == 1 and not layout.site_per_column else ():
        rows["taxon"] = (rows["taxon"] + " " + table.names(column)).str.strip()
    if (species := species_column(table)) is not None:
        rows["species"] = table.names(species)
    rows["content"] = _identities(table, range(len(table.header)))
    if options.combine == "sum":
        marks = [column for name in IDENTITY for column in table.named(name)]
        # Some publishers give each row its own event, which then says nothing of which rows go together.
        events = [column for name in STANDARD_IDENTITY for column in table.named(name)]
        marks += [column for column in events if not pd.Index(table.grid.cells[:, column]).is_unique]
        by_row = len(layout.values) > 1 and not layout.site_per_column
        shared = _identities(table, [*layout.dates, *marks, *(layout.position or ())[:2]])
        rows["sample"] = rows["row"] + hash(table.name) // 2 if by_row else shared
    return rows


def _long_table(
    table: Table,
    results: Sequence[Results],
    layout: SampleColumns,
    options: SamplesSection,
    known: NameIndex | None,
) -> pd.DataFrame:
    used = np.any([present for present, _, _ in results], axis=0)
    rows, parts = _shared_columns(replace(table, rows=table.rows[used]), layout, options, known), []
    for column, (present, censor, value) in zip(layout.values, results, strict=True):
        part = rows.assign(censor=censor[used], value=value[used], column=column)
        part = part.assign(text=pd.Series(table.cells(column)[used], dtype=object))[present[used]]
        if layout.site_per_column:
            part = part.assign(name=_one_site(table.header[column], table, known))
        elif len(layout.values) > 1:
            part = part.assign(taxon=table.header[column])
        parts.append(part)
    return pd.concat(parts, ignore_index=True).assign(file=table.name, doubt="")


def _qualifiers(table: Table, layout: SampleColumns, options: SamplesSection) -> list[list[Marks]]:
    reserved = [*layout.dates, *(layout.position or ())[:2], *taxon_columns(table)]
    reserved += [column for column in (layout.site, species_column(table)) if column is not None]
    qualifiers = Qualifiers(table, options, layout.values, usual_value_columns(table), reserved)
    return [qualifiers.of(column) for column in layout.values]


def _signs_of_sampling(table: Table, column: int, layout: SampleColumns, options: SamplesSection) -> Results:
    """Rows of other taxa, each as the non-detect that it stands for if its sample lists no other."""
    codes, texts = table.distinct(column)
    kind = np.array([split_result(text)[0] for text in texts], np.int64)[codes]
    # Under a site's own column, a blank does not show that the site was sampled.
    examined = (kind != NOT_COUNTED) & ~((kind == BLANK) & layout.site_per_column)
    return Results(examined, np.where(kind == BLANK, BLANK, UNLISTED), given_limits(table, options))


def _unused(
    table: Table, doubts: Array, column: int, layout: SampleColumns, flags: list[int], options: SamplesSection
) -> pd.DataFrame:
    """Return the rows of a table as `_long_table` does, each with why the model is not given it."""
    rows = unused_rows(table, column, layout, flags)
    if layout.site is not None:
        rows["name"] = table.names(layout.site)
    elif layout.site_per_column or options.site == SITE_PER_FILE:
        rows["name"] = table.header[column] if layout.site_per_column else table.grid.stem or table.name
    if (species := species_column(table)) is not None:
        rows["species"] = table.names(species)
    rows = rows.assign(content=0, sample=0)  # gaps would turn these columns into floats
    return rows.assign(text=table.cells(column), column=column, file=table.name, doubt=doubts)


def _read(
    selection: Selection, layout: SampleColumns, options: SamplesSection, known: NameIndex | None
) -> tuple[list[pd.DataFrame], set[str]]:
    """Return one table's rows, and the units of its results."""
    wanted, others, doubtful, doubts = selection
    marks = _qualifiers(wanted, layout, options)
    results = [read_results(wanted, *pair, options) for pair in zip(layout.values, marks, strict=True)]
    parts = [_long_table(wanted, results, layout, options, known)]
    if options.taxon:
        signs = [_signs_of_sampling(others, column, layout, options) for column in layout.values]
        parts.append(_long_table(others, signs, layout, options, known))
    for column, result, own in zip(layout.values, results, marks, strict=True):
        flags = [each.column for each in own]
        if not result.present.all():
            gaps = only(wanted, ~result.present & ~untested(wanted, column, layout))
            why = per_cell(gaps, column, lambda text: "is blank" if is_blank(text) else UNUSABLE, object)
            parts.append(_unused(gaps, why, column, layout, flags, options))
        if len(doubtful):
            parts.append(_unused(doubtful, doubts, column, layout, flags, options))
    units = {
        unit
        for column, result in zip(layout.values, results, strict=True)
        for unit in units_of(replace(wanted, rows=wanted.rows[result.present]), column)
    }
    return parts, units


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


def sample_tables(sources: Sequence[Source], options: SamplesSection, notes: Notes) -> list[Table]:
    """Every table of the sources, with those of Darwin Core joined."""
    names = expected_names(options)
    tables = [
        table
        for source in sources
        for table in read_tables(source, names, options, notes, darwin_core.related_tables)
    ]
    # A table with results and dates of its own needs no other.
    complete = [
        table
        for table in tables
        if darwin_core.kind_of(table.header) == darwin_core.EVENT
        and any(map(table.named, options.value or VALUE))
    ]
    return tables if complete else darwin_core.joined(tables, empty_events=bool(options.taxon))


def _check_guessed_values(
    tables: Sequence[Table], layouts: Sequence[SampleColumns], options: SamplesSection
) -> None:
    """Files that each have just one column of numbers may be of different taxa."""
    guessed = {
        table.header[layout.values[0]]
        for table, layout in zip(tables, layouts, strict=True)
        if not (options.value or layout.site_per_column or usual_value_columns(table))
    }
    if len(set(map(column_key, guessed))) > 1:
        raise InputError(
            f"The files head their results differently: {listed(sorted(guessed))}. If they are of one thing, "
            f"set {options.key('value')} to a pattern that matches them all."
        )


def read_samples(
    sources: Sequence[Source], options: SamplesSection, sites: Sites | None, notes: Notes
) -> pd.DataFrame:
    """A row per result: `date`, `censor`, `value` and `error`; `name`, a position or both; and its origin.

    A row whose `doubt` is not empty is not for the model, and may lack any of these.
    With `taxon` there are also rows whose `censor` is above `ABOVE`, for `finished_samples` to settle.
    Toxin may also have `species`. `attrs["unit"]` is the unit that the files state, if they do.
    """
    known, tables = None if sites is None else NameIndex(sites.names), sample_tables(sources, options, notes)
    check_names(tables, options)
    parts, selections, units, headings = list[pd.DataFrame](), [], set[str](), set[str]()
    layouts = [find_layout(table, options, known) for table in tables]
    _check_guessed_values(tables, layouts, options)
    for table, layout in zip(tables, layouts, strict=True):
        notes.say(_layout_words(table, layout, options))
        selections.append(selection := select(_without_footnotes(table, layout), layout, options))
        total = sum(map(len, parts)) + (len(selection.wanted) + len(selection.others)) * len(layout.values)
        remedy = f"Choose fewer with {options.key('where')}."
        check_limit(total, MAX_ROWS, f"{table.name}, the number of results", remedy)
        found, found_units = _read(selection, layout, options, known)
        parts, units = parts + found, units | found_units
        headings |= {f"{table.header[column]} {table.units[column]}" for column in layout.values}
    check_taxon(selections, options)
    check_units(units, headings, options, notes)
    rows = pd.concat([parts[0], *(part for part in parts[1:] if len(part))], ignore_index=True)
    sound = (rows["doubt"] == "").to_numpy()
    check_dates(rows[sound], notes)
    check_results(rows[sound & (rows["censor"] <= ABOVE)], options, notes)
    rows.attrs["unit"] = min(units, default="")
    return rows
