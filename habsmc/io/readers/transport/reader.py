"""Transport files of any form, matched to the sites and checked."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from habsmc.io.readers.currents.velocities import refuse_currents
from habsmc.io.readers.settings import TransportSection
from habsmc.io.readers.transport import oceantracker
from habsmc.io.readers.transport.arrays import dated, from_array, read_matrix_array
from habsmc.io.readers.transport.matrix import Matrix, on_sites, without_placeholders
from habsmc.io.readers.transport.netcdf import read_matrix_netcdf
from habsmc.io.readers.transport.tables import NOT_SHARES, read_matrix_table
from habsmc.io.readers.transport.tracked import with_record
from habsmc.io.tables.names import NameIndex, name_key
from habsmc.io.tables.notes import Notes, counted, listed
from habsmc.io.tables.replacements import replaced
from habsmc.io.tables.reuse import parsed
from habsmc.runtime.errors import InputError
from habsmc.study.intervals import scale_rows
from habsmc.study.limits import MAX_LINKS, check_limit
from habsmc.study.sites import Sites
from habsmc.study.transport import Transport

ROUNDING = 1e-6
MOST_SITES_COMPARED = 50
DATE_IN_NAME = re.compile(r"(?<!\d)((?:19|20)\d\d)[-_.]?(0[1-9]|1[0-2])(?:[-_.]?(\d\d))?(?!\d)")
NORMALISED = {
    "percent": "The shares were divided by 100",
    "rows": "Each source's shares were scaled to sum to 1, so nothing leaves the region",
    "excess": "Sources whose shares summed to more than 1 were scaled to sum to 1",
}


def _read(
    source: Any, options: TransportSection, known: NameIndex, step_days: int, notes: Notes
) -> list[Matrix]:
    if isinstance(source, Mapping):
        matrices = [
            matrix for item in source.values() for matrix in _read(item, options, known, step_days, notes)
        ]
        return dated(matrices, list(source), "The transport")
    if isinstance(source, pd.DataFrame):
        # Row numbers that are also the column names are labels, though the index has no name.
        labelled = set(source.index) == set(source.columns)
        return read_matrix_table(source.rename_axis("site") if labelled else source, options, known, notes)
    if not isinstance(source, Path):
        return from_array(source, "the transport array")
    if source.suffix.lower() in (".npy", ".npz"):
        matrices = read_matrix_array(source)
    elif source.suffix.lower() not in oceantracker.SUFFIXES:
        return with_record(read_matrix_table(source, options, known, notes), source, notes)
    elif oceantracker.is_oceantracker(source):
        matrices = [oceantracker.read_oceantracker(source, options.interval_days or step_days, notes)]
    else:
        refuse_currents(source)
        matrices = read_matrix_netcdf(source, options, known, notes)

    def renamed(labels: Sequence[str] | None) -> Sequence[str] | None:
        return [replaced(label, options) for label in labels] if labels and options.replace else labels

    return [replace(each, rows=renamed(each.rows), columns=renamed(each.columns)) for each in matrices]


def _date_from_name(matrix: Matrix) -> Matrix:
    if matrix.date is not None:
        return matrix
    found = DATE_IN_NAME.search(matrix.name)
    if found is None:
        raise InputError(
            f"{matrix.name}: there are several matrices, and this one has no date. Put one in each "
            "file's name, as in flow-2024-01-31.csv, or list them in transport.dates."
        )
    return dated([matrix], [f"{found[1]}-{found[2]}-{found[3] or '01'}"], matrix.name)[0]


def read_matrices(
    sources: Sequence[Any], options: TransportSection, sites: Sites | None, step_days: int, notes: Notes
) -> list[Matrix]:
    """Return the matrices of files or objects in memory, dated if there are several."""
    known, matrices = NameIndex(sites.names if sites else ()), list[Matrix]()
    for source in sources:
        how = ("matrices", repr(options), known.names, step_days)
        found = parsed(source, how, notes, partial(_read, source, options, known, step_days))
        matrices += [without_placeholders(matrix, known) for matrix in found]
        links = sum(matrix.shares.nnz for matrix in matrices)
        check_limit(links, MAX_LINKS, "The number of transport links", "Drop the smallest shares.")
    if options.dates:
        matrices = dated(matrices, options.dates, "transport.dates")
    if len(matrices) == 1:
        return [replace(matrices[0], date=None)]
    matrices = sorted(map(_date_from_name, matrices), key=lambda matrix: str(matrix.date))
    for earlier, later in zip(matrices, matrices[1:], strict=False):
        if earlier.date == later.date:
            raise InputError(
                f"{earlier.name} and {later.name} are both dated {later.date}. Keep one, or set "
                f"transport.dates."
            )
    return matrices


def site_labels(matrices: Sequence[Matrix]) -> list[str]:
    """Return the sites that the matrices name, for a study without a sites file."""
    for matrix in matrices:
        if matrix.rows is None or matrix.columns is None:
            raise InputError(
                f"{matrix.name} has no labels, so it follows the order of the sites file, and there is none. "
                "Set sites.file, or label the rows and columns."
            )
    labels = {label for matrix in matrices for label in (*(matrix.rows or ()), *(matrix.columns or ()))}
    return list({name_key(label): label for label in sorted(labels, reverse=True)}.values())


def _likely_cause(shares: sparse.csr_array, options: TransportSection) -> str:
    sums, most = shares.sum(axis=1), shares.sum(axis=1).max()
    if shares.sum(axis=0).max() <= 1 + ROUNDING:
        other = "destination" if options.rows == "source" else "source"
        return (
            f"The sums the other way are at most 1, so it is probably transposed: set transport.rows "
            f'= "{other}".'
        )
    if most <= 1.01:
        return (
            'The shares were probably rounded: set transport.normalise = "excess" to scale those '
            "sources down."
        )
    if options.normalise is None and 20 < most <= 100.5 and np.median(sums) > 2:
        return (
            'They are probably per cent: set transport.normalise = "percent". If they are counts, '
            'set it to "rows".'
        )
    return (
        "They are probably counts or flows, not shares. Divide each source's by the number it released, "
        'or set transport.normalise = "rows" to scale every source to 1, or "excess" to scale only those '
        "above it."
    )


def _are_distances(shares: sparse.csr_array) -> bool:
    """Say whether every pair of sites has one value, no site has its own, and no detour is shorter."""
    table = shares[:MOST_SITES_COMPARED][:, :MOST_SITES_COMPARED].toarray()
    both = np.maximum(table, table.T)
    one_way = not (table * table.T).any()
    if len(table) < 3 or table.diagonal().any() or not (one_way or np.allclose(table, table.T, rtol=0.01)):
        return False
    shortest = (both[:, :, None] + both[None]).min(axis=1)
    return np.count_nonzero(both) == both.size - len(both) and bool((both <= 1.05 * shortest).all())


def _checked(matrix: Matrix, options: TransportSection, known: NameIndex, notes: Notes) -> sparse.csr_array:
    shares = on_sites(matrix, known, notes)
    if options.rows == "destination":
        if matrix.oriented:
            notes.caution(
                f"{matrix.name} names its sources and destinations, so transport.rows was not applied."
            )
        else:
            shares = sparse.csr_array(shares.T)
    shares.eliminate_zeros()
    name = matrix.name if matrix.date is None else f"{matrix.name} ({matrix.date})"
    if not shares.nnz or not shares.data.max() < 1e100:
        raise InputError(f"{name}: every share is 0, or some are absurdly large. Export it again.")
    sums = shares.sum(axis=1)
    if sums.max() > 1.01 and _are_distances(shares):
        raise InputError(
            f"{name} looks like distances: they are the same both ways, and none stays. {NOT_SHARES}"
        )
    if options.normalise is not None:
        divisors = {
            "percent": np.full_like(sums, 100),
            "rows": sums + (sums == 0),
            "excess": np.maximum(sums, 1),
        }
        shares = scale_rows(shares, 1 / divisors[options.normalise])
        notes.say(f"{NORMALISED[options.normalise]} (transport.normalise).")
        sums = shares.sum(axis=1)
    if excess := int((sums > 1 + ROUNDING).sum()):
        raise InputError(
            f"{name}: the shares sum to more than 1 in {counted(excess, 'row')}, up to {sums.max():.7g} from "
            f'site "{known.names[int(np.argmax(sums))]}". {_likely_cause(shares, options)}'
        )
    return shares


def make_transport(
    matrices: Sequence[Matrix], options: TransportSection, sites: Sites, notes: Notes
) -> Transport:
    known = NameIndex(sites.names)
    checked = tuple(_checked(matrix, options, known, notes) for matrix in matrices)
    emptied = np.flatnonzero(np.any([np.diff(shares.indptr) == 0 for shares in checked], axis=0))
    if len(emptied) and not all(matrix.is_tracked for matrix in matrices):
        notes.caution(
            f"The transport has no share from {listed(sites.names[site] for site in emptied)}, not even "
            "one that stays, so all their water leaves the region in each step. Add their rows if that "
            "is wrong."
        )
    if len(sites) > 1 and not any(shares.diagonal().any() for shares in checked):
        notes.caution(
            "The transport's diagonal is all 0, so no water stays at its site. Add it if that is wrong."
        )
    intervals = {matrix.interval_days or options.interval_days for matrix in matrices}
    if len(intervals) > 1:
        raise InputError("The transport files cover different intervals. Use runs with the same age bins.")
    dates = np.array([matrix.date for matrix in matrices], "datetime64[D]") if len(matrices) > 1 else None
    return Transport(checked, dates, intervals.pop())
