"""The NetCDF files of an ocean model: their variables, and the times that they hold."""

import gc
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

REAL_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian", "gregorian_proleptic")

_reading = threading.RLock()  # the NetCDF libraries serve one thread at a time


@lru_cache(maxsize=4)
def _dataset(path: Path, changed: int) -> "xr.Dataset":
    """Return an open file.

    Opening a file takes far longer than reading one time from it, so the last few stay open.
    """
    import xarray as xr  # slow to import, and most commands read no currents

    return xr.open_dataset(path, decode_times=False, decode_timedelta=False, cache=False)


@contextmanager
def keeping_files_open() -> Iterator[None]:
    """Close the files that were `opened` within this block, when it ends."""
    try:
        yield
    finally:
        _dataset.cache_clear()
        gc.collect()  # xarray closes a file once nothing refers to it


@contextmanager
def opened(path: Path) -> Iterator["xr.Dataset"]:
    """Open a file without reading its arrays. Raises `InputError` if it, or a later read, fails."""
    try:
        with _reading:
            yield _dataset(path, path.stat().st_mtime_ns)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, KeyError, IndexError) as error:
        reason = str(error).splitlines()[0][:150] if str(error) else type(error).__name__
        raise InputError(
            f"{path.name} cannot be read as NetCDF ({reason}). Download or copy it again."
        ) from error


def attribute(variable: Any, *names: str) -> str:
    """Return the first of these attributes that a variable has, in any letter case, or an empty text."""
    given = {str(key).lower(): str(value).strip() for key, value in variable.attrs.items()}
    return next((given[name] for name in names if name in given), "")


def unit_of(variable: Any) -> str:
    return attribute(variable, "units", "unit")


class Variable(NamedTuple):
    """What one file says of a variable."""

    name: str
    path: Path
    sizes: dict[str, int]
    attrs: dict[Any, Any]


class Catalogue:
    """The variables of some files. A model may keep its grid, and each velocity, in a file of its own."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.name = paths[0].name + f" and {len(paths) - 1} more" * (len(paths) > 1)
        self.copies: dict[str, list[Variable]] = {}
        for path in paths:
            with opened(path) as file:
                for name, variable in file.variables.items():
                    sizes = {str(dimension): size for dimension, size in variable.sizes.items()}
                    self.copies.setdefault(str(name), []).append(
                        Variable(str(name), path, sizes, variable.attrs)
                    )
        self.variables = {name: copies[0] for name, copies in self.copies.items()}

    def find(self, *names: str, standard: Sequence[str] = ()) -> Variable | None:
        """Return the first variable with one of these names in any letter case, or else standard names."""
        every = self.variables.values()
        named = (each for name in names for each in every if each.name.lower() == name.lower())
        return next(named, None) or next(
            (each for each in every if attribute(each, "standard_name") in standard), None
        )

    def values(self, variable: Variable, **window: Any) -> Array:
        """Return a variable's numbers, within a window by dimension."""
        with opened(variable.path) as file:
            return np.asarray(file.variables[variable.name].isel(window, missing_dims="ignore").values, float)


def _time_unit(variable: Any) -> str:
    if " since " in (unit := unit_of(variable)):
        return unit
    if len(base := re.findall(r"-?[\d.]+", attribute(variable, "base_date"))) >= 4:  # as SCHISM writes it
        start = pd.Timestamp(*map(int, base[:3])) + pd.Timedelta(hours=float(base[3]) + float((*base, 0)[4]))
        return f"seconds since {start}"
    return ""


def read_times(variable: Variable) -> tuple[str | None, Array]:
    """Return the dimension of time of a variable, if it has one, and its seconds since 1970 or NaN.

    Raises `InputError` if its file has no times that can be read.
    """
    with opened(variable.path) as file:
        clocks = [each for each in file.variables.values() if _time_unit(each) and each.ndim <= 1]
        clocks = [each for each in clocks if set(each.dims) <= set(variable.sizes)]
        if not clocks:
            raise InputError(
                f'{variable.path.name} has no times with a unit such as "hours since 2024-01-01". Add one.'
            )
        clock = max(
            clocks, key=lambda each: (each.ndim, attribute(each, "standard_name", "long_name") == "time")
        )
        values, is_coarse = np.atleast_1d(clock.values).astype(float), clock.dtype == np.float32
        if {"Itime", "Itime2"} <= set(file.variables):  # FVCOM's exact days and milliseconds
            clock, is_coarse = file.variables["Itime"], False
            values = clock.values + file["Itime2"].values / 86_400_000
    if re.sub(r"\W", "_", (calendar := attribute(clock, "calendar")).lower()) not in REAL_CALENDARS:
        raise InputError(
            f'{variable.path.name} is in the calendar "{calendar}", whose days are not real ones. Give '
            "currents with real dates."
        )
    values[np.abs(values) > 1e30] = np.nan
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # such as for a year that is not padded
            attrs = {"units": _time_unit(clock), "calendar": "proleptic_gregorian"}
            import xarray as xr

            dates = xr.decode_cf(xr.Dataset({"clock": ("row", values, attrs)}))["clock"].to_index()
    except (ValueError, OverflowError) as error:
        raise InputError(
            f'{variable.path.name}: its times, in "{_time_unit(clock)}", cannot be read. Give them a unit '
            f"such "
            'as "hours since 2024-01-01".'
        ) from error
    seconds = (dates.round("min" if is_coarse else "s") - pd.Timestamp(0)).total_seconds()
    return (str(clock.dims[0]) if clock.ndim else None), seconds.to_numpy()
