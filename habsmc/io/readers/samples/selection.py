"""Which rows of a table are wanted: the keys `where` and `taxon`."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from habsmc.io.readers.samples import water_quality_portal
from habsmc.io.readers.samples.cells import groups, only, per_cell
from habsmc.io.readers.samples.columns import SampleColumns, describes_sample, species_column, taxon_columns
from habsmc.io.readers.samples.marks import has_qualifier_heading
from habsmc.io.readers.samples.resemblance import CLOSE, SLIGHT, UNLIKE, likeness, words_of
from habsmc.io.readers.samples.result_cells import (
    BLANK,
    NOT_COUNTED,
    REJECTED,
    qualifier_kind,
    result_kind,
)
from habsmc.io.readers.samples.unused import has_date
from habsmc.io.readers.settings import SamplesSection
from habsmc.io.tables.dates import without_clock
from habsmc.io.tables.names import column_key, matches
from habsmc.io.tables.notes import counted, listed, quoted
from habsmc.io.tables.numbers import is_blank
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.samples import NON_DETECT

# Two names that are both in use on this many days are of different things, unless they are very alike.
DAYS_TOGETHER = 3
# The doubt of a row that `where` plainly drops, though it may be a result of the same thing.
SET_ASIDE = "is not among the rows that the study's `where` keeps"


class Selection(NamedTuple):
    """The rows of a table, by what the study makes of them.

    wanted    the rows whose results are read
    others    with `taxon`, the rows of other taxa, which show that a sample was examined
    doubtful  rows that were not chosen, but that are or may be results of the taxon or toxin
    doubts    [doubtful row] why it was not chosen, as words that can follow "The result"
    """

    wanted: Table
    others: Table
    doubtful: Table
    doubts: Array


class _Condition(NamedTuple):
    """One column of `where` or `taxon`: [row] whether it keeps the row, and else any doubt about that."""

    column: int
    kept: Array
    doubts: Array


def _is_wanted(text: str, patterns: Sequence[str]) -> bool:
    keep = [pattern for pattern in patterns if not pattern.startswith("!")] or ["*"]
    drop = [pattern[1:] for pattern in patterns if pattern.startswith("!")]
    return any(matches(text, p) for p in keep) and not any(matches(text, p) for p in drop)


def _is_void(text: str) -> bool:
    """Return whether a cell is an error, or says that the sample was not examined."""
    return qualifier_kind(text) in (NOT_COUNTED, REJECTED)


def _days(table: Table, layout: SampleColumns) -> Array:
    return groups(*(per_cell(table, column, without_clock, object) for column in layout.dates))


def _name_doubts(
    table: Table, column: int, kept: Array, patterns: Sequence[str], layout: SampleColumns, *, strict: bool
) -> Array:
    """Return [row] why a name that was not kept may be a chosen one after all; else an empty text.

    A likeness is put down to chance if both names are used side by side; with `strict`, only a slight one.
    """
    (codes, texts), heading = table.distinct(column), quoted(table.header[column])
    chosen = [pattern for pattern in patterns if not pattern.startswith("!")]
    exclusions = [pattern for pattern in patterns if pattern.startswith("!")]
    doubts, days = np.full(len(texts), "", object), None
    for code in np.unique(codes[~kept]):
        text = texts[code]
        if not _is_wanted(text, exclusions):
            continue
        nameless = is_blank(text) or _is_void(text) or not words_of(text)
        alike = CLOSE if nameless else likeness(text, chosen)
        firm = column == layout.site if nameless else words_of(text) in map(words_of, chosen)
        if alike == SLIGHT or (alike == CLOSE and not (strict or firm)):
            days = _days(table, layout) if days is None else days
            alike *= len(np.intersect1d(days[kept], days[codes == code])) < DAYS_TOGETHER
        if alike != UNLIKE:
            under = f"is under {quoted(text)}, which may mean {listed(chosen, 3)}"
            doubts[code] = f"{f'has no {heading}' if nameless else under}, and was left out"
    return doubts[codes]


def _set_aside(
    table: Table, column: int, kept: Array, patterns: Sequence[str], layout: SampleColumns
) -> Array:
    """Return [row] whether a row that was not kept may be another result of the same thing at a kept site.

    That is so of a laboratory or a status. It is not of an analyte or a depth, whose values share samples,
    nor of a region, whose values have their own sites. A value that is excluded beside chosen ones is let go.
    """
    (codes, texts), visit = table.distinct(column), visits(table, layout)
    place = groups(*map(table.cells, _place_columns(layout))) if _place_columns(layout) else visit * 0
    shared = np.unique(np.column_stack([codes, visit])[np.isin(visit, visit[kept])], axis=0)[:, 0]
    apart = np.bincount(shared, minlength=len(texts)) < DAYS_TOGETHER
    if not _only_excludes(patterns):
        apart &= [_is_wanted(text, [each for each in patterns if each.startswith("!")]) for text in texts]
    return apart[codes] & np.isin(place, place[kept])


def _condition(
    table: Table, key: str, name: str, patterns: Sequence[str], layout: SampleColumns
) -> _Condition:
    column, spelt = table.require((), key, name), {}
    if key == "taxon":  # punctuation is ignored too, as in "Karenia sp." for "Karenia sp"
        spelt = {column_key(pattern): pattern for pattern in patterns if not set(pattern) & set("!*?")}
    kept = per_cell(table, column, lambda text: _is_wanted(spelt.get(column_key(text), text), patterns))
    if column in layout.values or has_qualifier_heading(table.header[column]):
        doubts = np.full(len(table), f"was left out by {table.options.key(key)}", object)
    elif column in layout.dates:
        doubts = np.where(has_date(table, layout.dates), "", "has no date that can be read").astype(object)
    else:
        strict = key == "taxon" or column in taxon_columns(table)
        doubts = _name_doubts(table, column, kept, patterns, layout, strict=strict)
        if not (strict or kept.all() or column == species_column(table)):
            aside = (doubts == "") & _set_aside(table, column, kept, patterns, layout)
            doubts = np.where(aside, SET_ASIDE, doubts)
    return _Condition(column, kept, np.where(kept, "", doubts))


def _only_excludes(patterns: Iterable[str]) -> bool:
    return all(pattern.startswith("!") or pattern == "?*" for pattern in patterns)


def _conditions(table: Table, layout: SampleColumns, options: SamplesSection) -> list[_Condition]:
    """Return the conditions of `where`. A file need not have a column that only excludes."""
    conditions, key = [], options.key("where")
    for name, patterns in options.where.items():
        if _only_excludes(patterns) and not table.named(name):
            table.notes.caution(
                f"{table.name} has no column {quoted(name)}, so {key} excludes nothing by it."
            )
            continue
        conditions.append(condition := _condition(table, "where", name, patterns, layout))
        if len(table) and not condition.kept.any():
            table.notes.caution(
                f"{table.name}: no {quoted(name)} matches {listed(patterns)} ({key}). It has "
                f"{listed(sorted(table.distinct(condition.column)[1]), 20)}."
            )
    return conditions


def _all(table: Table, masks: Iterable[Array]) -> Array:
    return np.all([np.ones(len(table), bool), *masks], axis=0)


def _place_columns(layout: SampleColumns) -> list[int]:
    return [layout.site] if layout.site is not None else list((layout.position or ())[:2])


def visits(table: Table, layout: SampleColumns) -> Array:
    """Return [row] a number that is the same for rows that spell the same site and day."""
    return groups(_days(table, layout), *map(table.cells, _place_columns(layout)))


def _notice_lost_samples(
    table: Table, layout: SampleColumns, conditions: list[_Condition], options: SamplesSection
) -> None:
    """Warn of samples that `where` has dropped.

    Choosing a taxon with `where` loses every clean sample, if the laboratory lists only what it saw.
    """
    visit, taxa = visits(table, layout), taxon_columns(table)
    for position, (column, kept, _) in enumerate(conditions):
        if column in (*layout.values, *layout.dates, layout.site) or describes_sample(table.header[column]):
            continue
        in_scope = _all(table, (mask for other, (_, mask, _) in enumerate(conditions) if other != position))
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


def _other_taxa(table: Table, layout: SampleColumns, taxa: Sequence[_Condition]) -> tuple[Array, Array]:
    """Return [row] whether the row shows that its sample was examined, and whether it lists nothing."""
    flags = [column for column, name in enumerate(table.header) if has_qualifier_heading(name)]
    examined = _all(table, (~per_cell(table, column, _is_void) for column in flags))
    nameless = np.any([table.cells(taxon.column) == "" for taxon in taxa], axis=0)
    kinds = (per_cell(table, column, result_kind, int) for column in layout.values)
    return examined, nameless & _all(table, (np.isin(kind, (BLANK, NON_DETECT)) for kind in kinds))


def select(table: Table, layout: SampleColumns, options: SamplesSection) -> Selection:
    """Keep the rows that match one of each column's patterns, and none of those that start with `!`."""
    conditions, key = _conditions(table, layout, options), options.key("where")
    taxa = [_condition(table, "taxon", *item, layout) for item in options.taxon.items()]
    usable, is_taxon = (_all(table, (each.kept for each in group)) for group in (conditions, taxa))
    table.tally(~usable, f"row{{s}} that {key} does not keep")
    if not usable.all() and not taxa:
        _notice_lost_samples(table, layout, conditions, options)
    controls, rejected = water_quality_portal.controls(table), water_quality_portal.rejected(table)
    table.tally(usable & controls, "quality-control blank{s}, spike{s} or standard{s}")
    table.tally(usable & rejected & ~controls, "result{s} that the laboratory rejected")
    doubts = np.where(rejected, "was rejected by the laboratory", "").astype(object)
    possible, usable = ~controls, usable & ~controls & ~rejected
    for _, kept, own in (*conditions, *taxa):
        possible, doubts = possible & (kept | (own != "")), np.where(own != "", own, doubts)
    wanted, others = usable & is_taxon, np.zeros(len(table), bool)
    doubtful = possible & ~wanted
    if taxa:
        examined, empty = _other_taxa(table, layout, taxa)
        doubtful &= ~(empty & examined)
        others = usable & ~is_taxon & ~doubtful & examined
        if (dropped := is_taxon & (~possible | (doubts == SET_ASIDE)) & ~controls).any():
            visit = visits(table, layout)
            if clean := set(visit[dropped]) & set(visit[others]) - set(visit[wanted | doubtful & ~dropped]):
                table.notes.caution(
                    f"{table.name}: {counted(len(clean), 'sample')} had a row for the taxon that {key} "
                    "drops, and so read as not detected. Check that this is meant."
                )
    return Selection(only(table, wanted), only(table, others), only(table, doubtful), doubts[doubtful])


def check_names(tables: Sequence[Table], options: SamplesSection) -> None:
    """Raise `InputError` for a named column that no file has.

    A column that only some of the files need must still be in one of them.
    """
    for key, names in (("where", options.where), ("qualifier", options.qualifier or ())):
        for name in names:
            if not any(table.named(name) for table in tables):
                tables[0].all_named([name], key)


def check_taxon(selections: Sequence[Selection], options: SamplesSection) -> None:
    """List the names that may be the chosen ones. A misspelt choice would make every sample a non-detect."""
    notes = selections[0].wanted.notes
    for key, conditions in (("taxon", options.taxon), ("where", options.where)):
        for name, patterns in conditions.items():
            chosen = [pattern for pattern in patterns if not pattern.startswith("!")]
            seen, near, others = (
                {text for table in tables for c in table.named(name) for text in table.distinct(c)[1]}
                for tables in zip(*((s.wanted, s.doubtful, s.others) for s in selections), strict=True)
            )
            alike = sorted(t for t in near - seen if likeness(t, chosen) and not _is_wanted(t, patterns))
            found = any(_is_wanted(text, patterns) for text in near) or bool(seen)
            remedy = (
                f'Correct {options.key(key)}: "*" stands for any text, and a leading "!" excludes a name.'
            )
            if alike and not found and key == "taxon":
                raise InputError(
                    f"No {quoted(name)} matches {listed(patterns)}, but there is {listed(alike)}. {remedy}"
                )
            if alike:
                notes.guess(
                    options.key(key),
                    f"{listed(alike, 50)} were not counted as {listed(patterns)}. Is that wrong? {remedy}",
                )
            elif not found and key == "taxon":
                notes.guess(
                    options.key(key),
                    f"No row matches {options.key(key)}, so every sample is a non-detect. Check the "
                    f"spelling: {quoted(name)} has {listed(sorted(others), 20)}.",
                )
