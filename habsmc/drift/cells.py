"""Divides the water among the user's sites and cells of open water, which are finer near the sites.

Water that leaves a site must have somewhere to be, or it could never reach the next. A polygon keeps its own
water. The rest goes to the nearest of some seeds: the user's points, and those of the open water. A cell is
one piece of water, so it never joins the two sides of a peninsula.
"""

from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from habsmc.drift.mesh import Mesh
from habsmc.drift.plane import as_complex, as_pairs
from habsmc.runtime.arrays import Array
from habsmc.study.coordinates import polygons

REACH = 200_000.0  # metres from the nearest site
WIDENING = 0.3  # a cell is wider than the finest by this share of its distance from the nearest site
MOST_OPEN_CELLS, OPEN_CELLS_A_SITE = 400, 3  # the larger of the two limits holds
# A site this many grid cells from the model's water is outside the model. A nearer one is moved to the water.
FARTHEST_SHORE = 3.0
# A polygon with less water than this share of a grid cell is taken as a point.
SMALLEST_POLYGON = 0.02
NO_WATER = shapely.Polygon()


class Cells(NamedTuple):
    """`shapes` [cell] are shapely polygons on the plane: the sites' first, and then the open water.

    `moved` [site] is the distance in metres from a site to the water. One outside the model has no shape.
    """

    shapes: Array
    moved: Array


def _joined(parts: Any) -> Any:
    return shapely.union_all([piece for part in parts for piece in polygons(part)] or [NO_WATER])


def _own_water(mesh: Mesh, outlines: Array, spacing: Array) -> Array:
    """Return [site] the water in its polygon, if it has enough.

    Where polygons overlap, the smaller has it.
    """
    wet, tree = np.full(len(outlines), NO_WATER), shapely.STRtree(outlines)
    for site in np.argsort(shapely.area(outlines), kind="stable"):
        if not outlines[site].is_empty:
            own = _joined([outlines[site] & mesh.water]) - _joined(wet[tree.query(outlines[site])])
            wet[site] = own if own.area >= SMALLEST_POLYGON * spacing[site] ** 2 else NO_WATER
    return wet


def _in_water(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    """Return each point, or one just inside the nearest water, and the distance to that water."""
    shore = as_complex(
        shapely.get_coordinates(shapely.shortest_line(mesh.water, shapely.points(as_pairs(points))))
    )[::2]
    inward = shore + 0.01 * (mesh.centres[mesh.nearest(shore)] - shore)
    return np.where(shore == points, points, inward), np.abs(shore - points)


def _apart(points: Array, nudge: Array) -> Array:
    """Return the points, with any that share a position set in a small ring, so that each has a cell."""
    _, group, sizes = np.unique(points.round(0), return_inverse=True, return_counts=True)
    order = np.argsort(group, kind="stable")
    place = np.argsort(order) - np.searchsorted(group[order], group)
    return points + (sizes[group] > 1) * nudge * np.exp(2j * np.pi * place / sizes[group])


def _open_seeds(area: Any, anchors: Array, taken: Array, finest: float) -> Array:
    """Return the centres of squares in `area` that are split until each is as fine as its place calls for."""
    near_sites, (west, south, east, north) = KDTree(as_pairs(anchors)), area.bounds
    width = finest * 2.0 ** np.ceil(np.log2(max(east - west, north - south, finest) / finest))
    squares, seeds = np.array([complex(west + width / 2, south + width / 2)]), []
    shapely.prepare(area)
    while len(squares):
        corners = *as_pairs(squares - width * (0.5 + 0.5j)).T, *as_pairs(squares + width * (0.5 + 0.5j)).T
        squares = squares[shapely.intersects(area, shapely.box(*corners))]
        distance = np.maximum(near_sites.query(as_pairs(squares))[0] - width / 2, 0)
        split = width > 1.01 * finest + 2 * WIDENING * distance
        own = squares[~split]
        if len(taken):
            own = own[KDTree(as_pairs(taken)).query(as_pairs(own))[0] > 0.72 * width]
        seeds.append(own)
        squares = (squares[split, None] + width / 4 * np.array([-1 - 1j, 1 - 1j, -1 + 1j, 1 + 1j])).ravel()
        width /= 2
    return np.concatenate(seeds)


def _nearest_regions(seeds: Array, area: Any) -> Array:
    """Return [seed] the region that is nearer to it than to any other: its Voronoi polygon."""
    frame, points = area.envelope.buffer(REACH).envelope, shapely.points(as_pairs(seeds))
    if len(seeds) == 1:
        return np.array([frame])
    # Seeds on a lattice are nudged, since four on one circle can defeat the triangulation.
    nudged = seeds + 1e-3 * np.exp(2.4j * np.arange(len(seeds)))
    regions = shapely.get_parts(
        shapely.voronoi_polygons(shapely.multipoints(as_pairs(nudged)), extend_to=frame)
    )
    return regions[shapely.STRtree(regions).query_nearest(points, all_matches=False)[1]]


def _with_leftovers(cells: list[Any], leftovers: list[Any], finest: float) -> list[Any]:
    """Join each piece of water to the cell with which it shares most edge.

    One with none is a cell, if large.
    """
    leftovers = sorted(leftovers, key=lambda piece: -piece.area)
    while leftovers:
        tree, waiting = shapely.STRtree(cells), []
        for piece in leftovers:
            rim = piece.buffer(1e-4 * finest, quad_segs=1)
            touching = tree.query(rim, "intersects")
            shared = [(cells[cell] & rim).area for cell in touching]
            if max(shared, default=0) > 1e-6 * finest**2:
                cell = touching[np.argmax(shared)]
                cells[cell] = _joined([cells[cell], piece])
            else:
                waiting.append(piece)
        if len(waiting) == len(leftovers):
            if waiting[0].area < 1e-3 * finest**2:
                break
            cells.append(waiting.pop(0))
        leftovers = waiting
    return cells


def _shared_out(area: Any, points: Array, seeds: Array, finest: float) -> list[Any]:
    """Return the cell of each point, and then those of open water."""
    cells, leftovers, every = list[Any](), list[Any](), np.concatenate([points, seeds])
    for number, region in enumerate(_nearest_regions(every, area) if len(every) else [area]):
        local = shapely.make_valid(shapely.clip_by_rect(area, *region.buffer(finest).bounds))
        pieces = polygons(_joined([local]) & region)
        if number < len(points):
            pieces.sort(key=shapely.Point(as_pairs(points[number])).distance)
            cells.append(pieces.pop(0) if pieces else NO_WATER)
        for piece in pieces:
            (cells if number >= len(points) and piece.area > 0.25 * finest**2 else leftovers).append(piece)
    return _with_leftovers(cells, leftovers, finest)


def make_cells(mesh: Mesh, positions: Array, outlines: Array, finest: float) -> Cells:
    """Return the cells around sites at `positions`, which are NaN where not known.

    `outlines` [site] are their polygons, which are empty for points. Open water is divided into cells that
    are `finest` metres wide beside the sites, or wider if there would be too many.
    """
    placed = np.flatnonzero(np.isfinite(positions))
    moved, spacing, wet_points = np.full(len(positions), np.inf), np.ones(len(positions)), positions.copy()
    wet_points[placed], moved[placed] = _in_water(mesh, positions[placed])
    spacing[placed] = mesh.spacing[mesh.nearest(wet_points[placed])]
    shapes = _own_water(mesh, outlines, spacing)
    moved[~shapely.is_empty(shapes)] = 0.0
    inside = moved <= FARTHEST_SHORE * np.maximum(spacing, np.median(mesh.spacing))
    if not inside.any():
        return Cells(shapes, moved)
    as_points = np.flatnonzero(inside & shapely.is_empty(shapes))
    points = _apart(wet_points[as_points], 1e-3 * spacing[as_points])
    for point in shapely.points(as_pairs(points)):  # a station within a polygon takes a little of its water
        for site in np.flatnonzero(shapely.intersects(shapes, point)):
            shapes[site] = shapes[site] - point.buffer(np.sqrt(shapes[site].area) / 8, quad_segs=3)

    anchors = np.concatenate([wet_points[inside], as_complex(shapely.get_coordinates(shapes))])
    within_reach = _joined(shapely.buffer(shapely.points(as_pairs(wet_points[inside])), REACH, quad_segs=4))
    # A lake or another sea that holds no site needs no cells.
    touched = shapely.multipoints(as_pairs(anchors)).buffer(0.01 * spacing[inside].min(), quad_segs=1)
    seas = [sea for sea in polygons(mesh.water & within_reach) if sea.intersects(touched)]
    area, seeds = _joined([_joined(seas) - _joined(shapes)]), points[:0]
    if area.is_empty:
        return Cells(shapes, moved)
    most = max(MOST_OPEN_CELLS, OPEN_CELLS_A_SITE * int(inside.sum()))
    while len(seeds := _open_seeds(area, anchors, points, finest)) > most:
        finest *= 1.2
    cells = _shared_out(area, points, seeds, finest)
    shapes[as_points] = cells[: len(points)]
    return Cells(np.array([*shapes, *cells[len(points) :]], object), moved)
