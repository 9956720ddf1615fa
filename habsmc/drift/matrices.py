"""Releases particles in every cell, and counts where they end up: a transport matrix for each period."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import shapely
from scipy import sparse

from habsmc.drift.cell_index import NO_CELL, CellIndex, cells_at, index_cells
from habsmc.drift.currents import HOUR, Currents, Period
from habsmc.drift.mesh import Mesh
from habsmc.drift.particles import LOST, Particles, Triangles, advance
from habsmc.drift.plane import Plane, as_pairs
from habsmc.runtime.arrays import Array
from habsmc.runtime.executors import Executor, available_cores
from habsmc.runtime.streams import stream
from habsmc.study.geography import site_spacing_km

SURFACE_LAYER, SHALLOWEST = 10.0, 0.5  # metres
FEWEST_STEPS, SHORTEST_STEP = 24, 20.0
# Multiples of these, modulo 1, fill a square evenly. They are the inverse powers of the plastic number.
EVEN_STRIDES = np.array([0.7548776662466927, 0.5698402909980532])


@dataclass(frozen=True)
class Tracking:
    """How particles are tracked.

    seconds       the time that a matrix covers
    step_seconds  the longest step
    diffusivity   in m²/s
    particles     released in each cell
    """

    seconds: int
    step_seconds: float
    diffusivity: float
    particles: int
    seed: int


def usual_diffusivity(spacing: float) -> float:
    """Return the diffusivity in m²/s of the eddies that a grid of this spacing in metres cannot resolve.

    They are taken to be up to four cells wide. At a scale of `l` cm, dye in the sea spreads with a
    diffusivity of 0.0103 l^1.15 cm²/s (Okubo, 1971, "Oceanic diffusion diagrams", Deep-Sea Research 18).
    """
    return float(f"{0.0103e-4 * (400 * spacing) ** 1.15:.2g}")


def usual_step(currents: Currents, seconds: int) -> float:
    """Return a step in which the usual current crosses under half a grid cell, in 98% of the mesh."""
    mesh = currents.mesh
    speed = currents.sampled_flow[1][mesh.triangles].max(axis=1)
    crossing = np.quantile(mesh.spacing / np.maximum(speed, 1e-6), 0.02)
    return float(min(max(round(crossing / 2), SHORTEST_STEP), HOUR, seconds / FEWEST_STEPS))


def usual_cell_width(currents: Currents, positions: Array, seconds: int) -> float:
    """Return the width in metres of the cells beside the sites: about as wide as the sites are apart.

    It is at most half the way that water travels in the time of a matrix, but no finer than the model's grid.
    """
    mesh, near = currents.mesh, currents.mesh.nearest(positions)
    widths = [np.sqrt(mesh.areas.sum()) / 10, np.median(currents.sampled_flow[1]) * seconds / 2]
    widths += [1000 * site_spacing_km(as_pairs(positions))] * (len(np.unique(positions)) > 1)
    return float(max(min(widths), np.median(mesh.spacing[near])))


class Release(NamedTuple):
    """[particle] where each begins, and its `weight`: its share of its `cell`'s water. `volumes` are m³."""

    points: Array
    triangle: Array
    cell: Array
    weight: Array
    volumes: Array


def _even_points(shape: shapely.Geometry, count: int) -> Array:
    """Return about `count` points that fill a shape evenly: exactly that many, if it is in one piece."""
    found = [np.zeros(0, complex)]
    for part in shapely.get_parts(shape):
        if not (wanted := round(count * part.area / shape.area) if part.area else 0):
            continue
        corners = shapely.get_coordinates(shapely.oriented_envelope(part)) @ [1, 1j]
        sides = corners[[1, 3]] - corners[0]
        tries = min(int(1.3 * wanted * abs(sides.prod()) / part.area) + 50, 1000 * wanted)
        points = corners[0] + ((0.5 + np.arange(tries)[:, None] * EVEN_STRIDES) % 1) @ sides
        found.append(points[shapely.contains_xy(part, points.real, points.imag)][:wanted])
    return np.concatenate(found)


def release_in(shapes: Array, currents: Currents, plane: Plane, count: int) -> Release:
    """Return `count` particles in each cell.

    Its water is as deep as the currents reach, where that is known.
    """
    mesh, each = currents.mesh, [_even_points(shape, count) for shape in shapes]
    points, cell = np.concatenate(each), np.repeat(np.arange(len(shapes)), [len(own) for own in each])
    triangle = mesh.locate(points)
    points, cell, triangle = (values[triangle >= 0] for values in (points, cell, triangle))
    depth = (
        np.full(len(points), SURFACE_LAYER) if mesh.depth is None else mesh.at(mesh.depth, points, triangle)
    )
    column = (
        np.clip(depth, SHALLOWEST, np.inf if currents.averaged else SURFACE_LAYER) / plane.scale(points) ** 2
    )
    totals, counts = (np.bincount(cell, weights, len(shapes)) for weights in (column, None))
    return Release(
        points, triangle, cell, column / totals[cell], shapely.area(shapes) * totals / np.maximum(counts, 1)
    )


def kernel_mesh(mesh: Mesh, plane: Plane) -> Triangles:
    return Triangles(
        mesh.barycentric, mesh.triangles.astype(np.uint32), mesh.neighbours, plane.scale(mesh.centres)
    )


def carry(
    currents: Currents, mesh: Triangles, tracking: Tracking, period: Period, particles: Particles
) -> int:
    """Move the particles through a period, with two frames in memory.

    Returns the number of particle-steps.
    """
    frames = [
        period.frames[0],
        *period.frames,
        period.frames[-1],
    ]  # the first and last hold beyond their times
    times = currents.times[frames].tolist()
    times[0], times[-1] = min(times[0], period.start), max(times[-1], period.end)
    read, taken = dict[int, Array](), 0
    for (first, earlier), (second, later) in itertools.pairwise(zip(frames, times, strict=True)):
        start, end = max(earlier, period.start), min(later, period.end)
        if start >= end:
            continue
        read = {frame: read[frame] if frame in read else currents.frame(frame) for frame in {first, second}}
        flow = np.hstack([as_pairs(read[first]), as_pairs(read[second] - read[first])])
        begins, ends = ((time - earlier) / (later - earlier) for time in (start, end))
        steps = math.ceil((end - start) / tracking.step_seconds)
        taken += advance(
            mesh, flow, particles, begins, ends, steps, (end - start) / steps, tracking.diffusivity
        )
    return taken


def _rows(
    currents: Currents,
    mesh: Triangles,
    index: CellIndex,
    release: Release,
    tracking: Tracking,
    task: tuple[Period, range],
) -> sparse.csr_array:
    """Return a period's matrix, with the rows of just some of the cells."""
    (period, cells), count = task, len(release.volumes)
    own = slice(*np.searchsorted(release.cell, [cells.start, cells.stop]))
    rng = stream(tracking.seed, "drift", period.start % 2**40)
    states = rng.integers(2**64, size=len(release.cell), dtype=np.uint64)[own]
    points = release.points[own]
    particles = Particles(points.real.copy(), points.imag.copy(), release.triangle[own].copy(), states)
    carry(currents, mesh, tracking, period, particles)
    ends = cells_at(index, particles.x, particles.y)
    kept = (particles.triangle != LOST) & (ends != NO_CELL)
    links = release.cell[own][kept], ends[kept]
    return sparse.csr_array((release.weight[own][kept], links), (count, count))


def transport_matrices(
    currents: Currents,
    plane: Plane,
    shapes: Array,
    release: Release,
    tracking: Tracking,
    periods: Sequence[Period],
    executor: Executor,
) -> Iterator[sparse.csr_array]:
    """Yield the [source, destination] shares of each period. A cell without particles keeps its water.

    Each particle has its own random numbers, so the way in which the work is split changes nothing.
    """
    count = len(shapes)
    parts = min(math.ceil(2 * available_cores() / max(len(periods), 1)), count)
    blocks = [range(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
    job = partial(_rows, currents, kernel_mesh(currents.mesh, plane), index_cells(shapes), release, tracking)
    found = executor.map(job, list(itertools.product(periods, blocks)))
    unconnected = sparse.diags_array((release.volumes == 0).astype(float), format="csr")
    for _ in periods:
        yield sum(itertools.islice(found, parts), unconnected)
