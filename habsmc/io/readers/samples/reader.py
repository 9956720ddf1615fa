"""Samples tables of any layout, as one long table whose sites are still names or positions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from habsmc.io.readers.positions import likely_positions
from habsmc.io.readers.samples import darwin_core, water_quality_portal
from habsmc.io.readers.samples.cells import per_cell
from habsmc.io.readers.samples.checks import check_dates, check_results
from habsmc.io.readers.samples.columns import (
    VALUE,
    SampleColumns,
    expected_names,
    find_layout,
    usual_value_columns,
)
from habsmc.io.readers.samples.derived import with_derived_columns
from habsmc.io.readers.samples.long_rows import long_rows, used_columns
from habsmc.io.readers.samples.result_cells import NOT_COUNTED, split_result
from habsmc.io.readers.samples.selection import check_names, check_taxon, select
from habsmc.io.readers.samples.units import row_units, unit_factors
from habsmc.io.readers.settings import SITE_PER_FILE, SamplesSection
from habsmc.io.tables.dates import date_readings
from habsmc.io.tables.grid import Source, is_figures
from habsmc.io.tables.names import NameIndex, column_key
from habsmc.io.tables.notes import Notes, listed, quoted
from habsmc.io.tables.table import Table, read_tables
from habsmc.runtime.errors import InputError
from habsmc.study.limits import MAX_ROWS, check_limit
from habsmc.study.samples import ABOVE
from habsmc.study.sites import Sites

FOOT_ROWS = 5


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
        and (likely := likely_positions(table, used_columns(table, layout, options)))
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
        for part in long_rows(*pair, options, known, factors)
    ]
    check_taxon(selections, options)
    rows = pd.concat([parts[0], *(part for part in parts[1:] if len(part))], ignore_index=True)
    sound = (rows["doubt"] == "").to_numpy()
    check_dates(rows[sound], notes)
    check_results(rows[sound & (rows["censor"] <= ABOVE)], options, notes)
    rows.attrs["unit"] = unit if factors else min(units, default="")
    return rows
