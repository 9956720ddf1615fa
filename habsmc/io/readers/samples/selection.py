"""Which rows of a table are wanted: the keys `where` and `taxon`."""

import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from habsmc.io.readers.samples.columns import SampleColumns, describes_sample, taxon_columns
from habsmc.io.readers.samples.marks import has_qualifier_heading
from habsmc.io.readers.samples.result_cells import NOT_COUNTED, REJECTED, qualifier_kind
from habsmc.io.readers.samples.water_quality_portal import not_samples
from habsmc.io.readers.settings import SamplesSection
from habsmc.io.tables.dates import without_clock
from habsmc.io.tables.names import column_key, matches, name_key
from habsmc.io.tables.notes import counted, listed, quoted
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError


@dataclass(frozen=True)
class Selection:
    """`wanted` are the rows whose results are read. The other two are empty without `taxon`.

    others    rows of other taxa, which show that a sample was examined
    withheld  rows that are or may be the taxon's but cannot be used; their samples are not non-detects
    """

    wanted: Table
    others: Table
    withheld: Table


def _rows(table: Table, chosen: Array) -> Table:
    return replace(table, rows=table.rows[chosen])


def _is_wanted(text: str, patterns: Sequence[str]) -> bool:
    keep = [pattern for pattern in patterns if not pattern.startswith("!")] or ["*"]
    drop = [pattern[1:] for pattern in patterns if pattern.startswith("!")]
    return any(matches(text, p) for p in keep) and not any(matches(text, p) for p in drop)


def _matching(table: Table, column: int, patterns: Sequence[str]) -> Array:
    codes, texts = table.distinct(column)
    return np.array([_is_wanted(text, patterns) for text in texts], bool)[codes]


def _is_taxon(table: Table, column: int, patterns: Sequence[str]) -> Array:
    """Punctuation is ignored too, or "Karenia sp." for "Karenia sp" would make a count a non-detect."""
    codes, texts = table.distinct(column)
    spelt = {column_key(pattern): pattern for pattern in patterns if not set(pattern) & set("!*?")}
    return np.array([_is_wanted(spelt.get(column_key(text), text), patterns) for text in texts], bool)[codes]


def _only_excludes(patterns: Iterable[str]) -> bool:
    return all(pattern.startswith("!") or pattern == "?*" for pattern in patterns)


def _conditions(table: Table, options: SamplesSection) -> list[tuple[int, Array]]:
    """Each column of `where`, and [row] whether it keeps the row. A file need not have one that excludes."""
    conditions, key = [], options.key("where")
    for name, patterns in options.where.items():
        if _only_excludes(patterns) and not table.named(name):
            table.notes.caution(
                f"{table.name} has no column {quoted(name)}, so {key} excludes nothing by it."
            )
            continue
        column = table.require((), "where", name)
        conditions.append((column, _matching(table, column, patterns)))
        if len(table) and not conditions[-1][1].any():
            table.notes.caution(
                f"{table.name}: no {quoted(name)} matches {listed(patterns)} ({key}). It has "
                f"{listed(sorted(table.distinct(column)[1]), 20)}."
            )
    return conditions


def _all(table: Table, masks: Iterable[Array]) -> Array:
    return np.all([np.ones(len(table), bool), *masks], axis=0)


def visits(table: Table, layout: SampleColumns) -> Array:
    """[row] a number that is the same for rows that spell the same site and day."""
    places = [layout.site] if layout.site is not None else (layout.position or ())[:2]
    parts = {column: table.distinct(column)[0] for column in places}
    for column in layout.dates:
        codes, texts = table.distinct(column)
        parts[column] = pd.factorize(np.array(list(map(without_clock, texts)), object))[0][codes]
    return pd.DataFrame(parts).groupby(list(parts)).ngroup().to_numpy()


def _notice_lost_samples(
    table: Table, layout: SampleColumns, conditions: list[tuple[int, Array]], options: SamplesSection
) -> None:
    """Choosing a taxon with `where` loses every clean sample, if the laboratory lists only what it saw."""
    visit, taxa = visits(table, layout), taxon_columns(table)
    for position, (column, kept) in enumerate(conditions):
        if column in (*layout.values, *layout.dates, layout.site) or describes_sample(table.header[column]):
            continue
        in_scope = _all(table, (mask for other, (_, mask) in enumerate(conditions) if other != position))
        before, after = (len(np.unique(visit[mask])) for mask in (in_scope, in_scope & kept))
        rows_vary = len(set(zip(visit, table.distinct(column)[0], strict=True))) > visit.max() + 1
        if after < before and (column in taxa or rows_vary):
            table.notes.guess(
                options.key("taxon"),
                f"{table.name}: {options.key('where')} drops {before - after:,} of the "
                f"{counted(before, 'sample')} whole, since they have no row for that "
                f"{quoted(table.header[column])}. If the laboratory lists only what it saw, they are "
                f"non-detects: move that condition to {options.key('taxon')}. If they were not "
                "tested for it, leave it as it is.",
            )


def _is_void(table: Table, column: int) -> Array:
    """[row] whether the cell is an error, or says that the sample was not examined."""
    codes, texts = table.distinct(column)
    return np.array([qualifier_kind(text) in (NOT_COUNTED, REJECTED) for text in texts], bool)[codes]


def _by_taxon(
    table: Table,
    layout: SampleColumns,
    conditions: list[tuple[int, Array]],
    usable: Array,
    options: SamplesSection,
) -> Selection:
    patterns = {table.require((), "taxon", name): given for name, given in options.taxon.items()}
    is_taxon = _all(table, (_is_taxon(table, column, given) for column, given in patterns.items()))
    flags = [column for column, name in enumerate(table.header) if has_qualifier_heading(name)]
    # To exclude a result such as "TNTC" is not to say that the taxon was absent.
    in_scope = _all(table, (mask for column, mask in conditions if column not in (*layout.values, *flags)))
    unnamed = ~_all(table, (~_is_void(table, column) for column in patterns))
    examined = _all(table, (~_is_void(table, column) for column in flags))
    wanted, others = usable & is_taxon, usable & ~is_taxon & ~unnamed & examined
    withheld = in_scope & (is_taxon | unnamed) & ~wanted
    withheld &= _all(table, (table.cells(column) != "" for column in layout.dates))
    table.tally(usable & unnamed & ~is_taxon, "row{s} with an error or a note in place of the taxon")
    if (dropped := is_taxon & ~in_scope).any():
        visit = visits(table, layout)
        if doubtful := set(visit[dropped]) & set(visit[others]) - set(visit[wanted | withheld]):
            table.notes.caution(
                f"{table.name}: {counted(len(doubtful), 'sample')} had a row for the taxon that "
                f"{options.key('where')} drops, and so read as not detected. Check that this is meant."
            )
    return Selection(*(_rows(table, mask) for mask in (wanted, others, withheld)))


def select(table: Table, layout: SampleColumns, options: SamplesSection) -> Selection:
    """Keep the rows that match one of each column's patterns, and none of those that start with `!`."""
    conditions = _conditions(table, options)
    usable = _all(table, (mask for _, mask in conditions))
    table.tally(~usable, f"row{{s}} that {options.key('where')} does not keep")
    if not usable.all() and not options.taxon:
        _notice_lost_samples(table, layout, conditions, options)
    usable[usable] = ~not_samples(_rows(table, usable))
    if options.taxon:
        return _by_taxon(table, layout, conditions, usable, options)
    none = _rows(table, np.zeros(len(table), bool))
    return Selection(_rows(table, usable), none, none)


def check_names(tables: Sequence[Table], options: SamplesSection) -> None:
    """A column that only some of the files need must still be in one of them."""
    for key, names in (("where", options.where), ("qualifier", options.qualifier or ())):
        for name in names:
            if not any(table.named(name) for table in tables):
                tables[0].all_named([name], key)


def _resembling(names: Iterable[str], patterns: Sequence[str], likeness: float) -> list[str]:
    """The names that hold a pattern's text or nearly spell it, but neither match it nor are excluded."""
    bare = [name_key(p.replace("*", "").replace("?", "")) for p in patterns if not p.startswith("!")]
    exclusions = [pattern for pattern in patterns if pattern.startswith("!")]

    def resembles(name: str, text: str) -> bool:
        return text in name or difflib.SequenceMatcher(None, name[: len(text) + 1], text).ratio() >= likeness

    return sorted(
        name
        for name in names
        if _is_wanted(name, exclusions)
        and not _is_wanted(name, patterns)
        and any(resembles(name_key(name), text) for text in bare if text)
    )


def check_taxon(selections: Sequence[Selection], options: SamplesSection) -> None:
    """A misspelt taxon would make every sample a non-detect."""
    key, notes = options.key("taxon"), selections[0].wanted.notes
    seen = any(len(selection.wanted) or len(selection.withheld) for selection in selections)
    for name, patterns in options.taxon.items():
        tables = [selection.others for selection in selections]
        names = {text for table in tables for text in table.distinct(table.require((), "taxon", name))[1]}
        alike = _resembling(names, patterns, 0.93 if seen else 0.75)
        remedy = f'Correct {key}: "*" stands for any text, and a leading "!" excludes a name.'
        if alike and not seen:
            raise InputError(
                f"No {quoted(name)} matches {listed(patterns)}, but there is {listed(alike)}. {remedy}"
            )
        if alike:
            notes.guess(
                key, f"{listed(alike)} were not counted as {listed(patterns)}. Is that wrong? {remedy}"
            )
        elif not seen:
            notes.guess(
                key,
                f"No row matches {key}, so every sample is a non-detect. Check the spelling: {quoted(name)} "
                f"has {listed(sorted(names), 20)}.",
            )
