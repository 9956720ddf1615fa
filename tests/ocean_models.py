"""Small files in the layouts of real ocean models, whose currents are known exactly.

Positions are complex metres east and north of `CENTRE`. A `flow(points, seconds)` is complex m/s.
"""

import json

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from pyproj import Transformer

CENTRE = 173.0, -41.0
GRID_CRS = f"+proj=tmerc +lon_0={CENTRE[0]} +lat_0={CENTRE[1]} +x_0=500000 +y_0=500000 +datum=WGS84"
SPACING, HALF = 1000.0, 25
KINDS = ("regular", "roms", "fvcom", "schism")
START = "2024-03-01"
_TO_DEGREES = Transformer.from_crs(GRID_CRS, "OGC:CRS84", always_xy=True)


def degrees(points):
    return _TO_DEGREES.transform(np.real(points) + 5e5, np.imag(points) + 5e5)


def _metres(lon, lat):
    x, y = _TO_DEGREES.transform(lon, lat, direction="INVERSE")
    return x - 5e5 + 1j * (y - 5e5)


def _from_true_east(points):
    """Turns a velocity on the grid into one that is measured from true east."""
    lon, lat = degrees(points)
    east = _metres(lon + 1e-4, lat) - points
    return np.abs(east) / east


def no_land(points):
    return np.zeros(points.shape, bool)


def _lattice(rows=0.0, columns=0.0, turn=1.0):
    def steps(shift):
        return SPACING * (np.arange(-HALF, HALF + 1 - (shift > 0)) + shift)

    return (steps(columns) + 1j * steps(rows)[:, None]) * turn


def _in_time(flow, points, seconds):
    return np.array([flow(points, time) + 0 * points for time in seconds])


def _regular(flow, land, seconds):
    lon, lat = degrees(_lattice()[HALF])[0], degrees(_lattice()[:, HALF])[1][::-1]
    points = _metres(*np.meshgrid(lon, lat))
    velocity = np.where(
        land(points), np.nan * (1 + 1j), 100 * _in_time(flow, points, seconds) * _from_true_east(points)
    )
    return {
        "lon": ("lon", lon),
        "lat": ("lat", lat),
        **{
            name: (
                ("time", "lat", "lon"),
                part,
                {"units": "cm s-1", "standard_name": f"{way}_sea_water_velocity"},
            )
            for name, way, part in (("a", "eastward", velocity.real), ("b", "northward", velocity.imag))
        },
    }


def _roms(flow, land, seconds):
    """It is rotated and has no `angle`. Its lower layer flows the other way."""
    turn = np.exp(0.5j)
    rho, water = _lattice(turn=turn), ~land(_lattice(turn=turn))
    u = np.where(
        water[:, 1:] & water[:, :-1], (_in_time(flow, _lattice(0, 0.5, turn), seconds) / turn).real, np.nan
    )
    v = np.where(
        water[1:] & water[:-1], (_in_time(flow, _lattice(0.5, 0, turn), seconds) / turn).imag, np.nan
    )
    fields = dict(
        zip(("lon_rho", "lat_rho"), degrees(rho), strict=True), mask_rho=1.0 * water, h=40.0 * water
    )
    return {name: (("eta_rho", "xi_rho"), values) for name, values in fields.items()} | {
        "s_rho": ("s_rho", [-0.75, -0.25]),
        **{
            name: (
                ("time", "s_rho", f"eta_{name}", f"xi_{name}"),
                np.stack([-part / 2, part], 1),
                {"units": "meter second-1"},
            )
            for name, part in (("u", u), ("v", v))
        },
    }


def _squares(land):
    nodes = _lattice(0.5, 0.5)
    number = np.arange(nodes.size).reshape(nodes.shape)
    squares = np.stack([number[:-1, :-1], number[:-1, 1:], number[1:, 1:], number[1:, :-1]], -1).reshape(
        -1, 4
    )
    return nodes.ravel(), squares[~land(nodes.ravel()[squares].mean(axis=1))]


def _fvcom(flow, land, seconds):
    nodes, squares = _squares(land)
    triangles = np.vstack([squares[:, :3], squares[:, [0, 2, 3]]])
    centres = nodes[triangles].mean(axis=1)
    velocity = (_in_time(flow, centres, seconds) * _from_true_east(centres))[:, None]
    lon, lat = degrees(nodes)
    return {
        "lon": ("node", lon),
        "lat": ("node", lat),
        "nv": (("three", "nele"), triangles.T + 1, {"start_index": 1}),
        "u": (("time", "siglay", "nele"), velocity.real, {"units": "meters s-1", "long_name": "Eastward"}),
        "v": (("time", "siglay", "nele"), velocity.imag, {"units": "meters s-1", "long_name": "Northward"}),
    }


def _schism(flow, land, seconds):
    """Half of its faces are quadrangles."""
    nodes, squares = _squares(land)
    halves = np.vstack([squares[::2, :3], squares[::2, [0, 2, 3]]])
    faces = np.vstack([squares[1::2], np.pad(halves, ((0, 0), (0, 1)), constant_values=-1)])
    velocity = _in_time(flow, nodes, seconds)
    return {
        "SCHISM_hgrid_node_x": ("node", nodes.real + 5e5),
        "SCHISM_hgrid_node_y": ("node", nodes.imag + 5e5),
        "SCHISM_hgrid_face_nodes": (("face", "four"), faces + 1, {"start_index": 1}),
        "depth": ("node", np.full(len(nodes), 40.0)),
        "dahv": (("time", "node", "two"), np.stack([velocity.real, velocity.imag], -1), {"units": "m/s"}),
    }


def write_model(path, kind, flow, land=no_land, hours=(0, 12, 24)):
    seconds = 3600.0 * np.array(hours)
    variables = {"regular": _regular, "roms": _roms, "fvcom": _fvcom, "schism": _schism}[kind](
        flow, land, seconds
    )
    variables["time"] = "time", seconds, {"units": f"seconds since {START}"}
    xr.Dataset(variables).to_netcdf(path, engine="h5netcdf")
    return path


def write_boxes(path, **boxes):
    """Each box is (west, south, east, north) in km."""
    features = []
    for name, bounds in boxes.items():
        corners = shapely.get_coordinates(shapely.box(*bounds)) @ [1000, 1000j]
        geometry = {"type": "Polygon", "coordinates": [np.column_stack(degrees(corners)).tolist()]}
        features.append({"type": "Feature", "properties": {"site": name}, "geometry": geometry})
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def write_points(path, columns=(), **points):
    """Each point is complex km."""
    lon, lat = degrees(1000 * np.array(list(points.values()), complex))
    pd.DataFrame({"site": list(points), "lon": lon, "lat": lat, **dict(columns)}).to_csv(path, index=False)
    return path
