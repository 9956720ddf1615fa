"""Transport from tables: edge lists and matrices, with or without labels."""

import numpy as np
import pandas as pd
from scipy import sparse

from habsmc.io.readers.settings import TransportSection
from habsmc.io.readers.transport.layout import is_edge_list, is_word, margins, trimmed
from habsmc.io.readers.transport.matrix import Matrix
from habsmc.io.tables.dates import read_dates
from habsmc.io.tables.grid import Grid, Source, is_figures
from habsmc.io.tables.header import header_row
from habsmc.io.tables.names import NameIndex, clean_name, column_stem, column_words
from habsmc.io.tables.notes import Notes, quoted
from habsmc.io.tables.numbers import read_numbers, small_number
from habsmc.io.tables.replacements import with_replacements
from habsmc.io.tables.sources import read_grids
from habsmc.io.tables.table import (
    DATE,
    Table,
    make_table,
    several_sheets,
)
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

SOURCE = ("source", "from", "origin", "src", "sourcesite", "sourceid", "fromsite", "fromid", "release", "id1")
DESTINATION = (
    "destination",
    "to",
    "target",
    "sink",
    "dest",
    "dst",
    "destinationsite",
    "destinationid",
    "tosite",
    "toid",
    "id2",
)
SHARE = (
    "share",
    "probability",
    "prob",
    "p",
    "fraction",
    "proportion",
    "weight",
    "connectivity",
    "flow",
    "value",
    "percent",
    "count",
)
DISTANCE = {"distance", "dist", "km", "metres", "meters", "miles", "length"}
NOT_SHARES = (
    "Transport is the share of a site's water that reaches each site, itself included. Give that, or remove "
    "transport.file and give the sites' positions, so that near sites are connected."
)


def _shares(table: Table, column: int, options: TransportSection) -> Array:
    """Return the shares [row], with NaN for an empty cell.

    Only counts, which need `normalise = "rows"`, reach the thousands.
    """
    cells = table.cells(column)
    if options.normalise == "rows":
        values = read_numbers(table, column, blanks=True)
    else:
        try:
            values = cells.astype(float)  # far quicker, for the usual case
        except ValueError:
            codes, texts = table.distinct(column)
            values = np.array(
                [small_number(text.removesuffix("%")) / (100 if "%" in text else 1) for text in texts]
            )[codes]
    table.refuse(~np.isfinite(values) & (cells != ""), column, "{cell} is not a number. Write 0 for no link.")
    table.refuse(values < 0, column, "{cell} is negative, which no share can be. Correct it.")
    return values


def _labels(table: Table, column: int) -> tuple[Array, list[str]]:
    """Return a code for each row, the same for all spellings of a site, and a label for each code."""
    table.refuse(table.cells(column) == "", column, "the site is blank. Fill it in.")
    codes, texts = table.distinct(column)
    return codes, [clean_name(text) for text in texts]


def _edge_list(
    table: Table, columns: list[int], options: TransportSection, known: NameIndex, oriented: bool
) -> list[Matrix]:
    if not len(table):
        raise InputError(f"{table.name} lists no links. Add some, or remove transport.file.")
    ends, labels = [], []
    for column in columns[:2]:
        codes, texts = _labels(table, column)
        merged, names = pd.factorize(
            np.array([known.names[known.find(t)] if t in known else t for t in texts], object)
        )
        ends.append(merged[codes])
        labels.append(list(names))
    shares = _shares(table, columns[2], options)
    table.refuse(np.isnan(shares), columns[2], "the share is blank. Write 0 for no link.")
    dated = table.find(DATE)
    dates = np.zeros(len(table), "datetime64[D]") if dated is None else read_dates(table, dated)
    again = pd.DataFrame({"source": ends[0], "destination": ends[1], "date": dates}).duplicated().to_numpy()
    table.refuse(again, columns[0], 'this link from {cell} is there twice. Keep one, or add a "date" column.')
    shape, matrices = (len(labels[0]), len(labels[1])), []
    for rows in pd.Series(dates).groupby(dates).indices.values():
        links = sparse.coo_array((shares[rows], (ends[0][rows], ends[1][rows])), shape)
        date = None if dated is None else dates[rows[0]]
        matrices.append(
            Matrix(table.name, links, labels[0], labels[1], date, is_edge_list=True, oriented=oriented)
        )
    return matrices


def _named_edge_list(
    grid: Grid, options: TransportSection, known: NameIndex, notes: Notes
) -> list[Matrix] | None:
    top, _ = header_row(grid, (*SOURCE, *DESTINATION, *SHARE))
    stems = {column_stem(cell) for cell in grid.cells[top] if cell not in known}
    if stems.isdisjoint(SOURCE) or stems.isdisjoint(DESTINATION):
        return None
    table = make_table(grid, top, options, notes)
    ends = [table.require(SOURCE), table.require(DESTINATION)]
    rest = [column for column in range(len(table.header)) if column not in (*ends, table.find(DATE))]
    share = rest[0] if len(rest) == 1 else table.require(SHARE)
    if DISTANCE.intersection(column_words(table.header[share])):
        raise InputError(f"{table.name}: {quoted(table.header[share])} holds distances. {NOT_SHARES}")
    return _edge_list(table, [*ends, share], options, known, oriented=True)


def _plain_edge_list(grid: Grid, options: TransportSection, known: NameIndex, notes: Notes) -> list[Matrix]:
    has_header = is_word(grid.cells[0, 2])
    body = grid.rows(slice(int(has_header), None))
    first, second = ("source", "destination") if options.rows == "source" else ("destination", "source")
    tell = notes.caution if has_header else notes.say  # a header that is not understood may say otherwise
    tell(f"{grid.name} was read as a list of {first}, {second} and share (transport.rows).")
    table = Table(body, (first, second, "share"), ("",) * 3, np.arange(len(body.cells)), options, notes)
    return _edge_list(table, [0, 1, 2], options, known, oriented=False)


def _sparse_shares(table: Table, columns: range, options: TransportSection) -> sparse.coo_array:
    """Return a table's shares as a sparse matrix.

    A pivot table leaves its zeros empty; where zeros are written, an empty cell is a slip.
    """
    blocks, blank_columns, has_zeros = [], [], False
    for column in columns:
        shares = _shares(table, column, options)
        if np.isnan(shares).any():
            blank_columns.append(column)
        has_zeros |= bool((shares == 0).any())
        blocks.append(sparse.csc_array(np.nan_to_num(shares)[:, None]))
    if blank_columns:
        slips = (table.cells(blank_columns[0]) == "") & has_zeros
        table.refuse(slips, blank_columns[0], "the share is blank. Write 0 for no link.")
        table.notes.caution(f"{table.name}: empty cells were read as 0.")
    return sparse.coo_array(sparse.hstack(blocks))


def _matrix(grid: Grid, options: TransportSection, known: NameIndex, notes: Notes) -> Matrix:
    has_header, has_labels = margins(grid.cells, known)
    body, width = grid.rows(slice(int(has_header), None)), grid.cells.shape[1]
    if not len(body.cells) or width == has_labels:
        raise InputError(f"{grid.name} has no shares. Give a matrix, or source, destination and share.")
    if (short := body.widths < width).any():
        row = int(np.argmax(short))
        raise InputError(
            f"{body.place(row)} has {body.widths[row]} cells, but others have {width}. Make them agree."
        )
    header = tuple(map(clean_name, grid.cells[0] if has_header else map(str, range(1, width + 1))))
    if has_labels and column_stem(header[0]) in DESTINATION and "rows" not in options.model_fields_set:
        raise InputError(
            f"{grid.name}: the row labels are headed {quoted(header[0])}. Set transport.rows to "
            '"destination" if the rows are where water goes to, or to "source" if not.'
        )
    table = Table(body, header, ("",) * width, np.arange(len(body.cells)), options, notes)
    shares = _sparse_shares(table, range(int(has_labels), width), options)
    rows = list(table.names(0)) if has_labels else None
    return Matrix(grid.name, shares, rows, header[int(has_labels) :] if has_header else None)


def _sheet_of_shares(grids: list[Grid], options: TransportSection, notes: Notes) -> Grid:
    """Return the sheet that holds the shares.

    Sheets of words, with at most one figure such as a date, are passed over.
    """
    if len(grids) == 1:
        return grids[0]
    found = [grid for grid in grids if sum(map(is_figures, grid.cells.ravel())) > 1]
    if len(found) != 1:
        raise several_sheets(found or grids, options)
    notes.say(f"{found[0].name} was read, since the others hold only words (transport.sheet).")
    return found[0]


def read_matrix_table(
    source: Source, options: TransportSection, known: NameIndex, notes: Notes
) -> list[Matrix]:
    """Return one matrix, or one for each date of an edge list.

    `known` holds the sites, if a file lists them.
    """
    grid = _sheet_of_shares(read_grids(source, options, notes), options, notes)
    if (matrices := _named_edge_list(grid, options, known, notes)) is not None:
        return matrices
    numbered = [str(column + 1) for column in range(grid.cells.shape[1])]
    grid = trimmed(with_replacements(grid, numbered, options, notes), notes)
    if is_edge_list(grid.cells, known):
        return _plain_edge_list(grid, options, known, notes)
    return [_matrix(grid, options, known, notes)]
