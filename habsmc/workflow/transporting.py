"""`transport`: from an ocean model's currents to cells of water and a matrix for each day."""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from habsmc.drift.cells import make_cells
from habsmc.drift.currents import DAY, HOUR, Currents, Period
from habsmc.drift.matrices import (
    Tracking,
    release_in,
    transport_matrices,
    usual_cell_width,
    usual_diffusivity,
    usual_step,
)
from habsmc.drift.plane import Plane
from habsmc.io.locking import locked
from habsmc.io.readers.currents.files import keeping_files_open
from habsmc.io.readers.currents.layout import Region
from habsmc.io.readers.currents.reader import CurrentsOptions, read_currents
from habsmc.io.readers.currents.sites import PlacedSites, read_placed_sites
from habsmc.io.readers.settings import Overrides
from habsmc.io.readers.sites.places import known_system
from habsmc.io.readers.transport.tracked import TrackedDay, TrackingRecord
from habsmc.io.saved.transport_folder import SITES, TransportFolder, load_folder, rounded, save_folder
from habsmc.io.tables.names import name_key
from habsmc.io.tables.notes import Notes, listed
from habsmc.io.tables.text import find_files
from habsmc.io.writers.cells_layer import cells_layer
from habsmc.runtime.arrays import digest
from habsmc.runtime.cluster import open_executor
from habsmc.runtime.errors import InputError
from habsmc.runtime.executors import Executor
from habsmc.runtime.progress import track
from habsmc.study.limits import MAX_PARTICLES, check_limit
from habsmc.workflow.arguments import Files, Folder
from habsmc.workflow.outputs import write_figure
from habsmc.workflow.transport_result import TransportResult

FIGURE, PARTICLES = "transport.png", 256
DEPTHS = ("surface", "average")
# The range of each option that is a number.
RANGES = {
    "interval_days": (1 / 96, 366),
    "diffusivity": (0, 1e5),
    "cell_km": (0.01, 1000),
    "particles": (1, 1e6),
}


def _netcdf_files(currents: Files) -> list[Path]:
    """Return the NetCDF files that the user's paths stand for. A folder stands for the NetCDF files in it."""
    given = [currents] if isinstance(currents, str | Path) else currents
    patterns = [str(Path(each, "*.nc*")) if Path(each).is_dir() else str(each) for each in given]
    if not (paths := [path.absolute() for path in find_files(patterns, Path(), "The currents")]):
        raise InputError("Give the NetCDF files of the currents.")
    return paths


def _options(given: Mapping[str, Any], saved: TransportFolder | None, out: Path | None) -> dict[str, Any]:
    """Return the options in force. A folder keeps those that it was made with."""
    for name, (least, most) in RANGES.items():
        if given[name] is not None and not least <= given[name] <= most:
            raise InputError(f"{name} is {given[name]:g}. Give a number from {least:.3g} to {most:g}.")
    if given["depth"] not in (None, *DEPTHS):
        raise InputError(f'depth is "{given["depth"]}". Give one of {listed(DEPTHS)}.')
    if given["crs"] is not None:
        known_system(given["crs"], "crs")
    if given["velocity"] and len(given["velocity"]) != 2:
        raise InputError("velocity names the two variables of the currents. Give the eastward one first.")
    if saved is None:
        return dict(given)
    kept = saved.record.options
    for name in (*RANGES, "depth", "seed"):
        if given[name] not in (None, kept.get(name)):
            raise InputError(
                f"{out} was made with {name} {kept.get(name)}, and not {given[name]}. Leave that option out "
                f"to add to it, or give another --out."
            )
    return kept | {name: value for name, value in given.items() if value is not None}


def _interval(currents: Currents, days: float | None, notes: Notes) -> int:
    """Return the seconds that a matrix covers: by default a day, or as many whole hours as there are."""
    if days is not None:
        return round(days * DAY / 60) * 60
    if currents.periods(DAY) or currents.longest_run < HOUR:
        return DAY
    hours = currents.longest_run // HOUR
    notes.caution(
        f"The currents cover only {hours} hours, so the matrix does too. A study repeats it, which is a poor "
        f"guide where tides turn. Give longer currents before you rely on it."
    )
    return hours * HOUR


def _open_names(taken: Sequence[str], count: int) -> list[str]:
    stem, keys = "water", set(map(name_key, taken))
    while keys & {name_key(name) for name in (f"{stem}-{number:03d}" for number in range(1, count + 1))}:
        stem = f"open-{stem}"
    return [f"{stem}-{number:03d}" for number in range(1, count + 1)]


def _new_folder(
    currents: Currents, plane: Plane, own: PlacedSites, options: dict[str, Any], notes: Notes
) -> TransportFolder:
    """Lay out the cells, and settle how particles are to be tracked."""
    mesh, positions, names = currents.mesh, plane.points(own.lonlat), np.array(own.sites.names, object)
    placed, seconds = positions[np.isfinite(positions)], _interval(currents, options["interval_days"], notes)
    spacing = float(np.median(mesh.spacing[mesh.nearest(placed)]))
    usual = {
        "interval_days": seconds / DAY,
        "diffusivity": usual_diffusivity(spacing),
        "cell_km": float(f"{usual_cell_width(currents, placed, seconds) / 1000:.3g}"),
        "particles": PARTICLES,
        "depth": DEPTHS[0],
        "seed": 0,
    }
    options = options | {name: value for name, value in usual.items() if options[name] is None}
    shapes, moved = make_cells(mesh, positions, own.outlines(plane), 1000 * options["cell_km"])
    check_limit(
        len(shapes) * options["particles"], MAX_PARTICLES, "The particles in all the cells", "Use fewer."
    )
    volumes = release_in(shapes, currents, plane, int(options["particles"])).volumes
    if (outside := volumes[: len(names)] == 0).all():
        raise InputError(
            f"No site lies in the model's water: the nearest is {moved.min() / 1000:,.1f} km from it. Check "
            f"their positions, or give other currents."
        )
    if outside.any():
        notes.caution(f"No water reaches {listed(names[outside])}, for want of a position within the model.")
    if (ashore := ~outside & (moved > 0)).any():
        notes.caution(
            f"The model has land at {listed(names[ashore])}, so each took the nearest water, up to "
            f"{moved[ashore].max() / 1000:.2g} km away. See in {FIGURE} that it is on the right side."
        )
    kept = np.append(np.ones(len(names), bool), volumes[len(names) :] > 0)
    record = TrackingRecord(
        plane=plane,
        tracking=Tracking(
            seconds,
            usual_step(currents, seconds),
            options["diffusivity"],
            int(options["particles"]),
            int(options["seed"]),
        ),
        sites=own.digest,
        names=[*names, *_open_names(own.sites.names, int(kept.sum()) - len(names))],
        volumes=[float(f"{volume or np.median(volumes[volumes > 0]):.6g}") for volume in volumes[kept]],
        options=options,
    )
    return TransportFolder(record, shapes[kept], {})


def _due(currents: Currents, record: TrackingRecord) -> dict[Period, TrackedDay]:
    """Return the periods that are new, or whose files have changed and cover them no worse than before."""
    periods = currents.periods(record.tracking.seconds)
    if not periods and not record.days:
        raise InputError(
            f"The currents run for only {currents.longest_run / HOUR:.3g} hours without a break, and a "
            f"matrix is to cover {record.tracking.seconds / HOUR:g}. Give longer ones, or a shorter "
            f"--interval-days."
        )
    due = {}
    for period in periods:
        day = TrackedDay(files=digest([currents.stamps[frame] for frame in period.frames]), held=period.held)
        before = record.days.get(period.date)
        if before is None or (before.files != day.files and day.held <= before.held):
            due[period] = day
    return due


def _with_means(saved: TransportFolder, notes: Notes) -> TransportFolder:
    """Date the mean matrix before the first day, and wherever the days break off.

    The one before the first day is kept as it was, so that a study's past does not change each week.
    """
    record, stride = saved.record, pd.Timedelta(days=math.ceil(saved.record.tracking.seconds / DAY))
    dates, matrices = (
        pd.DatetimeIndex(sorted(record.days)),
        {date: saved.matrices[date] for date in record.days},
    )
    ends = (dates + stride).difference(dates).strftime("%Y-%m-%d").tolist()
    if not record.options.get("mean"):
        if len(ends) > 1:
            notes.caution(
                f"There is no matrix from {listed(ends[:-1])}, so the one before stands in. Or add --mean."
            )
        return saved._replace(record=record.model_copy(update={"means": []}), matrices=matrices)
    mean, first = rounded(sum(matrices.values()) / len(matrices)), f"{dates[0] - stride:%Y-%m-%d}"
    matrices |= dict.fromkeys(ends, mean) | {first: saved.matrices.get(first, mean)}
    return saved._replace(record=record.model_copy(update={"means": [first, *ends]}), matrices=matrices)


def _tracked(
    saved: TransportFolder, currents: Currents, executor: Executor
) -> tuple[TransportFolder, list[str]]:
    """Return the folder with the days that are due, and their dates."""
    record, due = saved.record, _due(currents, saved.record)
    release = release_in(saved.shapes, currents, record.plane, record.tracking.particles)
    if (
        due
        and shapely.area(saved.shapes[release.volumes == 0]).sum() > 0.2 * shapely.area(saved.shapes).sum()
    ):
        raise InputError(
            "These currents leave out much of the folder's water. Give another --out for another model."
        )
    found = transport_matrices(
        currents, record.plane, saved.shapes, release, record.tracking, list(due), executor
    )
    matrices = {
        period.date: rounded(own) for period, own in zip(due, track(found, "Tracking", len(due)), strict=True)
    }
    if gone := [date for date, matrix in matrices.items() if not matrix.nnz]:
        raise InputError(f"All the water leaves the model on {gone[0]}. Give a shorter --interval-days.")
    days = dict(sorted((record.days | {period.date: day for period, day in due.items()}).items()))
    return TransportFolder(
        record.model_copy(update={"days": days}), saved.shapes, saved.matrices | matrices
    ), list(matrices)


def _read(
    paths: list[Path], region: Region, options: dict[str, Any], saved: TransportFolder | None, notes: Notes
) -> Currents:
    """Read the currents, with the last files of the run before, so that no day falls between two runs."""
    how = CurrentsOptions(options["depth"] == "average", options["velocity"], options["unit"])
    earlier = [
        path
        for path in map(Path, saved.record.last_files if saved else ())
        if path.is_file() and path not in paths
    ]
    if earlier:
        with suppress(InputError):  # the new files may be on another grid
            currents = read_currents([*earlier, *paths], region, how, own := Notes())
            notes.extend(own)
            return currents
    return read_currents(paths, region, how, notes)


def transport(
    currents: Files,
    sites: str | Path,
    out: Folder = None,
    *,
    depth: str | None = None,
    interval_days: float | None = None,
    diffusivity: float | None = None,
    particles: int | None = None,
    cell_km: float | None = None,
    mean: bool | None = None,
    crs: str | None = None,
    velocity: Sequence[str] | None = None,
    unit: str | None = None,
    overrides: Overrides = (),
    seed: int | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
) -> TransportResult:
    """Divide the water around the sites into cells, and track particles to make a matrix for each day.

    A folder that has been made before keeps its cells and options, and gains only the days that are new.

    Args:
        currents: NetCDF files, folders or globs of an ocean model's currents.
        sites: A table or GIS layer of points or polygons.
        out: The folder for `sites.geojson`, `transport.csv.gz` and `transport.png`.
        depth: `"surface"`, the default, or `"average"`.
        interval_days: The time that a matrix covers; by default a day.
        diffusivity: In m²/s; by default it follows from the model's grid.
        particles: The number released in each cell, each day.
        cell_km: The width of the cells beside the sites.
        mean: Whether the mean matrix stands in where there are no currents.
        crs: The coordinate system of a model that is in metres, and does not name it.
        velocity: The names of the two variables, if they are not found.
        unit: Their unit, if the files give none or a wrong one.
        overrides: Keys of `[sites]`, such as `sites.id`.
        seed: The same seed gives the same result.
        threads: The number of cores to use; by default all.
        scheduler: The address of a Dask cluster, whose workers must be able to read the currents.

    Returns:
        A result with `table`, `sites`, `added` and `figure()`.

    Raises:
        InputError: If a file cannot be read, no site lies in the model's water, or `out` is of other sites.
    """
    given: dict[str, Any] = {
        "depth": depth,
        "interval_days": interval_days,
        "diffusivity": diffusivity,
        "particles": particles,
    }
    given |= {
        "cell_km": cell_km,
        "mean": mean,
        "crs": crs,
        "velocity": velocity and list(velocity),
        "unit": unit,
        "seed": seed,
    }
    paths, folder, notes = _netcdf_files(currents), None if out is None else Path(out), Notes()
    if folder and Path(sites).resolve() == (folder / SITES).resolve():
        raise InputError(
            f"{sites} would be overwritten. Give your own sites file, and an --out that does not hold it."
        )
    with (
        locked(folder) if folder else nullcontext(),
        open_executor(threads, scheduler) as executor,
        keeping_files_open(),
    ):
        try:
            saved = load_folder(folder) if folder else None
            options = _options(given, saved, folder)
            own = read_placed_sites(Path(sites), overrides, options["crs"], notes)
            if saved and saved.record.sites != own.digest:
                raise InputError(
                    f"{folder} was made for other sites, or other positions, and its cells cannot change. "
                    f"Give another --out, with all the currents."
                )
            placed = own.lonlat[np.isfinite(own.lonlat[:, 0])]
            plane = saved.record.plane if saved else Plane.around(placed)
            read = _read(paths, Region(plane, plane.points(placed), options["crs"]), options, saved, notes)
            saved = saved or _new_folder(read, plane, own, options, notes)
            update = {
                "options": saved.record.options
                | {name: options[name] for name in ("mean", "crs", "velocity", "unit")}
            }
            saved = saved._replace(
                record=saved.record.model_copy(update=update | {"last_files": read.last_files})
            )
            saved, added = _tracked(saved, read, executor)
            saved = _with_means(saved, notes)
        finally:
            notes.publish()
        layer = cells_layer(saved.record, saved.shapes, own.sites, own.lonlat, own.table)
        result = TransportResult(tuple(added), saved, layer, len(own.sites), read, tuple(notes.statements))
        if folder:
            save_folder(saved, layer, folder)
            write_figure(result.figure(), folder / FIGURE)
    return result
