"""What `init` makes of a laboratory's tables: the keys that read them, and a question for each guess."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from habsmc.io.readers.positions import likely_positions, position_columns
from habsmc.io.readers.samples.columns import (
    SampleColumns,
    find_layout,
    find_site,
    result_columns,
    site_like_columns,
    species_column,
    taxon_columns,
    usual_value_columns,
)
from habsmc.io.readers.samples.marks import is_qualifier
from habsmc.io.readers.samples.reader import sample_tables
from habsmc.io.readers.samples.result_cells import BLANK, NOT_COUNTED, holds_results, split_result
from habsmc.io.readers.samples.selection import select
from habsmc.io.readers.samples.units import row_units
from habsmc.io.readers.settings import SITE_PER_COLUMN, SITE_PER_FILE, SamplesSection, ToxinSection
from habsmc.io.tables.date_columns import date_columns, table_dates
from habsmc.io.tables.grid import Source, is_figures
from habsmc.io.tables.identifiers import has_label_heading
from habsmc.io.tables.names import NameIndex, column_stem
from habsmc.io.tables.notes import Notes, listed, quoted
from habsmc.io.tables.numbers import is_numeric, readings
from habsmc.io.tables.table import Table
from habsmc.io.tables.units import unit_key
from habsmc.runtime.errors import InputError
from habsmc.study.choices import ForecastChoices
from habsmc.study.samples import COUNTED, NON_DETECT

LIMIT_HEADINGS = (
    "detectionlimit",
    "methoddetectionlimit",
    "limitofdetection",
    "lod",
    "mdl",
    "dl",
    "reportinglimit",
)


class Guess(NamedTuple):
    """A key of the section, or `unit`. Without a `question` it is sure; without a `value` it is only asked.

    `moves_visits` says whether another answer could change which sites were sampled on which days.
    """

    key: str
    value: Any
    question: str = ""
    moves_visits: bool = False


def _names_column(table: Table, dates: Sequence[int]) -> int | None:
    """Return the first column of words that repeat, as the names of sites do, and that is nothing else."""
    for column in range(len(table.header)):
        texts = table.distinct(column)[1]
        if (
            column in (*dates, *taxon_columns(table), species_column(table))
            or not 1 < len(texts) <= len(table) / 2
            or "" in texts
        ):
            continue
        if not (holds_results(table, column) or is_qualifier(table, column) or any(map(is_figures, texts))):
            return column
    return None


def _share_dates(tables: Sequence[Table], options: SamplesSection) -> bool:
    """Return whether the tables cover the same time, as files by site do, but not files by year."""
    days = [table_dates(table, date_columns(table, options.date)) for table in tables if len(table)]
    spans = sorted((dates.min(), dates.max()) for dates in days)
    return any(
        later[0] < earlier[1] or later == earlier for earlier, later in zip(spans, spans[1:], strict=False)
    )


def _guess_site(tables: Sequence[Table], options: SamplesSection, known: NameIndex | None) -> Guess | None:
    table = tables[0]
    if options.site or options.lon:
        return None
    dates, position = date_columns(table, options.date), position_columns(table, None, options.lat)
    try:
        site, per_column = find_site(table, options, known, position is not None)
    except InputError:
        pass
    else:
        if site is not None or per_column or not (likely := site_like_columns(table)):
            return None
        question = "Does this column name the sites? Without this key, their positions do."
        return Guess("site", table.header[likely[0]], question, True)
    forms = f'Else name a column, or write "{SITE_PER_COLUMN}" or "{SITE_PER_FILE}" if each site has its own.'
    column = next(iter(site_like_columns(table)), _names_column(table, dates))
    headings = [
        [each.header[c] for c in result_columns(each, [*date_columns(each, options.date)])] for each in tables
    ]
    alike = all(names == headings[0] for names in headings)
    if column is not None:
        value, taken = table.header[column], f"{quoted(table.header[column])} was taken for the sites"
    elif (
        usual_value_columns(table)
        or options.value
        or alike
        and (len(headings[0]) == 1 or _share_dates(tables, options))
    ):
        value, taken = SITE_PER_FILE, "each file was taken for a site"
    else:
        value, taken = SITE_PER_COLUMN, "each column was taken for a site"
    return Guess("site", value, f"No heading is clearly the sites', so {taken}. {forms}", True)


def _likeness(table: Table, column: int) -> tuple[bool, bool, int, float]:
    """Score a column as counts: by its unit, by non-detects such as <100, and by its range."""
    if re.search(r"cells?\b", f"{table.header[column]} {table.units[column]}".lower().replace("_", " ")):
        return True, True, 0, 0.0
    cells = [split_result(text) for text in table.cells(column)[:2000]]
    sizes = [size for kind, text in cells if kind == COUNTED and (size := readings(text)[0]) > 0]
    spread = max(sizes, default=0) / min(sizes, default=1)
    return (
        False,
        not has_label_heading(table.header[column]),
        sum(kind == NON_DETECT for kind, _ in cells),
        spread,
    )


def _guess_value(tables: Sequence[Table], options: SamplesSection, known: NameIndex | None) -> Guess | None:
    table = tables[0]
    position = position_columns(table, options.lon, options.lat)
    site, per_column = find_site(table, options, known, position is not None)
    if options.value or per_column:
        return None
    usual = usual_value_columns(table)
    others = result_columns(table, [*date_columns(table, options.date), site, species_column(table)])
    # A bare "count" may be of the cells on a slide, beside the concentration that was worked out from it.
    rivals = [column for column in others if column not in usual and _likeness(table, column)[0]]
    if len(usual) == 1 and (not rivals or _likeness(table, usual[0])[0]):
        return None
    if not (candidates := [*usual, *rivals] if usual else others):
        return None
    best = table.header[max(candidates, key=lambda column: _likeness(table, column))]
    names = listed((table.header[column] for column in candidates), 100)
    kinds = {
        split_result(text)[0]
        for each in tables
        for name in candidates
        for column in each.named(table.header[name])
        for text in each.distinct(column)[1]
    }
    question = f"Which column is to be forecast? {quoted(best)} is only a guess, among {names}."
    if len(candidates) == 1:
        question = f"Is {quoted(best)}, the only column of numbers, the one to be forecast?"
    return Guess("value", best, question, bool(kinds & {BLANK, NOT_COUNTED}))


def _found_columns(table: Table, layout: SampleColumns) -> Iterator[Guess]:
    """Return the columns that were found, to be written down so that no later export changes them."""
    site = [] if layout.site is None else [layout.site]
    values = layout.values if len(layout.values) == 1 and not layout.site_per_column else []
    species = [] if (column := species_column(table)) is None else [column]
    for key, columns in (("site", site), ("date", layout.dates), ("value", values), ("species", species)):
        if names := [table.header[column] for column in columns]:
            question = table.notes.guesses.get(table.options.key(key), "")
            yield Guess(key, names[0] if len(names) == 1 else names, question, bool(question))


def _guess_taxon(tables: Sequence[Table], options: SamplesSection) -> Guess | None:
    """Guess the taxon: the commonest name in each column that says what a result is of."""
    table, chosen, questions = tables[0], {}, []
    for column in taxon_columns(table):
        name = table.header[column]
        rows = [each.names(found) for each in tables for found in each.named(name)]
        taxa = list(pd.Series(np.concatenate(rows)).value_counts().index.drop("", errors="ignore"))
        if len(taxa) > 1:
            chosen[name] = taxa[0]
            questions.append(f"{quoted(taxa[0])} is only the commonest of {listed(taxa, 100)}.")
            table = replace(table, rows=table.rows[table.names(column) == taxa[0]])
            tables = [table]
    if not chosen or options.combine or options.taxon:
        return None
    if isinstance(options, ToxinSection):
        return Guess("where", chosen, f"Which toxin is to be forecast? {' '.join(questions)}", True)
    question = f"Which taxon is to be forecast? {' '.join(questions)}"
    question += (
        " If the laboratory lists only the taxa that it saw, write taxon in place of where, or the samples "
        "without it are lost."
    )
    return Guess("where", chosen, question, True)


def _guess_unit(table: Table, layout: SampleColumns, *, sure: bool) -> Guess | None:
    column = layout.values[0]
    headed = re.search(r"[^\s(\[]+/\w+", f"{table.units[column]} {table.header[column]}")
    units = sorted(set(row_units(table, column)) - {""}) or ([headed[0]] if headed else [])
    if not units or unit_key(units[0]) == unit_key(ForecastChoices.unit):
        return None
    if sure:
        return Guess("unit", units[0])
    return Guess(
        "unit", None, f"What is the unit of the results? For those guessed, it is {quoted(units[0])}."
    )


def _guess_limit(table: Table) -> Guess | None:
    for column, name in enumerate(table.header):
        if column_stem(name) in LIMIT_HEADINGS and is_numeric(table, column):
            question = f"Is {quoted(name)} the limit of each 0 or ND? If so, name it here."
            return Guess("detection_limit", None, question)
    return None


def guess_keys(
    sources: Sequence[Source], options: SamplesSection, known: NameIndex | None
) -> Iterator[Guess]:
    """Guess the keys that a study leaves open.

    Each guess rests on those before it. What follows from a doubtful one is asked, and not set.
    """
    notes = Notes()
    tables = sample_tables(sources, options, notes, known)
    sure = sheet_is_sure = options.key("sheet") not in notes.guesses
    for step in (_guess_site, _guess_value):
        if guess := step(tables, options, known):
            yield guess
            sure = sure and guess.key != "value"
            options = options.model_copy(
                update={guess.key: [guess.value] if guess.key == "value" else guess.value}
            )
    layout = find_layout(tables[0], options, known)
    if len(tables) == 1 and sheet_is_sure:  # other files may name their columns differently
        yield from _found_columns(tables[0], layout)
    if (
        layout.position is None
        and layout.site is not None
        and (likely := likely_positions(tables[0], by_heading=True))
        and likely[2]
    ):
        yield Guess("site", tables[0].header[layout.site])
        for key, column in zip(("lon", "lat"), likely, strict=False):
            yield Guess(key, tables[0].header[column], "Is this the position of the site?")
    kept = [select(table, find_layout(table, options, known), options).wanted for table in tables]
    if taxon := _guess_taxon(kept, options):
        yield taxon
        options = options.model_copy(update={"where": {name: [text] for name, text in taxon.value.items()}})
        kept, sure = [select(kept[0], layout, options).wanted], False
    yield from filter(None, (_guess_unit(kept[0], layout, sure=sure), _guess_limit(kept[0])))
