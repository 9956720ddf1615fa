"""Transport from arrays: in memory, or in `.npy` and `.npz` files. Nothing is ever unpickled."""

import io
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from habsmc.io.readers.settings import as_date
from habsmc.io.readers.transport.matrix import Matrix
from habsmc.io.tables.grid import cell_text
from habsmc.io.tables.names import clean_name
from habsmc.io.tables.notes import listed
from habsmc.io.tables.text import read_bytes
from habsmc.runtime.errors import InputError
from habsmc.study.limits import MAX_FILE_BYTES, check_limit


def from_array(array: Any, name: str) -> list[Matrix]:
    """Return one matrix from [row, column], dense or sparse, or several from [date, row, column]."""
    try:
        array = array if sparse.issparse(array) else np.asarray(array)
    except ValueError as error:
        raise InputError(f"{name} has rows of different lengths. Give a matrix of shares.") from error
    if array.ndim not in (2, 3) or array.dtype.kind not in "fiub" or 0 in array.shape:
        raise InputError(f"{name} holds {array.dtype} in the shape {array.shape}. Give a matrix of shares.")
    matrices = []
    for layer in array if array.ndim == 3 else [array]:
        shares = sparse.coo_array(layer.astype(np.float64))
        if (bad := ~np.isfinite(shares.data) | (shares.data < 0)).any():
            link = int(np.argmax(bad))
            raise InputError(
                f"{name}, at [{shares.row[link]}, {shares.col[link]}]: {shares.data[link]:g} is not a share. "
                "Give a number from 0 to 1."
            )
        matrices.append(Matrix(name, shares))
    return matrices


def dated(matrices: list[Matrix], dates: Any, place: str) -> list[Matrix]:
    """Give each matrix its date. `place` says where the dates come from."""
    if len(dates) != len(matrices):
        raise InputError(
            f"{place} has {len(dates):,} dates for {len(matrices):,} matrices. Give one for each."
        )
    try:
        days = [np.datetime64(as_date(date), "D") for date in dates]
    except ValueError as error:
        raise InputError(f"{place}: each of {listed(dates)} {error}.") from error
    return [replace(matrix, date=day) for matrix, day in zip(matrices, days, strict=True)]


def label_texts(array: Any) -> list[str]:
    items = array.ravel().astype("datetime64[D]" if array.dtype.kind == "M" else array.dtype).tolist()
    return [
        clean_name(item.decode(errors="replace") if isinstance(item, bytes) else cell_text(item))
        for item in items
    ]


def _archive(arrays: dict[str, Any], name: str) -> list[Matrix]:
    sites, dates = arrays.pop("sites", None), arrays.pop("dates", None)
    found = {key: array for key, array in arrays.items() if array.ndim >= 2}
    if len(found) > 1 and dates is None:
        matrices = [matrix for array in found.values() for matrix in from_array(array, name)]
        matrices = dated(
            matrices, list(found), f"{name} has several matrices, so their names are read as dates"
        )
    elif len(found) == 1:
        matrices = from_array(next(iter(found.values())), name)
        matrices = matrices if dates is None else dated(matrices, label_texts(dates), name)
    else:
        raise InputError(
            f"{name} holds {listed(arrays) or 'nothing'}. Save one matrix, with `sites` and `dates` if any."
        )
    if sites is None:
        return matrices
    if any(matrix.shares.shape != (sites.size, sites.size) for matrix in matrices):
        raise InputError(
            f"{name} has {sites.size:,} sites but a matrix of shape {matrices[0].shares.shape}. Make "
            f"them agree."
        )
    return [replace(matrix, rows=label_texts(sites), columns=label_texts(sites)) for matrix in matrices]


def read_matrix_array(path: Path) -> list[Matrix]:
    content = io.BytesIO(read_bytes(path))
    try:
        loaded = np.load(content, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return from_array(loaded, path.name)
        size = sum(member.file_size for member in loaded.zip.infolist())
        check_limit(
            size, 4 * MAX_FILE_BYTES, f"{path.name}, the unpacked size in bytes", "Save sparse matrices."
        )
        if "format" in loaded and "data" in loaded:
            content.seek(0)
            return from_array(sparse.load_npz(content), path.name)
        return _archive(dict(loaded), path.name)
    except InputError:
        raise
    except (ValueError, OSError, EOFError, KeyError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path.name} is damaged, or holds Python objects, which are never loaded. Save plain "
            "arrays with numpy.save, numpy.savez or scipy.sparse.save_npz."
        ) from error
