"""Which column of a samples table holds what, and which rows are wanted."""

from dataclasses import dataclass

import numpy as np

from habsmc.io.readers.positions import position_columns
from habsmc.io.readers.results import holds_results
from habsmc.io.readers.settings import SITE_PER_COLUMN, SITE_PER_FILE, SamplesSection
from habsmc.io.tables.names import NameIndex, column_key, column_stem, matches
from habsmc.io.tables.notes import listed, quoted
from habsmc.io.tables.table import DATE, LAT, LON, SITE, Table, X, Y
from habsmc.runtime.errors import InputError

VALUE = (
    *("concentration", "conc", "cellconcentration", "cellsl", "cellsperl", "cellsperlitre", "cellsperliter"),
    *("cells", "count", "cellcount", "abundance", "density", "celldensity", "result", "resultvalue", "value"),
    "resultmeasurevalue",
)
TAXON = (
    "taxon",
    "taxa",
    "taxonname",
    "species",
    "speciesname",
    "scientificname",
    "organism",
    "genus",
    "analyte",
    "parameter",
    "characteristicname",
)
UNIT = ("unit", "units", "resultunit", "resultunits", "uom")
DATE_PARTS = ("year", "month", "day")
# What tells two samples from one site and day apart.
IDENTITY = (
    "sampleid",
    "sample",
    "sampleno",
    "samplenumber",
    "replicate",
    "rep",
    "depth",
    "sampledepth",
    "time",
    "sampletime",
)


@dataclass(frozen=True)
class SampleColumns:
    """`site` is None where sites come from positions, from the file's name, or from the names of `values`."""

    dates: list[int]
    site: int | None
    position: tuple[int, int, bool] | None
    values: list[int]
    site_per_column: bool


def expected_names(options: SamplesSection) -> list[str | None]:
    given = (options.site, options.date, options.lon, options.lat, *(options.value or ()), *options.where)
    return [*given, *SITE, *DATE, *VALUE, *TAXON, *LON, *LAT, *X, *Y, *DATE_PARTS]


def wanted_rows(table: Table, options: SamplesSection) -> Table:
    """Keep the rows that match one of a column's patterns, and none of those that start with `!`."""
    for name, patterns in options.where.items():
        column = table.require((), "where", name)
        codes, texts = table.distinct(column)
        keep = [pattern for pattern in patterns if not pattern.startswith("!")] or ["*"]
        drop = [pattern[1:] for pattern in patterns if pattern.startswith("!")]
        wanted = [
            any(matches(text, p) for p in keep) and not any(matches(text, p) for p in drop) for text in texts
        ]
        if len(texts) and not any(wanted):
            table.notes.caution(
                f"{table.name}: no {quoted(name)} matches {listed(patterns)} (samples.where). It has "
                f"{listed(sorted(texts), 20)}."
            )
        table = table.without(~np.array(wanted, bool)[codes], "row{s} that samples.where does not keep")
    return table


def date_columns(table: Table, given: str | None) -> list[int]:
    """One column, or those of the year, month and day."""
    column = table.find(DATE[:-1], "date", given)
    if column is not None:
        return [column]
    parts = [found for name in DATE_PARTS if (found := table.find((name,))) is not None]
    if len(parts) == len(DATE_PARTS):
        return parts
    dated = [column for column, name in enumerate(table.header) if "date" in column_key(name)]
    if len(dated) > 1 or not (dated := dated or table.named("time")):
        raise table.lacks("date", "date")
    return dated[:1]


def usual_value_columns(table: Table) -> list[int]:
    if exact := table.named(VALUE[0]):
        return exact
    keys = [(column_stem(name), column_key(name)) for name in table.header]
    usual = [column for column, (stem, _) in enumerate(keys) if stem in VALUE]
    return usual or [column for column, (_, key) in enumerate(keys) if key.startswith(VALUE[0])]


def result_columns(table: Table, used: list[int | None]) -> list[int]:
    """The columns that could hold results."""
    others = (*LON, *LAT, *X, *Y, *IDENTITY, *DATE, *DATE_PARTS)
    free = [
        column
        for column, name in enumerate(table.header)
        if column not in used and column_stem(name) not in others
    ]
    return [column for column in free if table.header[column] and holds_results(table, column)]


def _site_columns(
    table: Table, options: SamplesSection, known: NameIndex | None, dates: list[int]
) -> list[int]:
    if options.value:
        return [column for column in table.all_named(options.value, "value") if column not in dates]
    columns = result_columns(table, [*dates, *(table.find((), "where", name) for name in options.where)])
    if known is None:
        return columns
    if others := [table.header[column] for column in columns if table.header[column] not in known]:
        table.notes.caution(f"{table.name}: left out the columns {listed(others)}, which name no site.")
    return [column for column, name in enumerate(table.header) if name in known and column not in dates]


def _value_columns(table: Table, options: SamplesSection, used: list[int | None]) -> list[int]:
    columns = table.all_named(options.value, "value") if options.value else usual_value_columns(table)
    if len(columns) == 1 or (columns and options.value):
        return columns
    candidates = listed((table.header[column] for column in columns or result_columns(table, used)), 60)
    raise InputError(
        f"{table.name}: it is not clear which column holds the results. Set samples.value to one of "
        f"{candidates or listed(table.header, 60)}."
    )


def find_layout(table: Table, options: SamplesSection, known: NameIndex | None) -> SampleColumns:
    dates = date_columns(table, options.date)
    position = position_columns(table, options.lon, options.lat)
    by_position = position is not None and options.lon and options.site is None
    site = None
    if options.site not in (SITE_PER_COLUMN, SITE_PER_FILE) and not by_position:
        site = table.find(SITE, "site", options.site)
    if site is None and options.site != SITE_PER_FILE and (position is None or options.site):
        if options.site is None and not (known and any(name in known for name in table.header)):
            raise InputError(
                f"{table.name} has no site column and no positions among {listed(table.header, 40)}. Set "
                f'samples.site to the right column, to "{SITE_PER_COLUMN}" if each site has its own column, '
                f'or to "{SITE_PER_FILE}" if each has its own file.'
            )
        if not (columns := _site_columns(table, options, known, dates)):
            raise InputError(
                f"{table.name}: none of {listed(table.header, 40)} is a site. Correct samples.site."
            )
        return SampleColumns(dates, None, None, columns, True)
    return SampleColumns(dates, site, position, _value_columns(table, options, [*dates, site]), False)
