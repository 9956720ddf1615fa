"""Which column of a samples table holds what."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from habsmc.io.readers.positions import likely_positions, position_columns
from habsmc.io.readers.samples import darwin_core, water_quality_portal
from habsmc.io.readers.samples.marks import is_qualifier
from habsmc.io.readers.samples.result_cells import holds_results
from habsmc.io.readers.settings import SITE_PER_COLUMN, SITE_PER_FILE, SamplesSection, ToxinSection
from habsmc.io.tables.date_columns import DATE_PARTS, date_columns
from habsmc.io.tables.names import NameIndex, column_key, column_stem, column_words
from habsmc.io.tables.notes import listed, quoted
from habsmc.io.tables.table import DATE, LAT, LON, SITE, Table, X, Y
from habsmc.runtime.errors import InputError

VALUE = (
    *("concentration", "conc", "cellconcentration", "cellsl", "cellsperl", "cellsperlitre", "cellsperliter"),
    *("cells", "count", "cellcount", "abundance", "density", "celldensity", "result", "resultvalue", "value"),
    "resultmeasurevalue",
)
# Looked for only where no column has one of the names above.
STANDARD_VALUE = (*water_quality_portal.VALUE, "organismquantity", "measurementvalue")
TAXON = (
    *("taxon", "taxa", "taxonname", "scientificname", "species", "speciesname", "organism", "genus"),
    *("analyte", "parameter", *water_quality_portal.CHARACTERISTIC),
)
# In a table of toxin, these head the shellfish that was tested.
SPECIES = (
    *("species", "speciesname", "shellfish", "shellfishspecies", "shellfishtype", "commonname", "organism"),
    *("scientificname", "taxon", "taxonname", *water_quality_portal.SUBJECT),
)
TOXIN_NAME = ("toxin", "toxinname", "toxingroup", "toxintype", "biotoxin")
# What tells two samples from one site and day apart.
SAMPLE_ID = ("sampleid", "sample", "sampleno", "samplenumber")
IDENTITY = (*SAMPLE_ID, "replicate", "rep", "depth", "sampledepth", "time", "sampletime")
STANDARD_IDENTITY = ("eventid", *water_quality_portal.SAMPLE_ID)
# A heading that may be the sites', such as "Collection Site", but not "Site depth".
SITE_LIKE = re.compile(
    r"(\w+ )*(site|station|location|locality|beach|farm|lease|(harvest|growing|production) area|"
    r"sampl\w+ point)s?( (name|id|code|no|number))?"
)


@dataclass(frozen=True)
class SampleColumns:
    """`site` is None where sites come from positions, from the file's name, or from the names of `values`."""

    dates: list[int]
    site: int | None
    position: tuple[int, int, bool] | None
    values: list[int]
    site_per_column: bool
    in_sites_system: bool = False  # whether x and y are in the coordinate system that the sites name

    @property
    def axes(self) -> list[str]:
        """Return the names of a position's two numbers in a table of results."""
        return ["lon", "lat"] if self.position and self.position[2] else ["x", "y"]


def expected_names(options: SamplesSection) -> list[str | None]:
    sites = options.site if isinstance(options.site, list) else [options.site]
    given = (*sites, options.lon, options.lat, *(options.date or ()), *(options.value or ()))
    usual = (
        *SITE,
        *DATE,
        *VALUE,
        *STANDARD_VALUE,
        *TAXON,
        *LON,
        *LAT,
        *X,
        *Y,
        *DATE_PARTS,
        *darwin_core.TERMS,
    )
    return [*given, *options.where, *options.taxon, *usual]


def describes_sample(heading: str) -> bool:
    """Return whether the column tells samples apart, as a depth does, and not the rows of one sample."""
    return column_stem(heading) in IDENTITY or "depth" in column_words(heading)


def species_column(table: Table) -> int | None:
    """Return the column that names the shellfish, in a table of toxin."""
    options = table.options
    if not isinstance(options, ToxinSection) or options.species is False:
        return None
    if options.species:
        return table.require((), "species", options.species)
    return table.first_filled(SPECIES, "species")


def taxon_columns(table: Table) -> list[int]:
    """Return the columns that say what a row's result is of: which alga, or which toxin."""
    if isinstance(table.options, ToxinSection):
        others = (
            *TOXIN_NAME,
            *(name for name in TAXON if name not in (*SPECIES, "genus")),
            "measurementtype",
        )
        column = table.first_filled(others)
        return (
            []
            if column is None or column == species_column(table) or holds_results(table, column)
            else [column]
        )
    kinds = (TAXON, water_quality_portal.SUBJECT, ("measurementtype",))
    found = [column for names in kinds if (column := table.first_filled(names)) is not None]
    return found or [column for name in getattr(table.options, "taxon", ()) for column in table.named(name)]


def site_like_columns(table: Table) -> list[int]:
    headed = (c for c, name in enumerate(table.header) if SITE_LIKE.fullmatch(" ".join(column_words(name))))
    return [column for column in headed if (table.cells(column) != "").any() or not len(table)]


def column_of_sites(table: Table, known: NameIndex) -> int | None:
    """Return the one column that holds mostly names of sites. Numbers count only under a likely heading."""
    likely, found = site_like_columns(table), []
    for column in range(len(table.header)):
        texts = [text for text in table.distinct(column)[1][:200] if text]
        named = sum(text in known for text in texts) * 2 > len(texts)
        if named and (column in likely or not holds_results(table, column)):
            found.append(column)
    return found[0] if len(found) == 1 else None


def usual_value_columns(table: Table) -> list[int]:
    if exact := table.named(VALUE[0]):
        return exact
    stems, keys = list(map(column_stem, table.header)), list(map(column_key, table.header))
    columns = (
        [column for column, stem in enumerate(stems) if stem in VALUE]
        or [c for c, stem in enumerate(stems) if stem in STANDARD_VALUE and (table.cells(c) != "").any()]
        or [column for column, key in enumerate(keys) if key.startswith(VALUE[0])]
        or [column for column, stem in enumerate(stems) if stem in STANDARD_VALUE]
    )
    return _without_qualifiers(table, columns)


def _without_qualifiers(table: Table, columns: list[int], spelt: Sequence[str] = ()) -> list[int]:
    """Return the columns that are not qualifiers.

    A pattern such as `Karenia*` also matches `Karenia flag`.
    """
    if len(columns) < 2:
        return columns
    return [column for column in columns if table.header[column] in spelt or not is_qualifier(table, column)]


def result_columns(table: Table, used: list[int | None]) -> list[int]:
    """Return the columns that could hold results."""
    others = (*LON, *LAT, *X, *Y, *IDENTITY, *DATE, *DATE_PARTS)
    used = [*used, *(likely_positions(table, used, by_heading=True) or ())[:2]]
    free = [
        column
        for column, name in enumerate(table.header)
        if column not in used and column_stem(name) not in others
    ]
    columns = [column for column in free if table.header[column] and holds_results(table, column)]
    return _without_qualifiers(table, columns)


def _named_values(table: Table, names: Sequence[str]) -> list[int]:
    return _without_qualifiers(table, table.all_named(names, "value"), names)


def _site_columns(
    table: Table, options: SamplesSection, known: NameIndex | None, dates: list[int]
) -> list[int]:
    if options.value:
        return [column for column in _named_values(table, options.value) if column not in dates]
    chosen = [column for name in (*options.where, *options.taxon) for column in table.named(name)]
    columns = result_columns(table, [*dates, *chosen, species_column(table)])
    if known is None:
        return columns
    if others := [table.header[column] for column in columns if table.header[column] not in known]:
        table.notes.caution(f"{table.name}: left out the columns {listed(others)}, which name no site.")
    return [column for column, name in enumerate(table.header) if name in known and column not in dates]


def _value_columns(table: Table, options: SamplesSection, used: list[int | None]) -> list[int]:
    columns = _named_values(table, options.value) if options.value else usual_value_columns(table)
    if len(columns) == 1 or (columns and options.value):
        return columns
    columns, key = columns or result_columns(table, used), options.key("value")
    if len(columns) == 1:
        doubt = (
            f"Took {quoted(table.header[columns[0]])}, the only column of numbers, for the results ({key})."
        )
        table.notes.guess(key, doubt)
        return columns
    candidates = listed((table.header[column] for column in columns), 60)
    raise InputError(
        f"{table.name}: it is not clear which column holds the results. Set {key} to "
        f"one of {candidates or listed(table.header, 60)}."
    )


def _likely_site(table: Table, options: SamplesSection, known: NameIndex | None) -> int:
    """Return the sites' column, where none has a usual name and there is nothing else to go by."""
    key, likely = options.key("site"), site_like_columns(table)
    column = None if known is None else column_of_sites(table, known)
    if column is None and len(likely) != 1:
        raise InputError(
            f"{table.name} has no {'one ' * len(likely[:1])}site column and no positions among "
            f'{listed(table.header, 40)}. Set {key} to the right column, to "{SITE_PER_COLUMN}" if each site '
            f'has its own column, or to "{SITE_PER_FILE}" if each has its own file.'
        )
    column = likely[0] if column is None else column
    table.notes.guess(
        key, f"{table.name}: took {quoted(table.header[column])} for the sites ({key}).", warn=False
    )
    return column


def find_site(
    table: Table, options: SamplesSection, known: NameIndex | None, has_positions: bool
) -> tuple[int | None, bool]:
    """Return the column of the sites' names, if any, and whether each site has its own column instead."""
    if options.site in (SITE_PER_COLUMN, SITE_PER_FILE) or (
        has_positions and options.lon and not options.site
    ):
        return None, options.site == SITE_PER_COLUMN
    site = (
        table.require((), "site", options.site_heading) if options.site else table.first_filled(SITE, "site")
    )
    if has_positions and not options.site and (site is None or (table.cells(site) == "").all()):
        return None, False
    if site is None and known is not None and any(name in known for name in table.header):
        return None, True
    return _likely_site(table, options, known) if site is None else site, False


def find_layout(table: Table, options: SamplesSection, known: NameIndex | None) -> SampleColumns:
    dates = date_columns(table, options.date)
    position = position_columns(table, options.lon, options.lat)
    site, per_column = find_site(table, options, known, position is not None)
    if not per_column:
        used = [*dates, site, species_column(table), *(position or ())[:2]]
        return SampleColumns(dates, site, position, _value_columns(table, options, used), False)
    if not (columns := _site_columns(table, options, known, dates)):
        raise InputError(
            f"{table.name}: none of {listed(table.header, 40)} is a site. Correct {options.key('site')}."
        )
    return SampleColumns(dates, None, None, columns, True)
