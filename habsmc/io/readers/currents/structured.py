"""Grids of rows and columns: regular, curvilinear, and staggered as in ROMS.

Each grid cell becomes four triangles around its centre, so the coast runs along the edges of the land cells,
and a channel one cell wide stays open.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from habsmc.drift.mesh import signed_areas
from habsmc.io.readers.currents.files import Catalogue, Variable
from habsmc.io.readers.currents.layout import (
    Layout,
    Part,
    Region,
    outside,
    read_depth,
    read_positions,
    static_field,
)
from habsmc.io.readers.currents.velocities import Velocities
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.coordinates import WGS84, near

# Every this many rows and columns are enough to find the part of a large grid that is near the sites.
MOST_PROBED = 500


def _linear(sources: Array, targets: Array, extrapolate: bool = False) -> sparse.csr_array:
    """Return [target, source] the weights of linear interpolation between evenly spaced positions."""
    place = targets - sources[0]
    place = place if extrapolate else np.clip(place, 0, len(sources) - 1)
    left = np.clip(np.floor(place), 0, len(sources) - 2).astype(int)
    rows, share = np.tile(np.arange(len(targets)), 2), place - left
    return sparse.csr_array(
        (np.append(1 - share, share), (rows, np.append(left, left + 1))), (len(targets), len(sources))
    )


def _to_nodes(sources: list[Array], shape: tuple[int, ...], extrapolate: bool = False) -> sparse.csr_array:
    """Return the weights from values at some rows and columns to the cells' centres, and then corners."""
    blocks = [
        sparse.kron(
            *(
                _linear(own, np.arange(count + more) - more / 2, extrapolate)
                for own, count in zip(sources, shape, strict=True)
            )
        )
        for more in (0, 1)
    ]
    weights = sparse.csr_array(sparse.vstack(blocks))
    weights.eliminate_zeros()
    return weights


def _triangles(rows: int, columns: int) -> Array:
    """Return [cell * 4, 3] the nodes of each cell's triangles, which begin with its centre."""
    corners = rows * columns + np.arange((rows + 1) * (columns + 1)).reshape(rows + 1, -1)
    ring = np.stack([corners[:-1, :-1], corners[:-1, 1:], corners[1:, 1:], corners[1:, :-1]], -1).reshape(
        -1, 4
    )
    centres = np.broadcast_to(np.arange(rows * columns)[:, None], ring.shape)
    return np.stack([centres, ring, np.roll(ring, -1, axis=1)], axis=-1).reshape(-1, 3)


def _window(catalogue: Catalogue, x: Array, y: Array, crs: Any, region: Region) -> tuple[slice, slice]:
    """Return the rows and columns that hold all of the region, from their [row, column] coordinates."""
    strides = [size // MOST_PROBED + 1 for size in x.shape]
    probed = np.stack([each[:: strides[0], :: strides[1]] for each in (x, y)], axis=-1)
    wanted = np.nonzero(region.holds(region.plane.points(probed, crs)))
    if not len(wanted[0]):
        raise outside(catalogue, region)
    rows, columns = (
        slice(max((own.min() - 2) * stride, 0), min((own.max() + 2) * stride + 1, size))
        for own, stride, size in zip(wanted, strides, x.shape, strict=True)
    )
    return rows, columns


def _centres(catalogue: Catalogue, dimensions: set[str], region: Region) -> tuple[dict[str, Any], Array, Any]:
    """Return the grid's window, the [row, column] points of its cells, and its system if it is regular."""
    across, along, x, y, crs = read_positions(catalogue, dimensions, region)
    if x.ndim == 2:
        names, columns = list(across.sizes), np.arange(x.shape[1])
    else:
        names, columns = [*along.sizes, *across.sizes], np.arange(len(x))
        if crs == WGS84:  # a global grid may have its seam among the sites
            columns = np.unique(near(x, region.plane.lon).round(6), return_index=True)[1]
        x, y = np.broadcast_arrays(x[columns], y[:, None])
    if len(set(names)) != 2 or min(x.shape) < 3:
        raise InputError(
            f"{catalogue.name} has no grid of at least 3 by 3 cells. Give a map of the currents."
        )
    rows, chosen = _window(catalogue, x, y, crs, region)
    points = region.plane.points(np.stack([x[rows, chosen], y[rows, chosen]], axis=-1), crs)
    window = dict(zip(names, (np.arange(x.shape[0])[rows], columns[chosen]), strict=True))
    return window, points, crs if len(across.sizes) == 1 else None


def _staggered_part(catalogue: Catalogue, variable: Variable, window: dict[str, Any], axis: int) -> Part:
    """Return how to read a part of the velocity that lies on the faces between the cells along one axis."""
    own, sources = {}, []
    for number, (name, (centres, cells)) in enumerate(
        zip(list(variable.sizes)[-2:], window.items(), strict=True)
    ):
        total = next(each.sizes[centres] for each in catalogue.variables.values() if centres in each.sizes)
        offset = 0.0 if number != axis else -0.5 if variable.sizes[name] > total else 0.5
        own[name] = np.arange(max(cells[0] - 1, 0), min(cells[-1] + 2, variable.sizes[name]))
        sources.append(own[name] + offset - cells[0])
    return Part(own, _to_nodes(sources, tuple(map(len, window.values()))))


def _sea_mask(catalogue: Catalogue, window: dict[str, Any]) -> Array | None:
    sea = static_field(catalogue, catalogue.find("mask_rho", standard=["sea_binary_mask"]), window)
    land = static_field(catalogue, catalogue.find(standard=["land_binary_mask"]), window)
    return sea > 0.5 if sea is not None else None if land is None else land < 0.5


def _is_water(
    mask: Array | None, part: Part, shape: tuple[int, ...], staggered: bool, known: Array, moved: Array
) -> Array:
    """Return where there is water: where the mask says, and where there has ever been a velocity."""
    if mask is None and known.all() and moved.mean() > 0.2:  # such a file writes zeros on land
        known = ~ndimage.binary_opening(
            ~moved.reshape(*map(len, part.window.values())), np.ones((2, 2))
        ).ravel()
    water = (part.to_nodes @ known.astype(float))[: shape[0] * shape[1]] > 0
    if mask is not None:  # a staggered cell can be wet although neither of its faces along one axis is
        water = mask.ravel() & (water | staggered)
    return np.repeat(water, 4)


def structured_layout(catalogue: Catalogue, velocities: Velocities, region: Region) -> Layout:
    """Return the layout of a grid of rows and columns.

    Raises `InputError` if it does not reach the region.
    """
    staggered = set(velocities.u.sizes) != set(velocities.v.sizes)
    rho = catalogue.find("lon_rho", "x_rho") if staggered else velocities.u
    if rho is None:
        raise InputError(
            f"{catalogue.name}: {velocities.u.name} and {velocities.v.name} lie on different grids, and "
            f"there is no lon_rho to place them. Give the model's grid file too, or currents at the centres "
            f"of the cells."
        )
    window, centres, regular_crs = _centres(catalogue, set(rho.sizes), region)
    indices = [np.arange(count, dtype=float) for count in centres.shape]
    nodes = _to_nodes(indices, centres.shape, extrapolate=True) @ centres.ravel()
    at_centres, triangles = Part(window, _to_nodes(indices, centres.shape)), _triangles(*centres.shape)
    parts = at_centres, at_centres
    if staggered:
        parts = (
            _staggered_part(catalogue, velocities.u, window, 1),
            _staggered_part(catalogue, velocities.v, window, 0),
        )
    if staggered or (velocities.along_grid and regular_crs is None):
        x_axis = at_centres.to_nodes @ np.gradient(centres, axis=1).ravel()
    else:
        x_axis = region.plane.x_axis(nodes, regular_crs if velocities.along_grid else WGS84)
    depth, mask = read_depth(catalogue, window), _sea_mask(catalogue, window)
    return Layout(
        nodes=nodes,
        triangles=triangles,
        spacing=np.sqrt(4 * np.abs(signed_areas(nodes[triangles]))),
        depth=None if depth is None else at_centres.to_nodes @ depth.ravel(),
        x_axis=x_axis / np.abs(x_axis),
        parts=parts,
        is_water=partial(_is_water, mask, parts[0], centres.shape, staggered),
        wet_dry=staggered,
        edge_is_open=True,
    )
