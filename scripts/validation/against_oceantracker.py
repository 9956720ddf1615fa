"""Compare habsmc's transport matrix and speed with OceanTracker's, on SCHISM and ROMS currents.

Both start particles at the same points, and take the same fourth-order steps with the same diffusivity,
in the depth-averaged currents. OceanTracker is no dependency of habsmc. Install it in an environment of its
own, with `pip install oceantracker exceptiongroup`, and name that environment's Python.
"""

import argparse
import json
import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

import habsmc
from habsmc.drift.cell_index import NO_CELL, cells_at, index_cells
from habsmc.drift.matrices import carry, kernel_mesh, release_in
from habsmc.drift.particles import LOST, Particles
from habsmc.drift.plane import as_pairs
from habsmc.study.coordinates import WGS84, convert

# For each model: its files, their coordinate system, and three sites in degrees.
MODELS = {
    "SCHISM": ("schism/*.nc", "EPSG:2193", [(172.95, -40.79), (173.0, -40.75), (172.92, -40.7)]),
    "ROMS": ("roms-maine.nc", None, [(-69.8, 43.6), (-69.2, 43.8), (-70.0, 43.4)]),
}
DRIVER = Path(__file__).with_name("oceantracker_driver.py")


def shares(sources, destinations, cells):
    """Return [source, destination] the shares of the particles. The last column is of those that left."""
    counts = np.zeros((cells, cells + 1))
    np.add.at(counts, (sources, np.where(destinations == NO_CELL, cells, destinations)), 1)
    return counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)


def turned_to_east(model):
    """Return ROMS currents as east and north. OceanTracker 0.5.3.9 takes them for that on any grid."""
    lon, lat = model["lon_rho"].values[0, [0, -1]], model["lat_rho"].values[0, [0, -1]]
    angle = np.arctan2(np.diff(lat), np.diff(lon) * np.cos(np.radians(lat.mean())))
    u, v = (np.nan_to_num(model[name].values) for name in ("ubar", "vbar"))

    def between(values, axis):
        """Average over the four nearest points of the other component."""
        padded = np.pad(values, [(1, 1) if each == axis else (0, 0) for each in range(3)], mode="edge")
        return np.lib.stride_tricks.sliding_window_view(padded, (2, 2), axis=(1, 2)).mean(axis=(-2, -1))

    east, north = (
        u * np.cos(angle) - between(v, 1) * np.sin(angle),
        v * np.cos(angle) + between(u, 2) * np.sin(angle),
    )
    return model.assign(ubar=(model["ubar"].dims, east), vbar=(model["vbar"].dims, north))


def compare(name, options, scratch):
    pattern, crs, positions = MODELS[name]
    (folder := scratch / "currents").mkdir()
    for path in (paths := list((options.data / "files/currents").glob(pattern))):
        if name != "ROMS":
            shutil.copyfile(path, folder / path.name)
            continue
        # Without its layers, OceanTracker runs in two dimensions.
        with xr.open_dataset(path, decode_times=False) as model:
            turned_to_east(model.drop_vars(["u", "v", "w", "temp"])).to_netcdf(folder / path.name)
    pd.DataFrame(positions, list("ABC"), ["lon", "lat"]).to_csv(scratch / "sites.csv", index_label="site")
    result = habsmc.transport(paths, scratch / "sites.csv", depth="average", crs=crs, particles=16)
    currents, shapes, record = result._currents, result._saved.shapes, result._saved.record
    plane, tracking, index = record.plane, record.tracking, index_cells(shapes)
    period = next(period for period in currents.periods(tracking.seconds) if not period.held)
    release, mesh = release_in(shapes, currents, plane, options.particles), kernel_mesh(currents.mesh, plane)

    def own_run(seed):
        states = np.random.default_rng(seed).integers(2**64, size=len(release.cell), dtype=np.uint64)
        moved = Particles(*as_pairs(release.points).T.copy(), release.triangle.copy(), states)
        started = time.process_time()
        steps = carry(currents, mesh, tracking, period, moved)
        rate = steps / (time.process_time() - started)
        return (
            np.where(moved.triangle == LOST, NO_CELL, cells_at(index, moved.x, moved.y)),
            moved.x + 1j * moved.y,
            rate,
        )

    starts = convert(plane.degrees(release.points), WGS84, crs or WGS84)
    np.save(scratch / "starts.npy", starts)
    step = tracking.seconds / np.ceil(tracking.seconds / tracking.step_seconds)
    job = {"folder": str(folder), "start": str(np.datetime64(period.start, "s")), "seconds": tracking.seconds}
    (scratch / "job.json").write_text(json.dumps(job | {"step": step, "diffusivity": tracking.diffusivity}))
    subprocess.run([options.python, DRIVER, scratch], check=True, stdout=subprocess.DEVNULL)
    ends = np.load(scratch / "ends.npz")
    kept, points = KDTree(starts).query(ends["x0"][:, :2])[1], plane.points(ends["x"][:, :2], crs or WGS84)
    theirs = cells_at(index, points.real.copy(), points.imag.copy())
    (ours, own_points, rate), (again, _, _) = own_run(0), own_run(1)

    # OceanTracker walls in the open sea unless a model names that boundary, so only inner cells count.
    first, second, other = (
        shares(release.cell[kept], each, len(shapes)) for each in (ours[kept], again[kept], theirs)
    )
    inner = (first[:, -1] < 0.02) & (first.sum(axis=1) > 0)
    gap, noise = (np.abs(first - each)[inner].sum(axis=1) / 2 for each in (other, second))
    drifts = pd.DataFrame({"ours": own_points[kept], "theirs": points}).sub(release.points[kept], axis=0)
    drifts = drifts.groupby(release.cell[kept]).mean().loc[np.flatnonzero(inner)]
    factor = np.vdot(drifts["ours"], drifts["theirs"]) / np.vdot(drifts["ours"], drifts["ours"])
    their_rate = len(kept) * tracking.seconds / step / ends["seconds"]
    print(
        f"{name}: {inner.sum()} of {len(shapes)} cells, {len(kept):,} particles, steps of {step:.0f} s\n"
        f"  share of a cell's water placed differently: mean {gap.mean():.3f}, median {np.median(gap):.3f}; "
        f"between two seeds of habsmc {noise.mean():.3f}\n"
        f"  OceanTracker's mean drift is {abs(factor):.2f} times habsmc's, turned by "
        f"{np.angle(factor, deg=True):.0f} degrees\n  million particle-steps a CPU second: habsmc "
        f"{rate / 1e6:.1f}, OceanTracker {their_rate / 1e6:.1f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds files/")
    parser.add_argument("python", help="a Python that has OceanTracker")
    parser.add_argument("--particles", type=int, default=1000, help="in each cell")
    parser.add_argument("--only", nargs="+", choices=MODELS, default=list(MODELS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", habsmc.HabsmcWarning)
    for name in options.only:
        with tempfile.TemporaryDirectory() as scratch:
            compare(name, options, Path(scratch))
