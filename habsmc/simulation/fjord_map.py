"""The geography of an invented fjord system: drowned valleys that branch, cut into sites."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from habsmc.runtime.arrays import Array

SPACING = 1400.0  # metres from a site to the next along a channel
LAND_BETWEEN = 550.0  # the least land between two channels, in metres
SOUTH = -np.pi / 2


class Channels(NamedTuple):
    """A tree of sites. Site 0 is the mouth, and each branch's sites follow each other from sea to head.

    xy       [site, 2] metres
    seaward  [site] the next site towards the mouth; -1 for the mouth
    radius   [site] half the channel's width, in metres
    to_head  [site] the number of sites further up the same branch
    """

    xy: Array
    seaward: Array
    radius: Array
    to_head: Array


def _radius(to_head: Array | int) -> Array:
    return np.minimum(330.0 + 150.0 * np.sqrt(to_head), 1150.0)


def _meander(start: Array, heading: float, length: int, rng: np.random.Generator) -> Array:
    """Return [length, 2] points that wander about a heading."""
    turns = np.convolve(rng.normal(0, 0.3, length), 0.8 ** np.arange(length))[:length]
    return start + SPACING * np.cumsum([np.cos(heading + turns), np.sin(heading + turns)], axis=1).T


def _room(path: Array, xy: Array, radius: Array) -> int:
    """Return how many points of a new branch can be laid before it would cut into other water."""
    near = np.abs(xy - path[0]).max(axis=1) < (len(path) + 3) * SPACING
    distance = np.linalg.norm(path[:, None] - xy[near], axis=2)
    needed = radius[near] + _radius(np.arange(len(path))[::-1, None]) + LAND_BETWEEN
    needed[0] = 0.8 * SPACING  # the first point is where the branch opens into its parent
    blocked = (distance < needed).any(axis=1) | (path[:, 1] > 0)  # the open sea lies north of the mouth
    return int(np.argmax(blocked)) if blocked.any() else len(path)


def grow_channels(count: int, rng: np.random.Generator) -> Channels:
    """Lay a main sound, then side arms and bays wherever there is room, the long ones first."""
    trunk = min(count, round(1.9 * np.sqrt(count)))
    xy, heading = np.zeros((count, 2)), np.full(count, SOUTH)
    seaward, to_head = np.arange(count) - 1, np.zeros(count, np.int64)
    xy[:trunk], to_head[:trunk] = _meander(np.zeros(2), SOUTH, trunk, rng), np.arange(trunk)[::-1]
    laid, failures = trunk, np.zeros(count)
    while laid < count:
        pull = (to_head[:laid] + 0.3) / (1 + failures[:laid]) ** 3
        parent = rng.choice(laid, p=pull / pull.sum())
        reach = (1.05 - laid / count) * rng.uniform(0.3, 0.9) * (to_head[parent] + 4)
        direction = heading[parent] + rng.choice([-1, 1]) * rng.uniform(0.9, 1.5)
        path = _meander(xy[parent], direction, max(int(reach), 2), rng)
        room = _room(path, xy[:laid], _radius(to_head[:laid]))
        if room < max(2, len(path) // 2):
            failures[parent] += 1
            continue
        new = slice(laid, min(laid + room, count))
        length = new.stop - laid
        xy[new], to_head[new], heading[new] = path[:length], np.arange(length)[::-1], direction
        seaward[laid], laid = parent, new.stop
    return Channels(xy, seaward, _radius(to_head) * rng.uniform(0.8, 1.15, count), to_head)


def _roughened(shapes: Array, rng: np.random.Generator) -> Array:
    """Bend the map by wavy shears. Each is one-to-one, so neighbours still fit together."""
    waves = [(length, *rng.uniform(0, 2 * np.pi, 2)) for length in np.geomspace(600, 6000, 12)]

    def bend(points: Array) -> Array:
        for length, angle, phase in waves:
            along, across = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            shift = 0.04 * length * np.sin(2 * np.pi * (points @ along) / length + phase)
            points = points + shift[:, None] * across
        return points

    return shapely.transform(shapely.segmentize(shapes, 130.0), bend)


def mainland(channels: Channels) -> Any:
    """Return a polygon in metres that lies under the sites, with an opening to the sea."""
    (x, y), reach = channels.xy[0], 3 * np.abs(channels.xy).max() + 10_000
    east = np.linspace(-reach, reach, 600)
    shore = 2600 + 700 * np.sin(east / 2900) + 350 * np.sin(east / 770)
    land = shapely.Polygon([*zip(east, shore, strict=True), (reach, -reach), (-reach, -reach)])
    return land - shapely.Polygon([(x - 500, y), (x + 500, y), (x + 3000, 4000), (x - 3000, 4000)])


def site_shapes(channels: Channels, rng: np.random.Generator) -> Array:
    """Return [site] polygons in metres: the water that is nearer to a site than to any other."""
    points = shapely.points(channels.xy)
    pools = shapely.buffer(points, channels.radius, quad_segs=4)
    narrowed = shapely.buffer(points[channels.seaward], 1.1 * channels.radius, quad_segs=4)
    narrowed[0] = pools[0]
    reaches = shapely.convex_hull(shapely.union(pools, narrowed))
    bounds = shapely.box(*shapely.total_bounds(reaches))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points), extend_to=bounds))
    cells = cells[shapely.STRtree(cells).query(points, "within")[1]] if len(points) > 1 else [bounds]
    nearby, shapes = shapely.STRtree(reaches), []
    for point, cell in zip(points, cells, strict=True):
        water = shapely.union_all(reaches[nearby.query(cell)])
        shapes.append(min(shapely.get_parts(shapely.intersection(cell, water)), key=point.distance))
    return _roughened(np.array(shapes), rng)
