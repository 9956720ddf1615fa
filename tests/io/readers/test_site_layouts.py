"""One region written in many layouts reads back the same, and damaged files give only clear errors."""

import json
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from pyproj import Geod
from scipy import sparse
from scipy.spatial.distance import pdist

from habsmc.io.writers.exports import _geometries
from habsmc.report.summary import describe
from habsmc.runtime.errors import InputError
from tests.io.gis_files import in_system, write_layer, zipped
from tests.io.input_files import SITES, dense, load, write
from tests.io.readers.test_layers import KML, POINTS, geojson
from tests.io.readers.test_oceantracker import write_parameters, write_statistic

pytestmark = pytest.mark.slow

NAMES = ["Ōpua", "Café Bay", "St. Mary's", "Loch 7", "Ærø", "a, b", "<b>&", "三重", "NA-1"]
# A longitude and latitude, and coordinate systems that are used there.
PLACES = [
    (174.0, -41.2, ["EPSG:2193", "EPSG:27200", "EPSG:3857"]),
    (-122.6, 47.9, ["EPSG:2285", "EPSG:26910", "EPSG:4269"]),
    (5.2, 60.4, ["EPSG:25832", "EPSG:3035", "EPSG:3857"]),
    (179.98, -16.8, ["EPSG:3460", "EPSG:3832"]),
]


@dataclass
class Region:
    table: pd.DataFrame
    lonlat: np.ndarray
    shares: np.ndarray
    crs: str


def draw_region(rng):
    count = int(rng.integers(4, len(NAMES)))
    lon, lat, systems = PLACES[rng.integers(len(PLACES))]
    columns = {
        "site": rng.choice(NAMES, count, replace=False).tolist(),
        "volume": rng.integers(1, 900, count) + 0.25,
        "zone": rng.choice(["North", "Sør"], count).tolist(),
        "depth": rng.integers(2, 60, count) + 0.5,
        "licence_no": rng.integers(1000, 9999, count),
    }
    shares = (np.eye(count) + rng.integers(0, 3, (count, count)) * (rng.random((count, count)) < 0.5)) / 32
    lonlat = [lon, lat] + rng.uniform(-0.05, 0.05, (count, 2))
    return Region(pd.DataFrame(columns), lonlat, shares, str(rng.choice([*systems, "EPSG:4326"])))


def sites_as_table(region, folder, rng, suffix):
    x, y = shapely.get_coordinates(in_system(shapely.points(region.lonlat), region.crs)).T
    keys, table = {"crs": region.crs}, region.table.assign(x=x, y=y)
    if rng.random() < 0.5:
        renamed = {"x": "Øst", "y": "Nord", "volume": "Vann (m3)", "zone": "Sone"}
        keys, table = keys | renamed, table.rename(columns=renamed)
    table, path = table[rng.permutation(table.columns)], folder / f"sites{suffix}"
    if suffix == ".xlsx":
        table.to_excel(path, index=False)
    else:
        separator, decimal = [(",", "."), (";", ","), ("\t", ".")][rng.integers(3)]
        table.to_csv(
            path, index=False, sep=separator, decimal=decimal, encoding=rng.choice(["utf-8", "utf-16"])
        )
    return keys | {"file": path.name}


def sites_as_layer(region, folder, rng, suffix):
    inner = {".zip": ".shp", ".kmz": ".kml"}.get(suffix, suffix)
    crs = "EPSG:4326" if inner == ".kml" else region.crs
    shapes = shapely.points(region.lonlat)
    if rng.random() < 0.5:
        shapes = shapely.buffer(shapes, 0.002, quad_segs=2)
    shapes = in_system(shapes, crs)
    if crs == "EPSG:4326":  # KML has no longitudes beyond 180
        shapes = shapely.transform(shapes, lambda points: points - [360, 0] * (points > 180))
    says = inner == ".kml" or rng.random() < 0.7
    (folder / "layer").mkdir()
    fields = region.table.to_dict("list")
    path = write_layer(folder / "layer" / f"sites{inner}", shapes, fields, crs if says else None)
    if suffix != inner:
        path = write(
            folder, f"sites{suffix}", zipped({part.name: part.read_bytes() for part in path.parent.iterdir()})
        )
    return {"file": str(path)} | ({} if says else {"crs": crs})


def transport_as(layout, region, folder, rng):
    names = region.table["site"]
    down, across = rng.permutation(len(names)), rng.permutation(len(names))
    frame = (
        pd.DataFrame(region.shares, names, names)
        .iloc[down, across]
        .rename_axis(index="source", columns="sink")
    )
    path = folder / f"flow.{layout.split()[-1]}"
    if layout == "labelled csv":
        frame.rename_axis(index=None).to_csv(path)
    elif layout == "transposed xlsx":
        frame.T.rename_axis(index=None).to_excel(path)
        return {"file": path.name, "rows": "destination"}
    elif layout == "bare txt":
        np.savetxt(path, 100 * region.shares, fmt="%.5f")
        return {"file": path.name, "normalise": "percent"}
    elif layout == "links csv":
        frame.stack().rename("share").loc[lambda share: share > 0].to_csv(path, sep=";", decimal=",")
    elif layout == "npy":
        np.save(path, region.shares)
    elif layout == "sparse npz":
        sparse.save_npz(path, sparse.csr_array(region.shares))
    else:
        array = xr.DataArray(
            frame.to_numpy(), [(axis.name, np.array(axis, object)) for axis in frame.axes], name="p"
        )
        engine = "scipy" if layout == "classic nc" else "h5netcdf"
        (array.T if rng.random() < 0.5 else array).to_netcdf(path, engine=engine)
    return {"file": path.name}


SITE_LAYOUTS = [".csv", ".xlsx", ".geojson", ".shp", ".zip", ".gpkg", ".kml", ".kmz"]
TRANSPORT_LAYOUTS = [
    *("labelled csv", "transposed xlsx", "bare txt", "links csv", "npy", "sparse npz"),
    *("classic nc", "hdf nc", "hdf nc4"),
]


@pytest.mark.parametrize("seed", range(32))
def test_every_layout_gives_the_same_region(tmp_path, seed):
    rng = np.random.default_rng(seed)
    region, suffix = draw_region(rng), SITE_LAYOUTS[seed % len(SITE_LAYOUTS)]
    keys = {
        "sites": (sites_as_table if suffix in (".csv", ".xlsx") else sites_as_layer)(
            region, tmp_path, rng, suffix
        ),
        "transport": transport_as(TRANSPORT_LAYOUTS[seed % len(TRANSPORT_LAYOUTS)], region, tmp_path, rng),
    }
    study = load(tmp_path, keys)
    sites, table = study.sites, region.table
    assert (sites.names, sites.zones) == (tuple(table["site"]), tuple(table["zone"]))
    np.testing.assert_allclose(sites.volume, 1000 * table["volume"])
    np.testing.assert_equal(sites.covariates, {"depth": table["depth"].to_numpy()})
    np.testing.assert_allclose(dense(study), region.shares)
    metres = pdist(region.lonlat, lambda one, other: Geod(ellps="WGS84").inv(*one, *other)[2])
    np.testing.assert_allclose(pdist(sites.xy), metres, rtol=0.006)
    for geometry, centre in zip(_geometries(sites), region.lonlat, strict=True):
        corners = shapely.get_coordinates(shapely.geometry.shape(geometry))
        assert np.abs(corners[:, 0]).max() <= 180
        assert np.abs((corners - centre + 180) % 360 - 180).max() < 0.0021


ODD_VALUES = [
    None,
    True,
    -1,
    0,
    1e308,
    10**400,
    float("nan"),
    "",
    "x",
    "\ud800",
    [],
    [[]],
    {},
    [1],
    {"type": 1},
]


def with_a_value_changed(item, rng):
    """JSON with one of its values, at any depth, swapped for an odd one."""
    if not isinstance(item, dict | list) or not item or rng.random() < 0.12:
        return ODD_VALUES[rng.integers(len(ODD_VALUES))]
    key = list(item if isinstance(item, dict) else range(len(item)))[rng.integers(len(item))]
    copy = item.copy()
    copy[key] = with_a_value_changed(item[key], rng)
    return copy


def damaged(content, suffix, rng):
    if suffix.endswith("json") and rng.random() < 0.8:
        return json.dumps(with_a_value_changed(json.loads(content), rng))
    # The HDF5 library itself can loop for ever on changed bytes, so its files are only cut.
    start, kind = int(rng.integers(len(content))), rng.integers(2 if content.startswith(b"\x89HDF") else 4)
    if kind == 0:
        return content[:start]
    if kind == 1:
        return content[:start] + content[start + int(rng.integers(1, 40)) :]
    changed = np.frombuffer(content, np.uint8).copy()
    filled = np.flatnonzero(changed)
    changed[rng.choice(filled, 3)] = (
        rng.integers(256, size=3) if kind == 2 else changed[rng.choice(filled, 3)]
    )
    return changed.tobytes()


def write_sound_files(folder):
    """Returns the study's keys for each file that can then be damaged."""
    squares = shapely.buffer(POINTS, 0.005, cap_style="square")
    grid, fields = in_system(squares, "EPSG:2193"), {"site": ["A", "Bé"], "volume": [1, 2], "depth": [3, 4]}
    for suffix in (".shp", ".gpkg"):
        write_layer(folder / f"a{suffix}", grid, fields, "EPSG:2193")
    write(folder, "a.geojson", geojson(squares, crs={"type": "name", "properties": {"name": "EPSG:4167"}}))
    write(folder, "a.kml", KML)
    write(folder, "a.kmz", zipped({"doc.kml": KML}))
    write(
        folder,
        "a.csv",
        "site,x,y,volume,depth,year\nA,1683000,5438000,1,4.5,1999\nB,1684000,5439000,,3,2001\n",
    )
    write(folder, "sites.csv", SITES)
    coordinates = {"source": list("ABC"), "sink": list("ABC"), "time": pd.to_datetime(["2024-01-01"])}
    flow = xr.Dataset({"p": (("time", "source", "sink"), np.eye(3)[None])}, coordinates)
    flow.to_netcdf(folder / "classic.nc", engine="scipy")
    flow.to_netcdf(folder / "hdf.nc", engine="h5netcdf")
    write_statistic(folder)
    write_parameters(folder, counting_probability=1.0)
    tracked = {"sites.file": "sites.csv", "transport.file": "stats*.nc"}
    return {
        **{name: {"sites.file": name} for name in ("a.shp", "a.gpkg", "a.geojson", "a.kml", "a.kmz")},
        **{name: {"sites.file": "a.shp"} for name in ("a.shx", "a.dbf", "a.prj", "a.cpg")},
        "a.csv": {"sites.file": "a.csv", "sites.crs": "EPSG:2193"},
        **{name: {"sites.file": "sites.csv", "transport.file": name} for name in ("classic.nc", "hdf.nc")},
        "stats_polygon_age_001_age.nc": tracked,
        "params_raw_user_.json": tracked,
    }


@pytest.mark.parametrize("seed", [0, 1])
def test_damaged_files_give_a_study_or_a_clear_error(tmp_path, seed):
    rng, read = np.random.default_rng(seed), 0
    for name, keys in write_sound_files(tmp_path).items():
        path = tmp_path / name
        sound = path.read_bytes()
        for _ in range(20 if name.endswith("json") else 6):
            write(tmp_path, name, damaged(sound, path.suffix, rng))
            try:
                study = load(tmp_path, keys)
            except InputError as error:
                assert any(word in str(error) for word in ("a.", ".nc", "sites.")), name
                continue
            read += 1
            assert np.isfinite(dense(study)).all() and np.isfinite(study.sites.volume).all()
            with warnings.catch_warnings(action="ignore"):
                json.dumps(
                    [describe(study).text, _geometries(study.sites)], ensure_ascii=False, allow_nan=False
                ).encode()
        write(tmp_path, name, sound)
    assert read > 20
