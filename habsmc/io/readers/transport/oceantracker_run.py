"""What an OceanTracker run's other files say about one of its statistics.

From version 0.5, a file of statistics by age holds neither its polygons' names nor its counting filters.
"""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from habsmc.io.tables.names import clean_name
from habsmc.io.tables.notes import Notes
from habsmc.io.tables.text import read_bytes
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

KEEP_FILES = "Put the run's parameters (params_raw_user_.json) and release_groups.nc in the same folder."
# Statistics of the same polygons find particles in the same places, but for this share at most.
MOST_STRAYS = 0.1


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    import h5py

    try:
        with path.open("rb") as content, h5py.File(content, "r") as file:  # HDF5 is poor at Windows paths
            yield file
    except InputError:
        raise
    except (
        Exception
    ) as error:  # HDF5 and numpy raise many kinds for a file that is damaged or not as expected
        raise InputError(
            f"{path.name} cannot be read as OceanTracker's NetCDF-4 output ({error}). Copy it again."
        ) from error


def as_text(value: Any) -> str:
    content = value if isinstance(value, bytes) else str(value).encode(errors="replace")
    return clean_name(content.decode(errors="replace"))


def attributes(file: Any, prefix: str, attribute: str) -> list[str]:
    """Return an attribute of each of the variables `Polygon_0000`, ... or `ReleaseGroup_0000_points`, ..."""
    variables = [file[key] for key in sorted(file, key=lambda key: (len(key), key)) if key.startswith(prefix)]
    return [as_text(variable.attrs[attribute]) for variable in variables if attribute in variable.attrs]


@dataclass(frozen=True)
class RunParameters:
    """One statistic's parameters, and those of the run's release groups."""

    file_name: str
    statistic: dict[str, Any]
    release_groups: list[dict[str, Any]]
    backtracking: bool


def _role(document: dict[str, Any], role: str) -> list[dict[str, Any]]:
    """Return the classes of one role, which are a list, or named as in `params_as_executed.json`.

    Those without a name are numbered.
    """
    items = document.get("class_class_roles", document).get(role) or []
    if isinstance(items, dict):
        items = [item | {"name": name} for name, item in items.items()]
    return [item | {"name": str(item.get("name") or f"{role}_{k:04d}")} for k, item in enumerate(items)]


def _statistics(path: Path) -> list[RunParameters]:
    """Return the statistics of polygons by age that a file of parameters lists. Any other file lists none."""
    with suppress(ValueError, TypeError, AttributeError, RecursionError):
        document = json.loads(read_bytes(path))
        groups = _role(document, "release_groups")
        backtracking = bool(document.get("settings", document).get("backtracking"))
        return [
            RunParameters(path.name, item, groups, backtracking)
            for item in _role(document, "particle_statistics")
            if not re.search("timeBased|Gridded", str(item.get("class_name")))
        ]
    return []


def _could_be(statistic: dict[str, Any], polygons: int) -> bool:
    listed = statistic.get("polygon_list")
    return bool(statistic.get("use_release_group_polygons")) or (
        isinstance(listed, list) and len(listed) == polygons
    )


def find_parameters(path: Path, polygons: int) -> RunParameters | None:
    """Find the parameters of a statistic.

    A statistic's file ends with its number and name. For a renamed file, only one may fit.
    """
    fitting = [
        [item for item in _statistics(other) if _could_be(item.statistic, polygons)]
        for other in sorted(path.parent.glob("*param*.json"))
    ]
    own = [
        item
        for items in fitting
        for item in items
        if re.search(rf"_\d+_{re.escape(item.statistic['name'])}$", path.stem)
    ]
    if own:
        return max(own, key=lambda item: len(item.statistic["name"]))
    only = [items[0] for items in fitting if len(items) == 1]
    return only[0] if only and len(only) == sum(map(len, fitting)) else None


def release_groups(path: Path, attribute: str, count: int) -> list[str] | None:
    """Return the run's release groups, if the files that have the right number of them agree."""
    found = set()
    for other in path.parent.glob("*release_groups.nc"):
        with suppress(InputError), opened(other) as file:
            found.add(tuple(attributes(file, "ReleaseGroup_", attribute)))
    fitting = [values for values in found if len(values) == count]
    return list(fitting[0]) if len(fitting) == 1 else None


def polygon_names(path: Path, run: RunParameters, sources: list[str], count: int) -> list[str]:
    """Return the names of a statistic's polygons.

    `use_release_group_polygons` replaces any list of polygons with the groups that are released in one.
    """
    if run.statistic.get("use_release_group_polygons"):
        if len(sources) == count:
            return sources
        kinds = release_groups(path, "release_type", len(sources))
        kinds = kinds or [str(group.get("class_name")) for group in run.release_groups]
        return [name for name, kind in zip(sources, kinds, strict=False) if "polygon" in kind.lower()]
    by_outline = {str(group["points"]): group["name"] for group in run.release_groups if "points" in group}
    return [
        as_text(polygon.get("name") or by_outline.get(str(polygon.get("points")), f"polygon{k:04d}"))
        for k, polygon in enumerate(run.statistic["polygon_list"])
    ]


def borrowed_names(path: Path, counts: Array, notes: Notes) -> list[str]:
    """Return the polygons of a statistic by time, if it agrees with `counts` [group, polygon]."""
    found, others = {}, []
    for other in sorted(path.parent.glob("*stats_polygon_time*.nc")):
        with suppress(InputError), opened(other) as file:
            names = attributes(file, "Polygon_", "polygon_name")
            if len(names) == counts.shape[1] and file["count"].shape[1:] == counts.shape:
                others.append(other.name)
                reached = np.zeros(counts.shape, bool)
                for at_one_time in file["count"]:
                    reached |= at_one_time > 0
                if counts[~reached].sum() <= MOST_STRAYS * counts.sum():
                    found[tuple(names)] = other.name
    if len(found) == 1:
        ((borrowed, lender),) = found.items()
        notes.caution(
            f"{path.name}: its polygons were taken to be those of {lender}, in the same order. {KEEP_FILES}"
        )
        return list(borrowed)
    if others:
        raise InputError(
            f"{path.name} does not name its polygons, and those of {', '.join(others)} may be other ones, or "
            f"in another order. {KEEP_FILES}"
        )
    return []
