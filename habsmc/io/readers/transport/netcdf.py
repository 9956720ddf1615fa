"""Transport from NetCDF: a variable of sources by destinations, and perhaps by time."""

import datetime
import io
import warnings
from calendar import monthrange
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from habsmc.io.readers.settings import TransportSection
from habsmc.io.readers.transport.arrays import dated, from_array, label_texts
from habsmc.io.readers.transport.matrix import Matrix
from habsmc.io.readers.transport.tables import DESTINATION, SHARE, SOURCE
from habsmc.io.tables.date_spellings import FIRST_YEAR
from habsmc.io.tables.names import NameIndex, column_key, column_words, matches
from habsmc.io.tables.notes import Notes, counted, listed, quoted
from habsmc.io.tables.text import read_bytes
from habsmc.runtime.errors import InputError
from habsmc.study.limits import MAX_CELLS, check_limit

CLASSIC_MARK = b"CDF"
TIME = {"time", "date", "dates", "day", "week", "month", "year", "season"}
STARTS, ENDS = {*SOURCE, "sources", "start"}, {*DESTINATION, "destinations", "sinks", "end", "settlement"}
# What NetCDF leaves where nothing was written is about 1e37.
UNWRITTEN = 1e36
EXPORT = "Save a variable of sources by destinations, or export the matrix as CSV or .npy."


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py
    import xarray

    content = read_bytes(path)
    engine = "scipy" if content.startswith(CLASSIC_MARK) else "h5netcdf"
    extra: dict[str, Any] = {"phony_dims": "sort"} if engine == "h5netcdf" else {}
    try:
        if engine == "h5netcdf":  # which prints a traceback of its own if the file fails this early
            with h5py.File(io.BytesIO(content), "r") as plain:
                list(plain.attrs)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # such as for a matrix whose two dimensions are one
            with xarray.open_dataset(io.BytesIO(content), engine=engine, decode_times=False, **extra) as file:
                yield file
    except InputError:
        raise
    except Exception as error:  # a damaged file can raise anything in the libraries below xarray
        raise InputError(
            f"{path.name} cannot be read as NetCDF ({error}). Copy it again. {EXPORT}"
        ) from error


def _variable(file: Any, name: str, options: TransportSection) -> str:
    found = [str(key) for key, item in file.data_vars.items() if item.ndim >= 2 and item.dtype.kind in "fiu"]
    found = [key for key in found if not key.endswith(("_bnds", "_bounds"))]
    if not found:
        raise InputError(f"{name} has no matrix among {listed(file.variables) or 'its variables'}. {EXPORT}")
    chosen = found if options.sheet is None else [key for key in found if matches(key, options.sheet)]
    if len(chosen) > 1:
        chosen = [key for key in chosen if not set(column_words(key)).isdisjoint(SHARE)]
    if len(chosen) != 1:
        raise InputError(
            f"{name} has the matrices {listed(found, 40)}. Set transport.sheet to the one to read."
        )
    return chosen[0]


def _labels(file: Any, dimension: str, known: NameIndex) -> list[str] | None:
    """Return a dimension's labels: a variable that names the sites, else one of text, else its own."""
    along = [item for item in file.variables.values() if item.dims == (dimension,)]
    # A file can list the sites once, along a dimension of their own.
    beside = [item for item in file.variables.values() if item.shape == (file.sizes[dimension],)]
    texts = [label_texts(item.values) for item in along if item.dtype.kind in "OSU"]
    own = [label_texts(file.variables[dimension].values)] if dimension in file.variables else []
    shared = [label_texts(item.values) for item in beside if item.dtype.kind in "OSU"]
    candidates = [
        labels
        for labels in (*own, *texts, *(shared if len(shared) == 1 and not texts else ()))
        if len(set(labels)) == len(labels)
    ]

    def merit(labels: list[str]) -> tuple[bool, bool]:
        return all(label in known for label in labels), not all(map(str.isdecimal, labels))

    return max(candidates, key=merit, default=None)


def _dates(file: Any, dimension: str, place: str) -> list[str] | None:
    """Return the dates along a dimension, or None if it has none, which leaves them to `transport.dates`.

    A day that only a model's calendar has, such as 30 February, becomes its month's last.
    """
    import cftime

    if dimension not in file.variables:
        return None
    values, attributes = file.variables[dimension].values, file.variables[dimension].attrs
    if values.dtype.kind in "OSU":
        return [text[:10] for text in label_texts(values)]
    units, calendar = str(attributes.get("units", "")), str(attributes.get("calendar", "standard")).lower()
    if " since " not in units:
        return None
    try:
        if units.lower().startswith("month"):  # months are of one length only in a year of 360 days
            times = cftime.num2date(np.floor(values + 1e-6), units, "360_day")
        else:
            times = cftime.num2date(values, units, calendar)
        days = [datetime.date(t.year, t.month, min(t.day, monthrange(t.year, t.month)[1])) for t in times]
        if min(days).year < FIRST_YEAR:
            raise ValueError(f"it starts in the year {min(days).year}")
    except (ValueError, OverflowError, AttributeError) as error:
        raise InputError(
            f"{place}: its time, in {quoted(units)} and the {quoted(calendar)} calendar, gives no dates "
            f"({error}). List the first day of each matrix in transport.dates."
        ) from error
    return list(map(str, days))


def _axes(variable: Any, place: str) -> list[int]:
    """Return where the time, if there is one, and the matrix's two axes are.

    Others must have a length of 1.
    """
    axes = list(range(variable.ndim))
    times = [axis for axis in axes if TIME & set(column_words(str(variable.dims[axis])))]
    axes = [axis for axis in axes if axis not in times]
    if len(axes) > 2:
        axes = [axis for axis in axes if variable.shape[axis] > 1]
    axes = [axis for axis in times if variable.shape[axis] > 1 or len(times) == 1] + axes
    if len(axes) not in (2, 3) or not set(axes[-2:]).isdisjoint(times):
        raise InputError(f"{place} has the dimensions {listed(variable.dims)}. {EXPORT}")
    return axes


def _shares(variable: Any, axes: list[int], place: str, notes: Notes) -> Any:
    check_limit(variable.size, MAX_CELLS, f"{place}, the number of cells", "Export a list of links as CSV.")
    others = [axis for axis in range(variable.ndim) if axis not in axes]
    values = variable.values.transpose(axes + others).reshape([variable.shape[axis] for axis in axes])
    if (missing := ~(values < UNWRITTEN) & ~np.isinf(values)).any():
        notes.caution(f"{place}: {counted(int(missing.sum()), 'missing value')} counted as 0.")
    return np.where(missing, 0, values)


def read_matrix_netcdf(path: Path, options: TransportSection, known: NameIndex, notes: Notes) -> list[Matrix]:
    with _opened(path) as file:
        key = _variable(file, path.name, options)
        variable, place = file.variables[key], f"{path.name}, variable {quoted(key)}"
        axes = _axes(variable, place)
        words = [set(column_words(str(variable.dims[axis]))) for axis in axes[-2:]]
        # 1 for an axis of sources, -1 for one of destinations.
        first, second = (bool(names & STARTS) - bool(names & ENDS) for names in words)
        if first < second:
            axes[-2:] = axes[-1], axes[-2]
        if column_key(str(variable.attrs.get("units"))) in ("%", "percent") and options.normalise is None:
            raise InputError(f'{place} is in per cent. Set transport.normalise = "percent".')
        matrices = from_array(_shares(variable, axes, place, notes), path.name)
        *time, down, across = (str(variable.dims[axis]) for axis in axes)
        rows, columns = _labels(file, down, known), _labels(file, across, known)
        if len(matrices) > 1 and not options.dates and (dates := _dates(file, time[0], place)):
            by_date = dict(zip(dates[::-1], matrices[::-1], strict=True))
            if "360" in str(file.variables[time[0]].attrs.get("calendar")):  # its 29 and 30 February are one
                dates, matrices = list(by_date), list(by_date.values())
            matrices = dated(matrices, dates, place)
        elif time and not options.dates:
            with suppress(InputError):  # one matrix needs a date only among other files, which say so
                matrices = dated(matrices, _dates(file, time[0], place) or (), place)
    oriented = first != second
    if oriented or "rows" in options.model_fields_set:
        notes.say(f"{place}: the rows are {quoted(down)}, and the columns {quoted(across)}.")
    else:  # R, MATLAB and Fortran store their axes in the reverse order
        notes.caution(
            f"{place}: its first dimension, {quoted(down)}, was taken for the source. Set transport.rows to "
            '"source" if that is right, or else to "destination".'
        )
    return [replace(matrix, rows=rows, columns=columns, oriented=oriented) for matrix in matrices]
