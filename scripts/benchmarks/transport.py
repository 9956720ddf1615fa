"""What `habsmc transport` costs, and how that grows with the cells and the days."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.measuring import note, verdict
from benchmarks.releases import PRESENT

MOST_TIMES = 12


def _eddies(folder: Path, side: int, days: int):
    """Return the cost of tracking `side` times `side` sites, 2 km apart, through made-up eddies."""
    time, axis = pd.date_range("2024-01-01", periods=4 * days + 1, freq="6h"), np.linspace(-1, 1, 101)
    phase, east, north = np.meshgrid(np.arange(len(time)) / 5, 20 * axis, 20 * axis, indexing="ij")
    flow = {"uo": 0.1 * np.sin(east + phase), "vo": 0.1 * np.cos(north - phase)}
    arrays = {
        name: (("time", "lat", "lon"), speed.astype("f4"), {"units": "m/s"}) for name, speed in flow.items()
    }
    xr.Dataset(arrays, {"time": time, "lat": axis, "lon": axis}).to_netcdf(folder / "a.nc", engine="h5netcdf")
    places = 0.018 * (np.indices((side, side)).reshape(2, -1).T - side / 2)
    pd.DataFrame(places, columns=["lon", "lat"]).rename_axis("site").to_csv(folder / "sites.csv")
    out = folder / f"{side}-{days}"
    cost = PRESENT.run("transport", folder / "a.nc", "--sites", folder / "sites.csv", "--out", out)
    cells = pd.read_csv(out / "transport.csv.gz")["source"].nunique()
    note(f"{cells:,} cells, {days} days: {cost}")
    return cells, cost


def more_cells_and_days(options):
    """Half a year of real currents; then ten times the cells, and the days, of made-up ones."""
    drift = options.data / "studies/drift"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _eddies(folder, 2, 1)  # which may have to compile
        cost = PRESENT.run(
            "transport", drift / "currents.nc", "--sites", drift / "sites.csv", "--out", folder / "real"
        )
        note(f"half a year of `drift`: {cost}")
        yield verdict("seconds", cost.seconds, most=60)
        (few, small), (many, wide), (_, long) = (
            _eddies(folder, *size) for size in ((10, 10), (68, 10), (10, 100))
        )
    for what, cost in ((f"{many / few:.1f} times the cells", wide), ("10 times the days", long)):
        yield verdict(f"times the CPU time at {what}", cost.cpu_seconds / small.cpu_seconds, most=MOST_TIMES)
        yield verdict("times the memory", cost.peak / small.peak, most=MOST_TIMES)
