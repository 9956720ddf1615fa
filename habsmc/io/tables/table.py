"""A grid with its header found, and its titles, units and totals set aside."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from habsmc.io.tables.grid import Grid, Source, is_figures
from habsmc.io.tables.header import header_row, headings, is_units, without_remarks
from habsmc.io.tables.names import (
    NameIndex,
    clean_name,
    column_key,
    column_stem,
    matches,
    nearest,
    suggestion,
)
from habsmc.io.tables.notes import Notes, listed, quoted
from habsmc.io.tables.options import TableOptions
from habsmc.io.tables.replacements import to_paste, with_replacements
from habsmc.io.tables.sources import read_grids
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

# Columns that several kinds of table have, as keys, the most telling first.
SITE = (
    *("site", "siteid", "sitecode", "sitename", "siteno", "sitenumber", "samplingsite", "samplesite"),
    *("station", "stationid", "stationcode", "stationname", "stationno", "stationnumber", "stn"),
    *("locationcode", "locationid", "locationname", "location", "monitoringlocationidentifier"),
    "locationidentifier",
)
DATE = (
    *("date", "sampledate", "samplingdate", "datesampled", "collectiondate", "datecollected", "eventdate"),
    *("activitystartdate", "sampledatetime", "datetime", "timestamp", "sampled", "collected", "time"),
)
LON = (
    *("lon", "longitude", "long", "lng", "decimallongitude", "londd", "longitudedd", "longdd", "ddlon"),
    *("ddlong", "declon", "declong", "londec", "longdec"),
    *("longitudemeasure", "locationlongitude", "activitylocationlongitudemeasure"),
)
LAT = (
    *("lat", "latitude", "decimallatitude", "latdd", "latitudedd", "ddlat", "declat", "latdec"),
    *("latitudemeasure", "locationlatitude", "activitylocationlatitudemeasure"),
)
X, Y = ("x", "easting", "xm"), ("y", "northing", "ym")

MOST_SUGGESTIONS = 100


@dataclass(frozen=True, eq=False)
class Table:
    """`grid` holds every data row; `rows` are those still in use. A row argument counts within `rows`."""

    grid: Grid
    header: tuple[str, ...]
    units: tuple[str, ...]
    rows: Array
    options: TableOptions
    notes: Notes

    @property
    def name(self) -> str:
        return self.grid.name

    def __len__(self) -> int:
        return len(self.rows)

    def cells(self, column: int) -> Array:
        return self.grid.cells[self.rows, column]

    def distinct(self, column: int) -> tuple[Array, Array]:
        """Return a code for each row, and the text of each code."""
        return pd.factorize(self.cells(column))

    def place(self, row: int) -> str:
        return self.grid.place(self.rows[row])

    def refuse(self, bad: Array, column: int, message: str, ending: str = "") -> None:
        """Stop at the first bad row, if any. `{cell}` in the message stands for its text."""
        if bad.any():
            row, others = int(np.argmax(bad)), int(bad.sum()) - 1
            message = message.replace("{cell}", quoted(self.cells(column)[row]))
            more = f" Rows with a fault of this kind: {others + 1:,}." if others else ""
            raise InputError(
                f"{self.place(row)}, column {quoted(self.header[column])}: {message}{more}{ending}"
            )

    def tally(self, unwanted: Array, what: str) -> None:
        """Count rows in a warning of what was left out."""
        if unwanted.any():
            self.notes.leave_out(int(unwanted.sum()), what, self.place(int(np.argmax(unwanted))))

    def without(self, unwanted: Array, what: str) -> "Table":
        self.tally(unwanted, what)
        return replace(self, rows=self.rows[~unwanted])

    def with_columns(self, columns: Mapping[str, Array]) -> "Table":
        """Return the rows in use, with more columns. One that is there already is filled in where blank."""
        cells, keys, new = self.grid.cells[self.rows], list(map(column_key, self.header)), {}
        for name, values in columns.items():
            if column_key(name) in keys and not name.startswith("{"):
                own = cells[:, keys.index(column_key(name))]
                own[own == ""] = values[own == ""]
            else:
                new[name] = values
        grid = replace(self.grid.rows(self.rows), cells=np.column_stack([cells, *new.values()]))
        header, units = (*self.header, *new), (*self.units, *[""] * len(new))
        return replace(self, grid=grid, header=header, units=units, rows=np.arange(len(cells)))

    def named(self, pattern: str) -> list[int]:
        """Return the columns with this name: as spelt, else loosely, else without their units."""
        if exact := [column for column, name in enumerate(self.header) if name == pattern]:
            return exact
        if "*" in pattern or "?" in pattern:
            return [column for column, name in enumerate(self.header) if name and matches(name, pattern)]
        wanted = column_key(pattern)
        loose = [column for column, name in enumerate(self.header) if column_key(name) == wanted]
        return loose or [column for column, name in enumerate(self.header) if column_stem(name) == wanted]

    def all_named(self, patterns: Iterable[str], key: str) -> list[int]:
        """Return the columns that the study's `key` names."""
        found = []
        for pattern in patterns:
            if not (columns := self.named(pattern)):
                raise InputError(
                    f"{self.name} has no column {quoted(pattern)}. {suggestion(pattern, self.header)}"
                    f"Correct {self.options.key(key)}. Its columns are {listed(self.header, 40)}."
                )
            found += columns
        return sorted(set(found))

    def find(self, usual: Sequence[str], key: str = "", given: str | None = None) -> int | None:
        """Return the column that `key` has `given`, or else the first with one of the usual names."""
        candidates = [self.all_named([given], key)] if given else map(self.named, usual)
        columns = next(filter(None, candidates), [])
        if len(columns) > 1:
            names = listed(self.header[column] for column in columns)
            remedy = "Rename all but one."
            if key and len({self.header[column] for column in columns}) > 1:
                remedy = self.options.remedy(key, "to the full name of one", remedy)
            raise InputError(f"{self.name}: the columns {names} could each be the one meant. {remedy}")
        return columns[0] if columns else None

    def first_filled(self, usual: Sequence[str], key: str = "") -> int | None:
        """Find a column as `find` does, but pass over empty ones, of which a standard export has many."""
        filled = (
            name for name in usual if any((self.grid.cells[:, c] != "").any() for c in self.named(name))
        )
        name = next(filled, None)
        return self.find(usual if name is None else (name,), key)

    def lacks(self, what: str, key: str = "") -> InputError:
        remedy = f"Name one of them {quoted(what)}."
        remedy = self.options.remedy(key, "to the right one", remedy) if key else remedy
        return InputError(f"{self.name} has no {what} column among {listed(self.header, 40)}. {remedy}")

    def require(self, usual: Sequence[str], key: str = "", given: str | None = None) -> int:
        column = self.find(usual, key, given)
        if column is None:
            raise self.lacks(usual[0], key)
        return column

    def names(self, column: int) -> Array:
        codes, texts = self.distinct(column)
        return np.array([clean_name(text) for text in texts], object)[codes]

    def sites(
        self, column: int, index: NameIndex, remedy: str = "Correct it, or add it to the sites."
    ) -> Array:
        """Return [row] the site that each row names. Unknown names are refused, all in one message."""
        codes, texts = self.distinct(column)
        found = np.array([index.find(text) for text in texts], np.int64)
        if unknown := list(texts[found < 0]):
            row = int(np.argmax(found[codes] < 0))
            message = f"{self.place(row)}, column {quoted(self.header[column])}: {index.unknown(unknown[0])}"
            if len(unknown) > 1:
                message += f"Nor are these: {listed(unknown[1:], MOST_SUGGESTIONS)}. "
            message += remedy
            likely = {
                text: site for text in unknown[:MOST_SUGGESTIONS] if (site := nearest(text, index.names))
            }
            if likely and self.options.section:
                scope = self.header[column] if any(map(is_figures, likely)) else ""
                message += (
                    " For other spellings of a site, check each line here and paste it at the end of the "
                    f"study file:\n{to_paste(self.options, likely, scope)}"
                )
            raise InputError(message)
        return found[codes]


def make_table(grid: Grid, top: int, options: TableOptions, notes: Notes) -> Table:
    """Return the table whose header is row `top` of the grid."""
    notes.leave_out(top, "row{s} above the header", grid.place(0))
    header = headings(grid, top)
    names, width = grid.cells[top], int(grid.widths[top])
    body = without_remarks(grid.rows(slice(top + 1, None)), notes)
    if len(body.cells) and len(names) == width + 1 and (body.widths > width).all() and body.separator == " ":
        names, width = np.roll(names, 1), width + 1  # R writes no name over its row labels
        header = (header[-1], *header[:-1])
    spilt = (body.cells[:, width:] != "").any(axis=1)
    if spilt.any():
        raise InputError(
            f"{body.place(int(np.argmax(spilt)))} has more cells than the header, which has {width}. "
            f'Put quotes round any cell that holds a "{grid.separator}", or name every column.'
        )
    units = [""] * len(names)
    if len(body.cells) > 1 and is_units(body.cells):
        notes.leave_out(1, "row{s} of units", body.place(0))
        units, body = list(body.cells[0]), body.rows(slice(1, None))
    repeat = body.cells[:, -1] == names[-1]
    repeat[repeat] = (body.cells[repeat] == names).all(axis=1)
    body = with_replacements(body, header, options, notes)
    table = Table(body, header, tuple(units), np.arange(len(repeat)), options, notes)
    return table.without(repeat, "repeat{s} of the header")


def several_sheets(grids: Sequence[Grid], options: TableOptions) -> InputError:
    how = 'to the one to read (for a table of dated rows, a pattern such as "*" reads several)'
    remedy = options.remedy("sheet", how, "Save the one to read as CSV.")
    kind = "sheets" if len({grid.stem for grid in grids}) == 1 else "files"
    return InputError(f"Several {kind} could be meant: {'; '.join(grid.name for grid in grids)}. {remedy}")


def _best_sheet(grids: Sequence[Grid], known: Sequence[int], options: TableOptions, notes: Notes) -> int:
    """Return the one whose header has the most known names.

    In an archive, it must be the only likely file.
    """
    are_sheets = len({grid.stem for grid in grids}) == 1
    least = max(known) if are_sheets else min(max(known), 2)
    chosen = [sheet for sheet in range(len(grids)) if known[sheet] >= least]
    if len(chosen) > 1:
        raise several_sheets([grids[sheet] for sheet in chosen], options)
    others = "workbook's other sheets" if are_sheets else "archive's other files"
    remedy = options.remedy("sheet", "to choose", "")
    notes.guess(
        options.key("sheet"), f"Read {grids[chosen[0]].name}, and none of the {others}. {remedy}".strip()
    )
    return chosen[0]


def read_tables(
    source: Source,
    expected: Iterable[str | None],
    options: TableOptions,
    notes: Notes,
    related: Callable[[list[Array]], list[int]] = lambda headers: [],
) -> list[Table]:
    """Return one table, or one for each sheet that `options.sheet` matches. `expected` helps to find headers.

    Given the sheets' headers, `related` picks any that make sense only together, and those are all read.
    """
    grids, names = read_grids(source, options, notes), [name for name in expected if name]
    if isinstance(source, pd.DataFrame):
        return [make_table(grids[0], 0, options, notes)]
    headers = [header_row(grid, names) for grid in grids]
    chosen = list(range(len(grids)))
    if len(grids) > 1 and options.sheet is None:
        chosen = related([grid.cells[top] for grid, (top, _) in zip(grids, headers, strict=True)])
        # A sheet with nothing below its header is a blank form, however plain its headings.
        merit = [
            known if any(map(is_figures, grid.cells[top + 1 : top + 200].flat)) else -1
            for grid, (top, known) in zip(grids, headers, strict=True)
        ]
        chosen = chosen or [_best_sheet(grids, merit, options, notes)]
    return [make_table(grids[sheet], headers[sheet][0], options, notes) for sheet in chosen]


def read_table(source: Source, expected: Iterable[str | None], options: TableOptions, notes: Notes) -> Table:
    tables = read_tables(source, expected, options, notes)
    if len(tables) > 1:
        raise several_sheets([table.grid for table in tables], options)
    return tables[0]
