"""The selected rows of one samples table, in long form: a row for each result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from habsmc.io.readers.positions import read_positions
from habsmc.io.readers.samples import water_quality_portal
from habsmc.io.readers.samples.accounting import check_other_columns, variants
from habsmc.io.readers.samples.cells import only, per_cell
from habsmc.io.readers.samples.clock import times_of_day
from habsmc.io.readers.samples.columns import (
    IDENTITY,
    SAMPLE_ID,
    STANDARD_IDENTITY,
    SampleColumns,
    species_column,
    taxon_columns,
    usual_value_columns,
)
from habsmc.io.readers.samples.marks import Marks
from habsmc.io.readers.samples.qualifiers import Qualifiers
from habsmc.io.readers.samples.remarks import results_in_remarks
from habsmc.io.readers.samples.result_cells import BLANK, NOT_COUNTED, UNLISTED, split_result
from habsmc.io.readers.samples.results import Results, given_limits, read_results
from habsmc.io.readers.samples.selection import Selection
from habsmc.io.readers.samples.units import row_units, unit_column
from habsmc.io.readers.samples.unused import untested, unused_rows
from habsmc.io.readers.settings import SITE_PER_FILE, SamplesSection
from habsmc.io.tables.date_columns import table_dates
from habsmc.io.tables.names import NameIndex, clean_name, column_stem
from habsmc.io.tables.notes import quoted
from habsmc.io.tables.numbers import is_blank, read_numbers, without_errors
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

LARGEST_ERROR = 100.0
UNUSABLE = "is marked as missing or unusable, and was left out"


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


def used_columns(table: Table, layout: SampleColumns, options: SamplesSection) -> set[int]:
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
        rows["variant"] = rows["row"] if is_named else variants(table, used_columns(table, layout, options))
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


def long_rows(
    selection: Selection,
    layout: SampleColumns,
    options: SamplesSection,
    known: NameIndex | None,
    factors: Mapping[str, float],
) -> list[pd.DataFrame]:
    """Return one table's rows. `factors` turn the units that they state into the study's."""
    wanted, others, doubtful, doubts = selection
    used = used_columns(wanted, layout, options)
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
