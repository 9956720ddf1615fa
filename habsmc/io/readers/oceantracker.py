"""Transport from OceanTracker's polygon statistics by age, as versions 0.4 and 0.5 write them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from habsmc.io.readers.matrix import Matrix
from habsmc.io.tables.names import clean_name
from habsmc.io.tables.notes import Notes
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

SUFFIXES = (".nc", ".nc4", ".netcdf")
SECONDS_A_DAY = 86_400
ALIVE = ("count_all_alive_particles", "count_all_particles")
RELEASED = "count_all_released_age_bins"


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import h5py

    try:
        with h5py.File(path, "r") as file:
            yield file
    except (OSError, KeyError) as error:
        raise InputError(
            f"{path.name} cannot be read as OceanTracker's NetCDF-4 output ({error}). Copy it again."
        ) from error


def _text(value: Any) -> str:
    return clean_name(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def _attribute_names(file: Any, prefix: str, attribute: str) -> list[str]:
    """The names that the variables `Polygon_0000`, ... or `ReleaseGroup_0000_points`, ... carry."""
    variables = [file[key] for key in sorted(file, key=lambda key: (len(key), key)) if key.startswith(prefix)]
    return [_text(variable.attrs[attribute]) for variable in variables if attribute in variable.attrs]


def _names_nearby(path: Path, pattern: str, prefix: str, attribute: str, count: int) -> list[str] | None:
    """The names in the run's other files, if those that have the right number of them agree."""
    found = set()
    for other in path.parent.glob(pattern):
        with suppress(InputError), _opened(other) as file:
            found.add(tuple(_attribute_names(file, prefix, attribute)))
    fitting = [names for names in found if len(names) == count]
    return list(fitting[0]) if len(fitting) == 1 else None


def _names_in_parameters(path: Path, count: int) -> list[str] | None:
    """A statistic's file ends with its name, and the run's parameters list its polygons."""
    for other in sorted(path.parent.glob("*param*.json")):
        with suppress(OSError, ValueError, KeyError, TypeError):
            own = [
                item
                for item in json.loads(other.read_bytes())["particle_statistics"]
                if path.stem.endswith(f"_{item['name']}")
            ]
            for statistic in sorted(own, key=lambda item: -len(item["name"]))[:1]:
                if len(statistic["polygon_list"]) == count:
                    return [_text(polygon["name"]) for polygon in statistic["polygon_list"]]
    return None


def _names(path: Path, file: Any, shape: tuple[int, ...], notes: Notes) -> tuple[list[str], list[str]]:
    sources = (
        [_text(name) for name in file["release_group_names"][()]]
        if "release_group_names" in file
        else _names_nearby(path, "*release_groups.nc", "ReleaseGroup_", "release_group_name", shape[0])
    )
    destinations = (
        _attribute_names(file, "Polygon_", "polygon_name")
        or _names_in_parameters(path, shape[1])
        or _names_nearby(path, "*stats_polygon_time*.nc", "Polygon_", "polygon_name", shape[1])
    )
    if shape[0] == shape[1] and bool(sources) != bool(destinations):
        sources = destinations = sources or destinations
        notes.caution(
            f"{path.name}: the release groups were taken to be the polygons, in the same order. Keep the "
            "run's other output files beside it, so that both can be matched by name."
        )
    if not sources or not destinations or (len(sources), len(destinations)) != shape:
        raise InputError(
            f"{path.name} does not name all its release groups and polygons. Put the run's "
            "release_groups.nc, and its parameters (JSON) or its statistics by time, in the same folder."
        )
    return sources, destinations


def _ages(path: Path, file: Any) -> tuple[Array, Array]:
    """[bin] the centres in days, and [bin, release group] the live particles."""
    alive = next((name for name in ALIVE if name in file), None)
    if "count" not in file or file["count"].ndim != 3 or alive is None:
        raise InputError(
            f"{path.name} is not OceanTracker's polygon statistics. Use a stats_polygon_age file."
        )
    if "age_bins" not in file:
        others = ", ".join(sorted(other.name for other in path.parent.glob("*stats_polygon_age*.nc")))
        raise InputError(
            f"{path.name} counts particles by time, mixing all ages, so it covers no one interval. Use the "
            f"statistics by age: {others or 'PolygonStats2D_ageBased'}."
        )
    if np.any(file.attrs.get("backtracking", 0)):
        raise InputError(f"{path.name} is from a run that tracked particles backwards. Use a forward run.")
    return file["age_bins"][()] / SECONDS_A_DAY, file[alive][()]


def nearest_live_age(path: Path, days: float) -> float | None:
    """The centre, in days, of the nearest age bin that has live particles."""
    with _opened(path) as file:
        ages, alive = _ages(path, file)
    return min(ages[alive.any(axis=1)].tolist(), key=lambda age: abs(age - days), default=None)


def read_oceantracker(path: Path, days: float, notes: Notes) -> Matrix:
    """The shares in the age bin nearest to `days`."""
    with _opened(path) as file:
        ages, alive = _ages(path, file)
        chosen = int(np.argmin(np.abs(ages - days)))
        hours = f"{24 * ages[chosen]:g} hours"
        if not alive[chosen].any():
            live = nearest_live_age(path, days)
            remedy = (
                f"Set transport.interval_days = {live:g} for the nearest that has."
                if live
                else "Run it again."
            )
            raise InputError(
                f"{path.name}: the age bin at {hours}, the nearest to {24 * days:g}, has no live "
                f"particles. {remedy}"
            )
        described = (
            _text(file["connectivity_matrix"].attrs.get("description", ""))
            if "connectivity_matrix" in file
            else ""
        )
        of_released = RELEASED in described
        count, total = file["count"][chosen], file[RELEASED][chosen] if of_released else alive[chosen]
        sources, destinations = _names(path, file, count.shape, notes)
    notes.say(
        f"{path.name}: took the age bin centred on {hours} as the matrix's interval, and shares of "
        f"{'all released' if of_released else 'the live'} particles."
    )
    shares = sparse.coo_array(count / np.maximum(total, 1)[:, None])
    return Matrix(path.name, shares, sources, destinations, interval_days=float(ages[chosen]), oriented=True)
