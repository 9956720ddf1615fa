"""Accounts for the columns that a reader has not used, by what they do to the rows and not by their headings.

Rows of one site and day are taken for replicates, and the rows of one site for one series. A column that
sorts them into lasting groups, whose results differ, is a taxon, a species or a place. Ignoring it would pool
things that must stay apart, so the reader stops and asks.
"""

import math
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from habsmc.io.readers.samples.cells import groups
from habsmc.io.readers.samples.columns import describes_sample
from habsmc.io.readers.samples.qualifiers import PARTICULARS
from habsmc.io.readers.settings import SamplesSection, ToxinSection
from habsmc.io.tables.grid import is_figures
from habsmc.io.tables.names import column_words, name_key
from habsmc.io.tables.notes import listed, quoted
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.samples import NON_DETECT

LEAST_FILLED, MOST_GROUPS, ROWS_TO_GLANCE_AT = 0.8, 5000, 300
# Groups matter if their levels differ by this factor, and by more than chance would give this seldom.
MATERIAL, CHANCE = math.log(2), 1e-3
FEW = 4  # degrees of freedom: with fewer, chance cannot be judged, and a difference is taken as real
# A time, a date, a measurement or a remark with figures in it labels no group.
NO_LABEL = re.compile(r".*(\d[:.,/-]\d|[<>=]).*")
MOST_GROUPS_OF_SHELLFISH = 300


class Series(NamedTuple):
    """[row] of a table: the `place` that each result was taken for, its `day`, and its log `level`.

    A non-detect's level is a little under that of the lowest detection.
    """

    place: Array
    day: Array
    level: Array


def series_of(rows: pd.DataFrame) -> Series:
    """Return the `Series` of some rows of the long table."""
    keys = [name for name in ("name", "species", "taxon", "column") if name in rows]
    # Far positions under one name will be made several sites anyway.
    degrees = 0.5 if "name" in rows else 0.002
    sizes = {"lon": degrees, "lat": degrees, "x": 1e5 * degrees, "y": 1e5 * degrees}
    places = [(rows[name] / size).round() for name, size in sizes.items() if name in rows]
    level = np.log(rows["value"].where(rows["censor"] != NON_DETECT).to_numpy(float))
    floor = np.nanmin(level, initial=np.inf) - MATERIAL if np.isfinite(level).any() else 0.0
    place = groups(*(each.to_numpy() for each in (*(rows[name] for name in keys), *places)))
    return Series(
        place, rows["date"].to_numpy("datetime64[D]").astype(np.int64), np.nan_to_num(level, nan=floor)
    )


def _labels(table: Table, column: int) -> tuple[Array, bool] | None:
    """Return [row] the group that each cell names, and whether those are numbers; or None for no groups."""
    some = pd.unique(table.grid.cells[table.rows[:ROWS_TO_GLANCE_AT], column])
    if 2 * sum(bool(NO_LABEL.fullmatch(text)) for text in some) > len(some) or describes_sample(
        table.header[column]
    ):
        return None
    if len(pd.unique(table.grid.cells[table.rows[: 4 * MOST_GROUPS], column])) > MOST_GROUPS:
        return None
    codes, texts = table.distinct(column)
    if not 1 < len(texts) <= MOST_GROUPS or (table.cells(column) != "").mean() < LEAST_FILLED:
        return None
    codes = pd.factorize(np.array([name_key(text) for text in texts], object))[0][codes]
    # The number of a sample or a row does not recur, as a taxon does.
    lasts = len(codes) >= 1.5 * (codes.max() + 1) or not any(re.search(r"\d", text) for text in texts)
    numeric = all(is_figures(text) or not text for text in texts)
    if (
        codes.max() == 0
        or not lasts
        or (numeric and PARTICULARS.search(" ".join(column_words(table.header[column]))))
    ):
        return None
    return codes, numeric


def _mixed(unit: Array, labels: Array) -> Array:
    """Return [row] whether its `unit`, such as a visit, holds several groups."""
    first = np.unique(groups(unit, labels), return_index=True)[1]
    return np.bincount(unit[first])[unit] > 1


def _groups_differ(unit: Array, labels: Array, level: Array, *, unless_few: bool) -> bool:
    """Say whether the groups differ in level within the units that hold several: an analysis of variance."""
    chosen = _mixed(unit, labels)
    if not chosen.any():
        return False
    unit, labels, level = pd.factorize(unit[chosen])[0], pd.factorize(labels[chosen])[0], level[chosen]
    departure = level - (np.bincount(unit, level) / np.bincount(unit))[unit]
    effect = (np.bincount(labels, departure) / np.bincount(labels))[labels]
    between, within = labels.max(), len(level) - unit.max() - labels.max() - 1
    if 2 * effect.std() < MATERIAL or (within < FEW and not unless_few):
        return False
    ratio = np.sum(effect**2) / between / max(np.sum((departure - effect) ** 2) / max(within, 1), 1e-12)
    return bool(within < FEW or fdtrc(between, within, ratio) < CHANCE)


def _follows_the_results(labels: Array, level: Array) -> bool:
    """Say whether the groups are only ranges of the results, as "open" and "closed" are."""
    ranges = pd.Series(level).groupby(labels).agg(["min", "max"]).sort_values(["min", "max"]).to_numpy()
    return bool((ranges[1:, 0] >= ranges[:-1, 1]).all())


def _takes_turns_apart(series: Series, labels: Array) -> bool:
    """Say whether groups take turns at a site, with results that jump where the group changes."""
    order = np.lexsort((series.day, series.place))
    same_place, changed = np.diff(series.place[order]) == 0, np.diff(labels[order]) != 0
    jumps = np.abs(np.diff(series.level[order]))
    across = jumps[same_place & changed]
    order = np.lexsort((series.day, labels, series.place))
    same_group = (np.diff(series.place[order]) == 0) & (np.diff(labels[order]) == 0)
    within = np.abs(np.diff(series.level[order]))[same_group]
    if not len(across) or len(across) < 0.1 * same_place.sum() or _follows_the_results(labels, series.level):
        return False
    # Within its own group, a result is further in time from the one before, and so should differ more.
    return bool(len(within) >= 2 and across.mean() > max(1.25 * within.mean(), MATERIAL))


def _splits(series: Series, labels: Array, numeric: bool, *, may_be_species: bool) -> bool:
    visit = groups(series.place, series.day)
    mixed = _mixed(visit, labels)
    if numeric:  # a code for a taxon is on most rows of a visit, and on no two
        is_code = mixed.mean() > 0.5 and groups(visit, labels).max() + 1 > 0.95 * len(labels)
        recurs = len(labels) >= 3 * (labels.max() + 1) and not _follows_the_results(labels, series.level)
        return bool(is_code and recurs and _groups_differ(visit, labels, series.level, unless_few=False))
    if _groups_differ(visit, labels, series.level, unless_few=may_be_species or mixed.mean() > 0.25):
        return True
    if mixed.mean() > 0.5:  # taxa or places whose blooms come at other times differ, but not on average
        by_visit = pd.Series(series.level[mixed]).groupby(visit[mixed])
        if np.quantile(by_visit.max() - by_visit.min(), 0.75) > 3 * MATERIAL and not _follows_the_results(
            labels, series.level
        ):
            return True
    if may_be_species and labels.max() < MOST_GROUPS_OF_SHELLFISH and _takes_turns_apart(series, labels):
        return True
    week = groups(series.place, series.day // 7)  # places that share a name need not share their days
    return bool(_mixed(week, labels).mean() > 0.5 and _takes_turns_apart(series, labels))


def _question(
    table: Table, column: int, site: str | None, options: SamplesSection, may_be_species: bool
) -> InputError:
    heading = quoted(table.header[column])
    common = pd.Series(table.cells(column)).value_counts().index
    places = heading + f", {quoted(site)}" * bool(site)
    choices = {
        "species": f"If it names the shellfish, set toxin.species = {heading}." * may_be_species,
        "where": f"If it names a toxin or a tissue, choose one with toxin.where = {{ {heading} = ... }}."
        if isinstance(options, ToxinSection)
        else f"If it names taxa, choose one with {options.key('taxon')} = {{ {heading} = ... }}.",
        "site": f"If it names places, set {options.key('site')} = [{places}].",
        "combine": "If it does not matter, set "
        + ("toxin.species = false." if may_be_species else f'{options.key("combine")} = "replicates".'),
    }
    text = (
        f"{table.name}: the results differ by {heading}, which holds {listed(common, 6)}, and would all be "
        f"taken as replicates of one thing. {' '.join(filter(None, choices.values()))}"
    )
    first = "species" if may_be_species else "where" if isinstance(options, ToxinSection) else "taxon"
    table.notes.guesses.setdefault(options.key(first), text)
    return InputError(text)


def check_other_columns(
    table: Table, rows: pd.DataFrame, used: Collection[int], site: str | None, options: SamplesSection
) -> None:
    """Raise `InputError` if a column that is not `used` splits the results.

    `rows` are the table's, in order.
    """
    may_be_species = isinstance(options, ToxinSection) and options.species is None and "species" not in rows
    is_settled = options.combine is not None or (
        isinstance(options, ToxinSection) and options.species is False
    )
    if len(rows) < 2 or (is_settled and not may_be_species):
        return
    series, found = series_of(rows), []
    # Where no site has two results within a week, only species can be hiding.
    if not may_be_species and groups(series.place, series.day // 7).max() + 1 == len(rows):
        return
    for column in (column for column in range(len(table.header)) if column not in used):
        if (labels := _labels(table, column)) and _splits(series, *labels, may_be_species=may_be_species):
            found.append((-_mixed(groups(series.place, series.day), labels[0]).sum(), labels[1], column))
    if found:
        raise _question(table, min(found)[2], site, options, may_be_species)


def variants(table: Table, used: Collection[int]) -> Array:
    """Return [row] a number for the lasting groups, such as size classes, of the other columns."""
    free = (column for column in range(len(table.header)) if column not in used)
    found = [
        labels[0]
        for column in free
        if (labels := _labels(table, column)) and len(table) >= 2 * (labels[0].max() + 1)
    ]
    return groups(np.zeros(len(table)), *found)
