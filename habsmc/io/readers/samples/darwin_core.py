"""Darwin Core's event, occurrence and measurement tables, joined into tables with a row per occurrence."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from habsmc.io.tables.grid import check_size
from habsmc.io.tables.names import column_key
from habsmc.io.tables.table import Table
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

EVENT, OCCURRENCE, MEASUREMENT = "event", "occurrence", "measurement"
OCCURRENCE_TERMS = {
    "scientificname",
    "occurrencestatus",
    "organismquantity",
    "individualcount",
    "occurrenceid",
}
# An archive links its tables by `id`, whatever else they hold.
EVENT_LINKS, OCCURRENCE_LINKS = ("eventid", "id", "coreid"), ("occurrenceid", "id", "coreid")
TERMS = (*OCCURRENCE_TERMS, "eventid", "parenteventid", "measurementtype", "measurementvalue")
DEEPEST_NESTING = 20


def kind_of(header: Iterable[str]) -> str | None:
    keys = set(map(column_key, header))
    dated = bool(keys & {"eventdate", "year"})
    if not keys.intersection((*EVENT_LINKS, *OCCURRENCE_LINKS)):
        return None
    if {"measurementtype", "measurementvalue"} <= keys and not dated and "scientificname" not in keys:
        return MEASUREMENT
    if keys & OCCURRENCE_TERMS or (
        "eventid" in keys and not any("date" in key for key in keys) and not dated
    ):
        return OCCURRENCE
    return EVENT if dated else None


def related_tables(headers: Sequence[Iterable[str]]) -> list[int]:
    """Return which of the tables are parts of one Darwin Core data set, if it has several kinds of part."""
    kinds = {position: kind for position, header in enumerate(headers) if (kind := kind_of(header))}
    return list(kinds) if len(set(kinds.values())) > 1 else []


def _frame(table: Table) -> pd.DataFrame:
    """Return a table with the headings' keys as labels, so that tables agree however they spell a term."""
    frame = pd.DataFrame(
        table.grid.cells[table.rows], columns=list(map(column_key, table.header)), dtype=object
    )
    return frame.loc[:, ~frame.columns.duplicated()]


def _links(frame: pd.DataFrame, names: Sequence[str]) -> Array:
    """Return [row] the first of these columns that is filled."""
    links = np.full(len(frame), "", object)
    for name in names:
        if name in frame:
            links = np.where(links == "", frame[name].to_numpy(object), links)
    return links


def _with_measurements(table: Table, measurements: Sequence[Table]) -> Table:
    """Add a column for each type, and one for its units if they vary.

    Two values of one type share a cell, which then is no number.
    """
    facts = pd.concat(map(_frame, measurements)).fillna("")
    frame = _frame(table)
    links = OCCURRENCE_LINKS[:1] if (_links(facts, OCCURRENCE_LINKS[:1]) != "").any() else OCCURRENCE_LINKS
    facts = facts.assign(link=_links(facts, links), unit=_links(facts, ("measurementunit",)))
    own = _links(frame, links if links == OCCURRENCE_LINKS[:1] else ("id", "occurrenceid"))
    facts = facts[facts["link"].isin(set(own) - {""})]
    facts, columns = facts.drop_duplicates(["link", "measurementtype", "unit", "measurementvalue"]), {}
    for name, rows in facts.groupby("measurementtype"):
        by_link, units = rows.set_index("link"), rows["unit"].unique()
        values, unit = by_link["measurementvalue"], by_link["unit"]
        if not values.index.is_unique:
            values, unit = values.groupby(level=0).agg(" | ".join), unit.groupby(level=0).first()
        heading = f"{name} ({units[0]})" if len(units) == 1 and units[0] else name
        columns[heading] = values.reindex(own, fill_value="").to_numpy(object)
        if len(units) > 1:
            columns[f"Unit of {name}"] = unit.reindex(own, fill_value="").to_numpy(object)
        check_size(len(table), len(table.header) + len(columns), table.name)
    return table.with_columns(columns)


def _events(tables: Sequence[Table]) -> pd.DataFrame:
    """Return the events, indexed by id.

    An event takes what it leaves blank, such as its date or position, from its parent.
    """
    events = pd.concat(map(_frame, tables), ignore_index=True).fillna("")
    events = events.set_index(_links(events, EVENT_LINKS))
    kept = ~events.duplicated().to_numpy() & (events.index != "")
    twice = np.zeros(len(events), bool)
    twice[kept] = events.index[kept].duplicated()
    for table, rows in zip(tables, np.split(twice, np.cumsum(list(map(len, tables)))), strict=False):
        table.refuse(
            rows, table.require(EVENT_LINKS), "{cell} is the id of two different events. Correct one."
        )
    events = events[kept]
    parent, cells = (
        events.index.get_indexer(_links(events, ("parenteventid",))),
        events.to_numpy(object, copy=True),
    )
    for _ in range(DEEPEST_NESTING):
        inherited = (cells == "") & (parent >= 0)[:, None] & (cells[parent] != "")
        if not inherited.any():
            break
        cells = np.where(inherited, cells[parent], cells)
    return pd.DataFrame(cells, events.index, events.columns, dtype=object)


def _event_columns(events: pd.DataFrame, rows: Array, headings: dict[str, str]) -> dict[str, Array]:
    return {headings[key]: np.append(events[key].to_numpy(object), "")[rows] for key in events}


def _event_rows(table: Table, events: pd.DataFrame) -> Array:
    """Return [row] each occurrence's event; -1 for one that has none but has its own date."""
    frame = _frame(table)
    rows = events.index.get_indexer(_links(frame, EVENT_LINKS))
    if (
        "id" in events and events["id"].is_unique
    ):  # an archive joins on the core's id, which need not be eventID
        by_core = pd.Index(events["id"]).get_indexer(_links(frame, ("coreid", "id")))
        rows = np.where(rows < 0, by_core, rows)
    lost = (rows < 0) & (_links(frame, ("eventdate", "year")) == "")
    if lost.any() and table.find(EVENT_LINKS) is None:
        raise InputError(
            f"{table.name} has no eventID column, by which to find its dates. Export it with one."
        )
    if lost.any():
        table.refuse(
            lost, table.require(EVENT_LINKS), "no event has the id {cell}. Add it, or correct the id."
        )
    return rows


def joined(tables: Sequence[Table], *, empty_events: bool) -> list[Table]:
    """Return the tables, with those of a Darwin Core data set joined.

    With `empty_events`, an event without an occurrence is given a row whose other cells say "absent".
    """
    related = related_tables([table.header for table in tables])
    others = [table for position, table in enumerate(tables) if position not in related]
    sources, parts, facts = (
        [tables[position] for position in related if kind_of(tables[position].header) == kind]
        for kind in (EVENT, OCCURRENCE, MEASUREMENT)
    )
    parts = [_with_measurements(table, facts) if facts else table for table in parts] or facts
    if not sources:
        return [*others, *parts]
    events, headings = (
        _events(sources),
        {column_key(name): name for table in sources for name in table.header},
    )
    found = [_event_rows(table, events) for table in parts]
    parts = [
        table.with_columns(_event_columns(events, rows, headings))
        for table, rows in zip(parts, found, strict=True)
    ]
    parts[0].notes.say(f"Joined {parts[0].name} to the events of {sources[0].name} by their ids.")
    used = {
        "",
        *events.index[np.concatenate(found)[np.concatenate(found) >= 0]],
        *_links(events, ("parenteventid",)),
    }
    for table in sources:
        links = _links(_frame(table), EVENT_LINKS)
        empty = np.array([link not in used for link in links], bool)
        if not empty_events:
            table.tally(empty, "event{s} without an occurrence")
        elif empty.any():
            table.notes.caution(
                f"Events with no result for any taxon were taken as non-detects: {empty.sum():,}, from "
                f"{table.place(int(np.argmax(empty)))}. Remove any that have not been examined yet."
            )
            own = [name for name in parts[0].header if column_key(name) not in events]
            blank = dict.fromkeys(own, np.full(empty.sum(), "absent", object))
            columns = _event_columns(events, events.index.get_indexer(links[empty]), headings)
            parts.append(replace(table, rows=table.rows[empty]).with_columns(blank | columns))
    return [*others, *parts]
