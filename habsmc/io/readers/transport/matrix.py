"""A transport matrix as a file gives it, before it is matched to the sites."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from habsmc.io.tables.names import NameIndex, clean_name, column_key, name_key
from habsmc.io.tables.notes import Notes, counted
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

PLACEHOLDER = re.compile(r"(v|x|var|col|column|unnamed:)?[ _]?(\d+)")


@dataclass(frozen=True, eq=False)
class Matrix:
    """Shares [row, column], with the labels of each axis if it has any.

    `is_edge_list` marks labels that came from a list of links, which can leave sites out. `oriented` marks
    a file that itself says which end is the source. `is_tracked` marks one that `habsmc transport` made, in
    which no row can have been forgotten.
    """

    name: str
    shares: sparse.coo_array
    rows: Sequence[str] | None = None
    columns: Sequence[str] | None = None
    date: np.datetime64 | None = None
    interval_days: float | None = None
    is_edge_list: bool = False
    oriented: bool = False
    is_tracked: bool = False


def _placeholder_prefix(labels: Sequence[str] | None) -> str | None:
    """Return what comes before the numbers if the labels just count, as in V1, V2, ...; else None."""
    found = [match for label in labels or () if (match := PLACEHOLDER.fullmatch(name_key(label)))]
    numbers = [int(match[2]) for match in found]
    if labels and len(found) == len(labels) and numbers[0] <= 1 and (np.diff(numbers) == 1).all():
        return found[0][1] or ""
    return None


def _mangled(rows: Sequence[str], columns: Sequence[str]) -> bool:
    """Return whether the columns are the rows as R spells them: `Opua.Bay`, or `X7` for `7`."""
    keys = zip(map(column_key, rows), map(column_key, columns), strict=True)
    return all(column in (row, "x" + row) for row, column in keys)


def without_placeholders(matrix: Matrix, known: NameIndex) -> Matrix:
    """Drop labels that only count the rows or columns. An axis without labels follows the other."""
    if matrix.is_edge_list:
        return matrix
    axes = [matrix.rows, matrix.columns]
    prefixes = [_placeholder_prefix(labels) for labels in axes]
    # Plain numbers name sites if any site has one for a name, or if nothing else names the sites. Beside
    # V1..Vn, though, they are R's row numbers.
    invented = [
        prefix is not None
        and not any(label in known for label in labels or ())
        and bool(prefix or known.names)
        for labels, prefix in zip(axes, prefixes, strict=True)
    ]
    if prefixes[0] == "" and prefixes[1] not in (None, "", "x") and invented[1]:
        invented[0] = True
    rows, columns = (None if drop else labels for labels, drop in zip(axes, invented, strict=True))
    if matrix.shares.shape[0] == matrix.shares.shape[1]:
        if rows and columns and _mangled(rows, columns) and not all(label in known for label in columns):
            columns = rows
        rows, columns = rows or columns, columns or rows
    return replace(matrix, rows=rows, columns=columns)


def _as_positions(matrix: Matrix, known: NameIndex, notes: Notes) -> NameIndex:
    """Return the index for an edge list that numbers the sites in place of naming them."""
    labels, count = {*(matrix.rows or ()), *(matrix.columns or ())}, len(known.names)
    if any(label in known or not name_key(label).isdecimal() for label in labels):
        return known
    numbers = {int(name_key(label)) for label in labels}
    if max(numbers) > count or (0 in numbers) == (count in numbers):
        raise InputError(
            f"{matrix.name} numbers its sites from {min(numbers)} to {max(numbers)}, which match neither the "
            f"names of the {count:,} sites nor, for certain, their order. Set sites.id to the column of "
            f"numbers."
        )
    first = 0 if 0 in numbers else 1
    notes.caution(
        f"{matrix.name} numbers its sites; they were taken in the order of the sites file, from {first}."
    )
    return NameIndex([str(first + site) for site in range(count)])


def _positions(matrix: Matrix, labels: Sequence[str], known: NameIndex, axis: str) -> Array:
    positions = np.array([known.find(label) for label in labels], np.int64)
    if (positions < 0).any():
        raise InputError(
            f"{matrix.name}, among the {axis}: {known.unknown(labels[int(np.argmax(positions < 0))])}"
            f"{counted(int((positions < 0).sum()), 'label')} of {len(labels):,} matched none. Correct the "
            "label, add the site to the sites file, or set sites.id to the column that has these names."
        )
    sites, counts = np.unique(positions, return_counts=True)
    if (counts > 1).any():
        twice = clean_name(known.names[sites[np.argmax(counts)]])
        raise InputError(f'{matrix.name}: "{twice}" is among the {axis} twice. Keep one.')
    return positions


def on_sites(matrix: Matrix, known: NameIndex, notes: Notes) -> sparse.csr_array:
    """Return the shares [site, site], with the axes still as in the file."""
    count, shares = len(known.names), matrix.shares
    if matrix.rows is None or matrix.columns is None:
        if shares.shape != (count, count):
            raise InputError(
                f"{matrix.name} is {shares.shape[0]:,} by {shares.shape[1]:,}, but has to be {count:,} "
                f"by {count:,}: a row and a column for each site. Correct it, or label its rows and columns."
            )
        notes.say(f"{matrix.name} has no labels, so it follows the order of the sites file.")
        return sparse.csr_array(shares)
    index = _as_positions(matrix, known, notes) if matrix.is_edge_list else known
    words = ("sources", "destinations") if matrix.is_edge_list or matrix.oriented else ("rows", "columns")
    rows, columns = (
        _positions(matrix, matrix.rows, index, words[0]),
        _positions(matrix, matrix.columns, index, words[1]),
    )
    if not matrix.is_edge_list and shares.shape != (count, count):
        notes.caution(
            f"{matrix.name} has {len(rows):,} {words[0]} and {len(columns):,} {words[1]} for {count:,} "
            "sites. The links that it lacks were taken as 0."
        )
    return sparse.csr_array((shares.data, (rows[shares.row], columns[shares.col])), (count, count))
