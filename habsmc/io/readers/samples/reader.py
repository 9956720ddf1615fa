"""Samples tables of any layout, as one long table whose sites are still names or positions."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from habsmc.io.readers.positions import likely_positions, read_positions
from habsmc.io.readers.samples import darwin_core, water_quality_portal
from habsmc.io.readers.samples.accounting import check_other_columns, variants
from habsmc.io.readers.samples.cells import only, per_cell
from habsmc.io.readers.samples.checks import check_dates, check_results
from habsmc.io.readers.samples.clock import times_of_day
from habsmc.io.readers.samples.columns import (
    IDENTITY,
    SAMPLE_ID,
    STANDARD_IDENTITY,
    VALUE,
    SampleColumns,
    expected_names,
    find_layout,
    species_column,
    taxon_columns,
    usual_value_columns,
)
from habsmc.io.readers.samples.derived import with_derived_columns
from habsmc.io.readers.samples.marks import Marks
from habsmc.io.readers.samples.qualifiers import Qualifiers
from habsmc.io.readers.samples.remarks import results_in_remarks
from habsmc.io.readers.samples.result_cells import BLANK, NOT_COUNTED, UNLISTED, split_result
from habsmc.io.readers.samples.results import Results, given_limits, read_results
from habsmc.io.readers.samples.selection import Selection, check_names, check_taxon, select
from habsmc.io.readers.samples.units import row_units, unit_column, unit_factors
from habsmc.io.readers.samples.unused import untested, unused_rows
from habsmc.io.readers.settings import SITE_PER_FILE, SamplesSection
from habsmc.io.tables.date_columns import table_dates
from habsmc.io.tables.dates import date_readings
from habsmc.io.tables.grid import Source, is_figures
from habsmc.io.tables.names import NameIndex, clean_name, column_key, column_stem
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
    """Return [row] a number that is the same for rows that agree in all these columns."""
    cells = table.grid.cells[table.rows[:, None], list(columns)]
    rows = zip(*cells.T.tolist(), strict=True) if len(columns) else len(table) * [()]
    return np.fromiter(map(hash, rows), np.int64, len(table))


def _site_names(table: Table, column: int, known: NameIndex | None) -> Array:
    blank = table.cells(column) == ""
    name = f'{table.options.key("replace")} = {{ {quoted(table.header[column])} = {{ "" = "a name" }} }}'
    table.refuse(blank, column, f"the site is blank. Fill it in, or give all such rows one with {name}.")
    if known is None:
        return table.names(column)
    remedy = "Correct it, or add it to the sites file."
    return np.array(known.names, object)[table.sites(column, known, remedy)]


def _one_site(name: str, table: Table, known: NameIndex | None) -> str:
    if known is not None and name not in known:
        raise InputError(f"{table.name}: {known.unknown(name)}Correct it, or add it to the sites file.")
    return clean_name(name) if known is None else known.names[known.find(name)]


def _used_columns(table: Table, layout: SampleColumns, options: SamplesSection) -> set[int]:
    """Return the columns that the reader has a use for, but for the qualifiers."""
    sites = options.site if isinstance(options.site, list) else []
    named = [
        *sites,
        *options.where,
        *options.taxon,
        *water_quality_portal.LIMITS,
        options.error,
        options.detection_limit,
    ]
    used = [*layout.dates, *layout.values, layout.site, *(layout.position or ())[:2], species_column(table)]
    used += [
        *taxon_columns(table),
        *(column for name in named if isinstance(name, str) for column in table.named(name)),
    ]
    return {column for column in (*used, unit_column(table, layout.values[0])) if column is not None}


def _shared_columns(
    table: Table, layout: SampleColumns, options: SamplesSection, known: NameIndex | None
) -> pd.DataFrame:
    """Return what all of a row's results have in common."""
    advice = f"Write it as 2024-01-31, or say what it means with {options.key('replace')}."
    dates = table_dates(table, layout.dates, advice)
    rows = pd.DataFrame({"date": dates, "time": dates + times_of_day(table, layout.dates)})
    rows["row"] = table.grid.numbers[table.rows]
    if layout.site is not None:
        rows["name"] = _site_names(table, layout.site, known)
    elif options.site == SITE_PER_FILE:
        rows["name"] = _one_site(table.grid.stem or table.name, table, known)
    if layout.position is not None and ("name" not in rows or known is None):
        rows[layout.axes] = read_positions(
            without_errors(table, *layout.position[:2]),
            layout.position,
            blanks=True,
            forgive="name" in rows,
            as_written=layout.in_sites_system,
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
        # A taxon that comes twice in one named sample, or once for each size or stage, is still of one
        # sample.
        is_named = any(
            column_stem(table.header[column]) in (*SAMPLE_ID, *STANDARD_IDENTITY) for column in marks
        )
        rows["variant"] = rows["row"] if is_named else variants(table, _used_columns(table, layout, options))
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
    """Return rows of other taxa, each as the non-detect that it stands for if its sample lists no other."""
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


def _with_remarks(
    table: Table, layout: SampleColumns, used: set[int], options: SamplesSection
) -> tuple[Table, list[pd.DataFrame]]:
    """Return the table without the rows whose result lies in another column, and those as unused rows."""
    if len(layout.values) > 1:
        return table, []
    column = layout.values[0]
    found, headings = results_in_remarks(table, column, used)
    if not (moved := found != "").any():
        return table, []
    cells = table.grid.cells[table.rows[moved]]
    cells[:, column] = found[moved]
    aside = replace(
        table, grid=replace(table.grid.rows(table.rows[moved]), cells=cells), rows=np.arange(len(cells))
    )
    doubts = np.array(
        [f"is only in {quoted(heading)}, and was left out" for heading in headings[moved]], object
    )
    return only(table, ~moved), [_unused(aside, doubts, column, layout, [], options)]


def _read(
    selection: Selection,
    layout: SampleColumns,
    options: SamplesSection,
    known: NameIndex | None,
    factors: Mapping[str, float],
) -> list[pd.DataFrame]:
    """Return one table's rows. `factors` turn the units that they state into the study's."""
    wanted, others, doubtful, doubts = selection
    used = _used_columns(wanted, layout, options)
    wanted, aside = _with_remarks(wanted, layout, used, options)
    marks, results = _qualifiers(wanted, layout, options), []
    for column, own in zip(layout.values, marks, strict=True):
        factor = pd.Series(row_units(wanted, column) if factors else np.zeros(len(wanted))).map(factors)
        results.append(read_results(wanted, column, own, options, factor.fillna(1.0).to_numpy(float)))
    parts = [_long_table(wanted, results, layout, options, known)]
    used |= {each.column for own in marks for each in own}
    in_order = replace(wanted, rows=np.concatenate([wanted.rows[result.present] for result in results]))
    site = None if layout.site is None else wanted.header[layout.site]
    check_other_columns(in_order, parts[0], used, site, options)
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
    return parts + aside


def _is_result(text: str) -> bool:
    return text[:1].isdigit() or split_result(text)[0] != NOT_COUNTED


def _stated_units(table: Table, layout: SampleColumns) -> set[str]:
    """Return the units of a table's results. A row that has neither a result nor a limit has none."""
    units = set()
    for column in layout.values:
        if ((own := row_units(table, column)) != "").any():
            units |= set(pd.unique(own[per_cell(table, column, _is_result)]))
    return units - {""}


def _point_out_positions(table: Table, layout: SampleColumns, options: SamplesSection) -> None:
    if (
        layout.position is None
        and (likely := likely_positions(table, _used_columns(table, layout, options)))
        and likely[2]
    ):
        east, north = (quoted(table.header[column]) for column in likely[:2])
        table.notes.guess(
            options.key("lon"),
            f"{table.name}: the sites have no positions, but {east} and {north} look like them. If so, name "
            f"them in {options.key('lon')} and {options.key('lat')}, and the sites' column in "
            f"{options.key('site')}.",
        )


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


def sample_tables(
    sources: Sequence[Source], options: SamplesSection, notes: Notes, known: NameIndex | None = None
) -> list[Table]:
    """Return every table of the sources, with those of Darwin Core joined."""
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
    for table in tables:
        water_quality_portal.check_complete(table)
    tables = tables if complete else darwin_core.joined(tables, empty_events=bool(options.taxon))
    return [with_derived_columns(table, options, known) for table in tables]


def _check_guessed_values(
    tables: Sequence[Table], layouts: Sequence[SampleColumns], options: SamplesSection
) -> None:
    """Check that the columns which were guessed in several files agree.

    Files that each have just one column of numbers may be of different taxa.
    """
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
    sources: Sequence[Source],
    options: SamplesSection,
    sites: Sites | None,
    notes: Notes,
    unit: str | None = None,
) -> pd.DataFrame:
    """Return a row per result.

    It has `date`, `censor`, `value` and `error`; `name`, a position or both; and its origin.

    A row whose `doubt` is not empty is not for the model, and may lack any of these.
    With `taxon` there are also rows whose `censor` is above `ABOVE`, for `finished_samples` to settle.
    Toxin may also have `species`. `attrs["unit"]` is the unit that the files state, if they do.
    `unit` is the one that the study names, if any.
    """
    known = None if sites is None else NameIndex(sites.names)
    tables = sample_tables(sources, options, notes, known)
    check_names(tables, options)
    in_system = sites is not None and sites.crs is not None
    layouts = [replace(find_layout(table, options, known), in_sites_system=in_system) for table in tables]
    _check_guessed_values(tables, layouts, options)
    selections, total, units = [], 0, set[str]()
    for table, layout in zip(tables, layouts, strict=True):
        notes.say(_layout_words(table, layout, options))
        selections.append(selection := select(_without_footnotes(table, layout), layout, options))
        total += (len(selection.wanted) + len(selection.others)) * len(layout.values)
        check_limit(
            total,
            MAX_ROWS,
            f"{table.name}, the number of results",
            f"Choose fewer with {options.key('where')}.",
        )
        units |= _stated_units(selection.wanted, layout)
        if sites is None:
            _point_out_positions(table, layout, options)
    factors = unit_factors(units, unit, options, notes)
    parts = [
        part
        for pair in zip(selections, layouts, strict=True)
        for part in _read(*pair, options, known, factors)
    ]
    check_taxon(selections, options)
    rows = pd.concat([parts[0], *(part for part in parts[1:] if len(part))], ignore_index=True)
    sound = (rows["doubt"] == "").to_numpy()
    check_dates(rows[sound], notes)
    check_results(rows[sound & (rows["censor"] <= ABOVE)], options, notes)
    rows.attrs["unit"] = unit if factors else min(units, default="")
    return rows
