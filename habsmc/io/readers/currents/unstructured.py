"""Meshes of triangles and quadrangles, as FVCOM and SCHISM write them."""

from functools import partial

import numpy as np
from scipy import sparse

from habsmc.drift.currents import some_times
from habsmc.drift.mesh import signed_areas
from habsmc.io.readers.currents.files import Catalogue, Variable, attribute
from habsmc.io.readers.currents.layout import Layout, Part, Region, read_depth, read_positions
from habsmc.io.readers.currents.velocities import Velocities
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.coordinates import WGS84

# The variables that mark wet and dry faces, each with its value for a wet one.
WET_FLAGS = {"wet_cells": 1, "wetdry_elem": 0, "dryFlagElement": 0}


def face_table(catalogue: Catalogue) -> Variable | None:
    """Return the variable that lists the nodes of each face, if the model has a mesh."""
    by_role = (
        each
        for each in catalogue.variables.values()
        if attribute(each, "cf_role") == "face_node_connectivity"
    )
    return catalogue.find("nv", "SCHISM_hgrid_face_nodes") or next(by_role, None)


def _faces(catalogue: Catalogue, table: Variable) -> tuple[str, Array, Array]:
    """Return the dimension of the faces, the [triangle, 3] nodes of their triangles, and the face of each."""
    nodes, names = np.nan_to_num(catalogue.values(table), nan=-1).astype(np.int64), list(table.sizes)
    if nodes.shape[0] < nodes.shape[1]:
        nodes, names = nodes.T, names[::-1]
    nodes = nodes - int(float(attribute(table, "start_index") or nodes[:, :3].min()))
    quadrangles = np.flatnonzero(nodes[:, -1] >= 0) if nodes.shape[1] > 3 else np.zeros(0, int)
    second_halves = nodes[quadrangles][:, [0, 2, -1]]
    return names[0], np.vstack([nodes[:, :3], second_halves]), np.append(np.arange(len(nodes)), quadrangles)


def _ever_wet(catalogue: Catalogue, dimension: str, count: int) -> Array:
    """Return [face] whether it is wet at any of the times that are sampled."""
    for name, wet in WET_FLAGS.items():
        if (flag := catalogue.find(name)) and list(flag.sizes)[1:] == [dimension]:
            copies, clock = catalogue.copies[flag.name], next(iter(flag.sizes))
            frames = [(copy, row) for copy in copies for row in range(copy.sizes[clock])]
            chosen = (frames[k] for k in some_times(len(frames)))
            return np.any([catalogue.values(copy, **{clock: row}) == wet for copy, row in chosen], axis=0)
    return np.ones(count, bool)


def _is_water(wet: Array, values_of: Array, known: Array, moved: Array) -> Array:
    """Return which triangles are water.

    `values_of` [triangle, k] are the positions of the velocities that belong to each.
    """
    return wet & known[values_of].any(axis=1)


def unstructured_layout(
    catalogue: Catalogue, table: Variable, velocities: Velocities, region: Region
) -> Layout:
    """Return the layout of a mesh. Velocities on its faces are averaged at the nodes, by area."""
    faces, triangles, face_of = _faces(catalogue, table)
    sizes = {name: size for each in catalogue.variables.values() for name, size in each.sizes.items()}
    of_nodes = {name for name, size in sizes.items() if size > triangles.max() and name != faces}
    across, _, x, y, crs = read_positions(catalogue, of_nodes, region)
    (dimension,), nodes = across.sizes, region.plane.points(np.column_stack([x, y]), crs)
    areas = np.nan_to_num(np.abs(signed_areas(nodes[triangles])))
    if faces in velocities.u.sizes:
        links = triangles.ravel(), np.repeat(face_of, 3)
        to_nodes = sparse.csr_array((np.repeat(areas, 3), links), (len(nodes), sizes[faces]))
        part, values_of = Part({faces: slice(None)}, to_nodes), face_of[:, None]
    elif dimension in velocities.u.sizes:
        part, values_of = (
            Part({dimension: slice(None)}, sparse.eye_array(len(nodes), format="csr")),
            triangles,
        )
    else:
        raise InputError(
            f"{catalogue.name}: {velocities.u.name} is on neither the nodes nor the faces of the mesh. Name "
            "currents that are, with --velocity U V."
        )
    return Layout(
        nodes=nodes,
        triangles=triangles,
        spacing=np.sqrt(2 * areas),
        depth=read_depth(catalogue, {dimension: slice(None)}),
        x_axis=region.plane.x_axis(nodes, crs if velocities.along_grid else WGS84),
        parts=(part, part),
        is_water=partial(_is_water, _ever_wet(catalogue, faces, sizes[faces])[face_of], values_of),
        wet_dry=True,
        edge_is_open=False,
    )
