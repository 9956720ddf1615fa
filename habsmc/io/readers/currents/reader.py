"""An ocean model's files, as currents on a mesh of the water around some sites."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import sparse

from habsmc.drift.currents import Currents, some_times
from habsmc.drift.mesh import COAST, OPEN_SEA, Mesh, neighbours_of
from habsmc.io.readers.currents.files import Catalogue
from habsmc.io.readers.currents.frames import Component, FrameReader, Place, component, places_by_time
from habsmc.io.readers.currents.layout import Layout, Region, outside
from habsmc.io.readers.currents.structured import structured_layout
from habsmc.io.readers.currents.unstructured import face_table, unstructured_layout
from habsmc.io.readers.currents.velocities import find_velocities, speed_factor
from habsmc.io.tables.notes import Notes, listed
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

FASTEST, SLOWEST = 6.0, 1e-3  # m/s, for the usual speed in the fastest hundredth of the water
# An edge of a mesh is open if this share of the flow beside it goes through it, and if that moves this share
# of the water that the mesh's usual current does.
OPEN_SHARE, OPEN_FLUX = 0.35, 0.3


@dataclass(frozen=True)
class CurrentsOptions:
    """What the user says of the currents. `velocity` names the variables of the two parts."""

    averaged: bool = False
    velocity: Sequence[str] | None = None
    unit: str | None = None


def _survey(
    components: Sequence[Component], places: Sequence[tuple[Place, Place]]
) -> tuple[Array, Array, set[int], bool]:
    """Return a summary of the currents, from a look at some of their times.

    Returns whether each value of the first part was ever known and ever moved, the frames that are empty, and
    whether what is known changes.
    """
    known, always, moved, empty = np.array(False), np.array(True), np.array(False), set()
    for frame in sorted({*some_times(len(places)).tolist(), len(places) - 1}):
        values = components[0].read(places[frame][0])
        if not np.isfinite(values).any():
            empty.add(frame)
            continue
        known, always, moved = (
            known | np.isfinite(values),
            always & np.isfinite(values),
            moved | (np.abs(values) > 0),
        )
        if len(others := components[1].read(places[frame][1])) == len(values):
            moved = moved | (np.abs(others) > 0)
    return known, moved, empty, bool((known != always).any())


def _water_mesh(layout: Layout, water: Array, region: Region) -> tuple[Mesh, Array]:
    """Return the mesh of the water near the sites, and the layout's number for each of its nodes."""
    across = neighbours_of(layout.triangles)
    kept = water & (layout.spacing > 0) & region.holds(layout.nodes)[layout.triangles].any(axis=1)
    # The last entry serves the edges of the grid, whose neighbour is -1.
    becomes = np.where(kept, np.cumsum(kept) - 1, np.where(water, OPEN_SEA, COAST))
    neighbours = np.append(becomes, OPEN_SEA if layout.edge_is_open else COAST)[across[kept]].astype(np.int32)
    used, triangles = np.unique(layout.triangles[kept], return_inverse=True)
    depth = None if layout.depth is None else layout.depth[used]
    return Mesh(layout.nodes[used], triangles.reshape(-1, 3), neighbours, layout.spacing[kept], depth), used


def _with_open_edges(currents: Currents) -> Currents:
    """Open the edges that the water flows through, since a mesh's files do not say which are coast."""
    mesh = currents.mesh
    ends = mesh.edges(mesh.neighbours == COAST)
    along, chosen = np.diff(mesh.nodes[ends])[:, 0], some_times(len(currents.times))
    flows = np.array([currents.frame(frame)[ends].mean(axis=1) for frame in chosen]) * np.abs(along) / along
    depth = np.ones(len(mesh.nodes)) if mesh.depth is None else np.maximum(mesh.depth, 0)
    through, speed = (np.sqrt(np.mean(part**2, axis=0)) for part in (flows.imag, np.abs(flows)))
    usual_flux = np.median(depth * currents.sampled_flow[1])
    is_open = (through > OPEN_SHARE * speed) & (through * depth[ends].mean(axis=1) > OPEN_FLUX * usual_flux)
    # There is no more of the mesh beyond the open sea, as there is beyond an island or a spit.
    middles, inside = mesh.nodes[ends].mean(axis=1), mesh.centres[np.nonzero(mesh.neighbours == COAST)[0]]
    outward = 1j * along * np.sign(((middles - inside) / along).imag)
    for lengths in (2, 5):
        is_open &= mesh.locate(middles + lengths * outward) < 0
    # An open boundary is several edges long, whereas the flow can seem to cross a single edge of a headland.
    touches = sparse.csr_array((np.ones(ends.size), (np.repeat(np.arange(len(ends)), 2), ends.ravel())))
    nearby = touches @ touches.T
    nearby = ((nearby @ nearby) > 0).astype(float)
    neighbours = mesh.neighbours.copy()
    neighbours[neighbours == COAST] = np.where(nearby @ is_open > nearby.sum(axis=1) / 2, OPEN_SEA, COAST)
    return replace(currents, mesh=replace(mesh, neighbours=neighbours))


def _check_speed(currents: Currents, name: str, notes: Notes) -> None:
    speed = float(np.quantile(currents.sampled_flow[1], 0.99))
    if speed > FASTEST:
        raise InputError(
            f"{name}: the currents would reach {speed:.0f} m/s. Give their real unit, such as --unit cm/s."
        )
    if speed < SLOWEST:
        notes.caution(f"{name}: the currents hardly move, at {speed:.1g} m/s. Check their unit (--unit).")


def read_currents(paths: Sequence[Path], region: Region, options: CurrentsOptions, notes: Notes) -> Currents:
    """Return the currents of some NetCDF files. Their velocities stay in the files until they are asked for.

    Raises `InputError` if they cannot be read, or do not reach the region.
    """
    catalogue = Catalogue(paths)
    u, v, is_averaged = velocities = find_velocities(catalogue, options.velocity, options.averaged)
    if table := face_table(catalogue):
        layout = unstructured_layout(catalogue, table, velocities, region)
    else:
        layout = structured_layout(catalogue, velocities, region)
    of_u, of_v = places_by_time(catalogue, u), places_by_time(catalogue, v)
    times = sorted(of_u.keys() & of_v.keys())
    if not times:
        raise InputError(
            f"{catalogue.name} has no time with both {u.name} and {v.name}. Give the files of both."
        )
    places = [(of_u[time], of_v[time]) for time in times]
    first, second = (
        component(catalogue, variable, layout.parts[k], places[0][k], k if u is v else None, options.averaged)
        for k, variable in enumerate((u, v))
    )
    known, moved, empty, has_gaps = _survey((first, second), places)
    if not known.any():
        raise outside(catalogue, region)
    mesh, used = _water_mesh(layout, layout.is_water(known, moved), region)
    if not len(used):
        raise outside(catalogue, region)
    times = [time for frame, time in enumerate(times) if frame not in empty]
    places = [(of_u[time], of_v[time]) for time in times]

    factor, averaged = speed_factor(u, options.unit), is_averaged or first.layers is not None
    depth = "averaged over depth" if averaged else "at the surface"
    notes.say(f"{catalogue.name}: the currents are {listed(dict.fromkeys([u.name, v.name]))}, {depth}.")
    if averaged != options.averaged:
        notes.caution(f"{catalogue.name} has only currents {depth}, so those are used.")
    if factor is None:
        notes.caution(f"{catalogue.name} gives no unit for {u.name}, so m/s was assumed. Set it with --unit.")
    if has_gaps and not layout.wet_dry:
        notes.caution(
            f"{catalogue.name} has gaps, which take the nearest current of their time. Water that was never "
            "measured is taken as land."
        )
    to_plane = (factor or 1.0) * layout.x_axis[used] * region.plane.scale(mesh.nodes)
    to_nodes = layout.parts[0].to_nodes[used], layout.parts[1].to_nodes[used]
    frame = FrameReader((first, second), places, to_nodes, mesh.nodes, to_plane, layout.wet_dry)
    stamps = tuple(f"{of_first.stamp} {of_second.stamp}" for of_first, of_second in places)
    currents = Currents(
        mesh, np.array(times), frame, stamps, sorted({str(each.path) for each in places[-1]}), averaged
    )
    _check_speed(currents, catalogue.name, notes)
    return currents if layout.edge_is_open else _with_open_edges(currents)
