"""The folder that `habsmc transport` writes, and adds to each week."""

import gzip
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from habsmc.io.atomic import replacing
from habsmc.io.readers.transport.tracked import MATRICES, RECORD, TrackingRecord, read_record
from habsmc.io.tables.csv_output import csv_bytes, read_csv
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

SITES, CELLS = "sites.geojson", "cells.wkb"
SHARE_DIGITS = 8


class TransportFolder(NamedTuple):
    """A `record`, the `shapes` [cell] on its plane, and its [source, destination] `matrices` by date."""

    record: TrackingRecord
    shapes: Array
    matrices: dict[str, sparse.csr_array]


def rounded(matrix: sparse.csr_array) -> sparse.csr_array:
    """Return the shares as the file keeps them."""
    matrix = sparse.csr_array(matrix).sorted_indices()
    matrix.data = matrix.data.round(SHARE_DIGITS)
    matrix.eliminate_zeros()
    return matrix


def links_table(matrices: Mapping[str, sparse.csr_array], names: Sequence[str]) -> pd.DataFrame:
    """Return `transport.csv.gz`: a row for each date and link."""
    dates, each = sorted(matrices), [matrices[date].tocoo() for date in sorted(matrices)]
    columns = {
        "date": pd.Categorical.from_codes(np.repeat(range(len(dates)), [own.nnz for own in each]), dates),
        "source": pd.Categorical.from_codes(np.concatenate([own.row for own in each]), names),
        "destination": pd.Categorical.from_codes(np.concatenate([own.col for own in each]), names),
        "share": np.concatenate([own.data for own in each]),
    }
    return pd.DataFrame(columns)


def load_folder(folder: Path) -> TransportFolder | None:
    """Return what a folder holds, or None if it is new. Raises `InputError` if it is damaged or another's."""
    if (record := read_record(folder)) is None:
        if (folder / CELLS).exists() or not any((folder / name).exists() for name in (SITES, MATRICES)):
            return None  # with its cells, it is a first run that was cut short
        raise InputError(
            f"{folder} already has a {SITES} or {MATRICES} that this command did not make. Give another "
            f"--out."
        )
    try:
        shapes = shapely.get_parts(shapely.from_wkb((folder / CELLS).read_bytes()))
        table, names, matrices = read_csv(folder / MATRICES), pd.Index(record.names), {}
        for date, links in table.groupby("date"):
            ends = names.get_indexer(links["source"]), names.get_indexer(links["destination"])
            matrices[str(date)] = sparse.csr_array((links["share"].to_numpy(float), ends), (len(shapes),) * 2)
        kept = {date: matrices[date] for date in (*record.days, *record.means[:1])}
    except (OSError, EOFError, ValueError, KeyError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"{folder} is not as habsmc wrote it ({error}). Restore it, or make the transport again in a new "
            f"folder."
        ) from error
    return TransportFolder(record, shapes, kept)


def save_folder(saved: TransportFolder, layer: Mapping[str, object], folder: Path) -> None:
    """Write the files, the record last: a run that is cut short is then done again.

    `layer` is the GeoJSON.
    """
    contents = {
        CELLS: shapely.to_wkb(shapely.geometrycollections(saved.shapes)),
        SITES: json.dumps(layer, allow_nan=False).encode(),
        MATRICES: gzip.compress(csv_bytes(links_table(saved.matrices, saved.record.names)), 4, mtime=0),
        RECORD: saved.record.model_dump_json(indent=1).encode(),
    }
    for name, content in contents.items():
        with replacing(folder / name) as temporary:
            temporary.write_bytes(content)
