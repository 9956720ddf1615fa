"""Transport from OceanTracker's polygon statistics by age, as versions 0.4 and 0.5 write them.

Version 0.4 counts the live particles after its filters, so its shares are of the particles that pass them.
Version 0.5 counts them before (`_BaseParticleLocationStats.update`), so a filter cuts every share.
"""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from habsmc.io.readers.transport.matrix import Matrix
from habsmc.io.readers.transport.oceantracker_run import (
    KEEP_FILES,
    RunParameters,
    as_text,
    attributes,
    borrowed_names,
    find_parameters,
    opened,
    polygon_names,
    release_groups,
)
from habsmc.io.tables.notes import Notes
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

SUFFIXES = (".nc", ".nc4", ".netcdf", ".cdf")
SECONDS_A_DAY = 86_400
USUAL_UPDATE_SECONDS = 3600  # OceanTracker's default for a statistic
ALIVE, SELECTED = "count_all_alive_particles", "count_all_particles"
RELEASED = "count_all_released_age_bins"
OWN_VARIABLES = (ALIVE, SELECTED, "number_released_each_release_group", "ReleaseGroup_0000_points")
# The number of particles that these leave out is written nowhere, so they cannot be corrected for.
FILTERS = (
    *("z_min", "z_max", "near_seabed", "near_seasurface"),
    *("water_depth_min", "water_depth_max", "max_count_per_particle"),
)
LIVE_STATUSES = {"stationary", "stranded_by_tide", "on_bottom", "moving"}


def is_oceantracker(path: Path) -> bool:
    with suppress(InputError), opened(path) as file:
        return any(name in file for name in OWN_VARIABLES)
    return False


def _names(path: Path, file: Any, run: RunParameters | None, notes: Notes) -> tuple[list[str], list[str]]:
    shape = file["count"].shape[1:]
    if "release_group_names" in file:
        sources = [as_text(name) for name in file["release_group_names"][()]]
    else:
        sources = release_groups(path, "release_group_name", shape[0]) or []
    if not sources and run is not None and len(run.release_groups) == shape[0]:
        sources = [as_text(group["name"]) for group in run.release_groups]
    destinations = attributes(file, "Polygon_", "polygon_name") or (
        borrowed_names(path, file["count"][()].sum(axis=0), notes)
        if run is None
        else polygon_names(path, run, sources, shape[1])
    )
    if shape[0] == shape[1] and bool(sources) != bool(destinations):
        sources = destinations = sources or destinations
        notes.caution(
            f"{path.name}: the release groups were taken to be the polygons, in the same order. {KEEP_FILES}"
        )
    if (len(sources), len(destinations)) != shape:
        raise InputError(f"{path.name} does not name all its release groups and polygons. {KEEP_FILES}")
    return sources, destinations


def _counting_probability(path: Path, file: Any, run: RunParameters | None, notes: Notes) -> float:
    """Return the chance that a particle in a polygon was counted.

    Any other filter on the count is refused.
    """
    if ALIVE not in file:
        return 1.0
    given = {} if run is None else run.statistic
    filters = [f"{key} = {given[key]}" for key in FILTERS if given.get(key) is not None]
    statuses = set(re.findall(r"\w+", as_text(file.attrs.get("particle_status_values_counted", ""))))
    if statuses and statuses - {"outside_open_boundary"} != LIVE_STATUSES:
        filters.append(f"status_list = {sorted(statuses)}")
    probability = given.get("counting_probability", 1.0)
    if not (isinstance(probability, int | float) and 0 < probability <= 1):
        filters.append(f"counting_probability = {probability}")
    if filters:
        raise InputError(
            f"{path.name} was counted with {', '.join(filters)}. That changes the count in each polygon but "
            "not the total, so the shares would be wrong. Use a statistic without it, or work out the shares "
            "yourself and give them as CSV."
        )
    if run is None:
        notes.caution(
            f"{path.name}: no parameters were found for this statistic, so a counting filter such as z_min "
            f"would go unnoticed, and make the shares too small. {KEEP_FILES} Keep this file's own name."
        )
    elif probability < 1:
        notes.caution(
            f"{path.name}: the counts were divided by the counting_probability in {run.file_name}, "
            f"{probability:g}, so the shares are noisy. A run that counts every particle is better."
        )
    return float(probability)


def _shares(path: Path, count: Array, total: Array, probability: float) -> Array:
    """Return the shares, from the counts [group, polygon] and the totals [group]."""
    counted, expected = count.sum(axis=1), probability * total
    if (count < 0).any() or not (counted <= expected + 6 * np.sqrt(np.abs(expected)) + 6).all():
        raise InputError(
            f"{path.name} has counts that do not fit its totals. Copy it again, and check that the "
            "parameters beside it are of the same run."
        )
    if probability == 1:
        return count / np.maximum(total, 1)[:, None]
    # Chance takes some sources' sums above 1 and others below their true value. Cutting only the first would
    # lose water in every interval, so all are scaled until the sums, each at most 1, keep their mean.
    sums = counted / np.maximum(expected, 1e-9)
    scale = 1.0
    for _ in range(100):
        scale *= min(sums.sum(), np.count_nonzero(sums)) / max(np.minimum(scale * sums, 1).sum(), 1e-9)
    return count * (np.minimum(scale * sums, 1) / np.maximum(counted, 1))[:, None]


def _counted_ages(centres: Array, edges: Array, run: RunParameters) -> Array:
    """Return [bin] the age in days that each bin stands for: its centre, unless it holds only a few ages.

    Particles are released and counted at fixed intervals, so their ages are multiples of one period, and a
    bin holds those from its lower edge up to, but not at, its upper. With one or two of them, their mean is
    well below the centre. A bin with none gets 0.
    """
    intervals = [run.statistic.get("update_interval", USUAL_UPDATE_SECONDS)]
    intervals += [group.get("release_interval") or 0 for group in run.release_groups]
    if not (period := math.gcd(*map(round, intervals))):
        return centres
    first, after = np.ceil(edges[:-1] / period - 1e-6), np.ceil(edges[1:] / period - 1e-6)
    means = np.where(after > first, (first + after - 1) / 2 * period / SECONDS_A_DAY, 0)
    return np.where(after - first > 2, centres, means)


def _ages(path: Path, file: Any) -> tuple[Array, Array, RunParameters | None]:
    """Return [bin] ages in days, [bin, release group] live particles, and the statistic's parameters."""
    alive = next((name for name in (ALIVE, SELECTED) if name in file), None)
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
    ages = file["age_bins"][()] / SECONDS_A_DAY
    run = find_parameters(path, file["count"].shape[2])
    if np.any(file.attrs.get("backtracking", 0)) or (ages < 0).any() or (run and run.backtracking):
        raise InputError(f"{path.name} is from a run that tracked particles backwards. Use a forward run.")
    if (
        file[alive].shape != file["count"].shape[:2]
        or ages.shape != file[alive].shape[:1]
        or not (ages > 0).all()
    ):
        raise InputError(f"{path.name} has age bins that do not fit its counts. Copy it again.")
    if run is not None and "age_bin_edges" in file:
        ages = _counted_ages(ages, file["age_bin_edges"][()], run)
    # Particles that were counted only as they were released have been nowhere.
    return ages, file[alive][()] * (ages > 0)[:, None], run


def nearest_live_age(path: Path, days: float) -> float | None:
    """Return the age, in days, of the nearest age bin that has live particles.

    None for other NetCDF files.
    """
    if not is_oceantracker(path):
        return None
    with opened(path) as file:
        ages, alive, _ = _ages(path, file)
    return min(ages[alive.any(axis=1)].tolist(), key=lambda age: abs(age - days), default=None)


def read_oceantracker(path: Path, days: float, notes: Notes) -> Matrix:
    """Return the shares in the age bin nearest to `days`."""
    with opened(path) as file:
        ages, alive, run = _ages(path, file)
        chosen = int(np.argmin(np.where(ages > 0, np.abs(ages - days), np.inf)))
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
        if "connectivity_matrix" in file:
            of_released = RELEASED in as_text(file["connectivity_matrix"].attrs.get("description", ""))
        else:
            of_released = run is not None and run.statistic.get("connectivity_denominator") == "all_released"
        total = file[RELEASED][chosen] if of_released else alive[chosen]
        shares = _shares(path, file["count"][chosen], total, _counting_probability(path, file, run, notes))
        sources, destinations = _names(path, file, run, notes)
    if chosen == 0 and run is None and (np.count_nonzero(shares, axis=1) <= 1).all() and shares.max() == 1:
        notes.caution(
            f"{path.name}: no particle in the first age bin has moved, so it may hold them only as they were "
            f"released. {KEEP_FILES}"
        )
    notes.say(
        f"{path.name}: took the age bin centred on {hours} as the matrix's interval, and shares of "
        f"{'all released' if of_released else 'the live'} particles."
    )
    interval = float(ages[chosen])
    return Matrix(path.name, sparse.coo_array(shares), sources, destinations, None, interval, oriented=True)
