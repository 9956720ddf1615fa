"""What every kind of grid gives: triangles, and the way from the model's values to their nodes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from habsmc.drift.cells import REACH
from habsmc.drift.plane import Plane, as_pairs
from habsmc.io.readers.currents.files import Catalogue, Variable, attribute, unit_of
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.coordinates import WGS84

# Currents are read this far from the sites, so that water can leave the cells and come back.
READ_WITHIN = 1.5 * REACH
DEPTH_NAMES = ("h", "depth", "deptho", "bathymetry")
DEPTH_STANDARD = tuple(f"sea_floor_depth_below_{level}" for level in ("geoid", "sea_level", "sea_surface"))


class Region(NamedTuple):
    """Where currents are wanted: around `sites`, which are points on the `plane`.

    `crs` is that of a model whose positions are metres in a system that it does not name.
    """

    plane: Plane
    sites: Array
    crs: str | None

    def holds(self, points: Array) -> Array:
        """Return [...] whether each point is near enough to a site to be read."""
        known, near = np.isfinite(points), np.zeros(points.shape, bool)
        tree = KDTree(as_pairs(self.sites))
        near[known] = np.isfinite(tree.query(as_pairs(points[known]), distance_upper_bound=READ_WITHIN)[0])
        return near


class Part(NamedTuple):
    """How one part of the velocity is read.

    window    the indices to read, for each horizontal dimension in order
    to_nodes  [node, value] the weights by which those values, flattened, are averaged at each node
    """

    window: dict[str, Any]
    to_nodes: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Layout:
    """A model's grid within a region, with its land.

    nodes, triangles, spacing, depth  as in `Mesh`
    x_axis    [node] the direction of the first part of the velocity, as a complex number of length 1
    parts     the two parts of the velocity
    is_water  gives [triangle] from [value] whether the first part was ever known, and ever moved
    wet_dry   whether a missing velocity is still water, as on a dry bank. Otherwise it was not measured
    edge_is_open  whether the edge of the grid is all open sea. Otherwise the flow across it tells
    """

    nodes: Array
    triangles: Array
    spacing: Array
    depth: Array | None
    x_axis: Array
    parts: tuple[Part, Part]
    is_water: Callable[[Array, Array], Array]
    wet_dry: bool
    edge_is_open: bool


def outside(catalogue: Catalogue, region: Region) -> InputError:
    return InputError(
        f"{catalogue.name} has no water near the sites, which lie around longitude {region.plane.lon:g}, "
        f"latitude {region.plane.lat:g}. Check their positions{', and --crs' * bool(region.crs)}, or give "
        f"other currents."
    )


def _system_of_metres(catalogue: Catalogue, x: Variable, region: Region) -> Any:
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    mapping = next(
        (each for each in catalogue.variables.values() if attribute(each, "grid_mapping_name", "crs_wkt")),
        None,
    )
    try:
        crs = CRS.from_user_input(region.crs) if region.crs else mapping and CRS.from_cf(mapping.attrs)
    except (CRSError, KeyError):
        crs = None
    if crs is None or not crs.is_projected:
        raise InputError(
            f"{catalogue.name}: {x.name} is in metres, on a grid that is not named. Give its code with "
            f"--crs, such as --crs EPSG:2193."
        )
    return crs


def _positions(
    catalogue: Catalogue, dimensions: set[str], usual: tuple[str, ...], standard: str
) -> list[Variable]:
    """Return the variables on just these dimensions that may be one coordinate, the likeliest first."""
    every = [each for each in catalogue.variables.values() if each.sizes and set(each.sizes) <= dimensions]
    found = [each for name in usual for each in every if each.name.lower() == name]
    return found + [each for each in every if attribute(each, "standard_name") == standard]


def read_positions(
    catalogue: Catalogue, dimensions: set[str], region: Region
) -> tuple[Variable, Variable, Array, Array, Any]:
    """Return the two variables that place the points on some dimensions, their values, and their system.

    Raises `InputError` if there are none, or if they are metres in a system that nothing names.
    """
    for x_names, y_names, x_standard, y_standard in (
        (
            ("lon_rho", "lon", "longitude", "nav_lon"),
            ("lat_rho", "lat", "latitude", "nav_lat"),
            "longitude",
            "latitude",
        ),
        (
            ("x_rho", "x", "schism_hgrid_node_x"),
            ("y_rho", "y", "schism_hgrid_node_y"),
            "projection_x_coordinate",
            "projection_y_coordinate",
        ),
    ):
        xs, ys = (
            _positions(catalogue, dimensions, *own) for own in ((x_names, x_standard), (y_names, y_standard))
        )
        if xs and ys and np.nanmax(np.abs(x := catalogue.values(xs[0]))) > 0:  # FVCOM writes zeros for none
            y, unit = catalogue.values(ys[0]), unit_of(xs[0]).lower()
            if x_standard == "longitude" or unit.startswith("deg"):
                return xs[0], ys[0], x, y, WGS84
            metres = 1000.0 if unit.startswith("k") else 1.0
            return xs[0], ys[0], metres * x, metres * y, _system_of_metres(catalogue, xs[0], region)
    raise InputError(
        f"{catalogue.name} has no longitudes and latitudes for its currents. If the model keeps its grid in "
        "another file, give that too."
    )


def static_field(catalogue: Catalogue, variable: Variable | None, window: dict[str, Any]) -> Array | None:
    """Return a variable within a window, in the order of its dimensions; None if it is not on them."""
    if variable is None or not set(window) <= set(variable.sizes):
        return None
    own = [dimension for dimension in variable.sizes if dimension in window]
    values = catalogue.values(variable, **dict.fromkeys(variable.sizes, 0) | window)
    return values.transpose([own.index(dimension) for dimension in window])


def read_depth(catalogue: Catalogue, window: dict[str, Any]) -> Array | None:
    """Return the depth of the sea within a window, if the files give it."""
    for variable in (*map(catalogue.find, DEPTH_NAMES), catalogue.find(standard=DEPTH_STANDARD)):
        if (depth := static_field(catalogue, variable, window)) is not None:
            return np.nan_to_num(depth if np.nanmedian(depth) >= 0 else -depth)
    return None
