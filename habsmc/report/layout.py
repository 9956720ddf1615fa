"""Where things go on a map, in pixels from the top left: sites, outlines, labels and the scale bar."""

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from habsmc.runtime.arrays import Array
from habsmc.study.geography import project
from habsmc.study.sites import Sites

LONGEST_SIDE, LEAST_WIDTH, LEAST_HEIGHT, MARGIN = 680.0, 480.0, 200.0, 36.0

# A polygon with less area than this, in square pixels, could not be seen and is drawn as a point.
LEAST_AREA = 4.0


@dataclass(frozen=True, eq=False)
class MapLayout:
    """`points` is [site, 2]; `shapes` is [site], a polygon or None for a site drawn as a circle of `radius`.

    `nudged` says whether crowded circles were moved apart. `unplaced` counts the sites without a position,
    which are in rows below the others.
    """

    width: float
    height: float
    points: Array
    shapes: Array
    radius: float
    metres_per_pixel: float
    nudged: bool
    unplaced: int = 0

    @property
    def scale_bar(self) -> tuple[float, str]:
        """The length in pixels and the label of a round distance."""
        most = self.metres_per_pixel * self.width / 5
        decade = 10 ** math.floor(math.log10(most))
        metres = max(step * decade for step in (1, 2, 5) if step * decade <= most)
        return metres / self.metres_per_pixel, f"{metres / 1000:,g} km" if metres >= 1000 else f"{metres:g} m"

    def apart(self, sites: Array, gap: float) -> list[int]:
        """Those of `sites`, in order, that lie more than `gap` pixels from each one kept before them."""
        kept = []
        while len(sites):
            kept.append(int(sites[0]))
            sites = sites[np.linalg.norm(self.points[sites] - self.points[sites[0]], axis=1) > gap]
        return kept

    def outline(self, sites: Array) -> Any:
        """One geometry around the sites with these indices."""
        shapes = self.shapes[sites]
        circles = shapely.buffer(shapely.points(self.points[sites]), 2.2 * self.radius, quad_segs=4)
        grown = np.where(shapely.is_missing(shapes), circles, shapely.buffer(shapes, 1.0, quad_segs=1))
        return shapely.union_all(grown).simplify(0.2)


@dataclass(frozen=True)
class Label:
    """Text at x, y, with a leader line from the site at `anchor` to `elbow` on the text's edge.

    `side` is 1 where the text starts at x, -1 where it ends there, and 0 where it is centred.
    """

    text: str
    x: float
    y: float
    side: int
    anchor: tuple[float, float]
    elbow: tuple[float, float]


def rings(shape: Any) -> list[Array]:
    """The [vertex, 2] outer rings and holes of a polygon or multipolygon."""
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(shape))]


def _in_metres(sites: Sites) -> tuple[Array, Array]:
    shapes, region = np.array(sites.shapes or [None] * len(sites), object), sites.lonlat
    if region is None:
        return np.array(sites.xy, float), shapes
    return project(region, region), shapely.transform(shapes, lambda lonlat: project(lonlat, region))


def _usual_spacing(points: Array) -> float:
    places = shapely.points(np.unique(points, axis=0))
    if len(places) < 2:
        return math.inf
    _, distances = shapely.STRtree(places).query_nearest(places, exclusive=True, return_distance=True)
    return float(np.median(distances))


def _moved_apart(points: Array, gap: float) -> Array:
    """Push points that are nearer than `gap` away from each other, so that no circle hides another."""
    turn = 2.4 * np.arange(len(points))  # gives points at the very same place a direction to part in
    points = points + 1e-3 * np.column_stack([np.cos(turn), np.sin(turn)])
    for _ in range(30):
        places = shapely.points(points)
        one, other = shapely.STRtree(places).query(places, "dwithin", distance=0.95 * gap)
        one, other = one[one != other], other[one != other]
        if not len(one):
            break
        away = points[one] - points[other]
        distance = np.maximum(np.linalg.norm(away, axis=1, keepdims=True), 1e-9)
        crowd = np.sqrt(np.bincount(one)[one, None])
        np.add.at(points, one, 0.5 * (gap - distance) / crowd * away / distance)
    return points


def lay_out(sites: Sites) -> MapLayout | None:
    """North is up. None where the sites have no positions."""
    if sites.xy is None and sites.lonlat is None:
        return None
    points, shapes = _in_metres(sites)
    unplaced = np.isnan(points[:, 0])
    corners = np.vstack([points[~unplaced], shapely.get_coordinates(shapes)])
    low, high = corners.min(axis=0), corners.max(axis=0)
    metres_per_pixel = (float(np.max(high - low)) or 1000.0) / (LONGEST_SIDE - 2 * MARGIN)
    size = np.maximum((high - low) / metres_per_pixel + 2 * MARGIN, (LEAST_WIDTH, LEAST_HEIGHT)).round()

    def to_pixels(metres: Array) -> Array:
        return (metres - (low + high) / 2) * (1, -1) / metres_per_pixel + size / 2

    points, shapes = to_pixels(points), shapely.simplify(shapely.transform(shapes, to_pixels), 0.15)
    shapes[~(shapely.area(shapes) >= LEAST_AREA)] = None
    circles = shapely.is_missing(shapes) & ~unplaced
    smallest = min(max(80 / math.sqrt(len(sites)), 1.5), 9.0)
    radius = min(max(0.48 * _usual_spacing(points[~unplaced]), smallest), 11.0)
    moved = points.copy()
    moved[circles] = np.clip(_moved_apart(points[circles], 2 * radius), radius, size - radius)
    nudged = bool(np.abs(moved - points)[~unplaced].max() > radius / 2)
    if unplaced.any():
        pitch = 3 * radius
        row, column = np.divmod(np.arange(unplaced.sum()), int(size[0] / 2 / pitch))
        moved[unplaced] = size + pitch * np.column_stack([-1 - column, row])
        size[1] += round(pitch * (row[-1] + 1))
    return MapLayout(size[0], size[1], moved, shapes, radius, metres_per_pixel, nudged, int(unplaced.sum()))


def _text_width(text: str) -> float:
    """In ems, erring on the wide side, since the reader's font is not known."""
    broad = sum(unicodedata.east_asian_width(letter) in "WF" or letter in "MWmw@%" for letter in text)
    return 0.62 * len(text) + 0.12 * sum(map(str.isupper, text)) + 0.4 * broad


def place_labels(
    layout: MapLayout, wanted: Sequence[tuple[int, str]], font: float, keep_clear: Array, most: int = 12
) -> list[Label]:
    """Label up to `most` of the (site, text) pairs, in order, where each hides the fewest sites.

    A label is left out if it finds no place on the map that is clear of the other labels, the scale bar
    and the sites in `keep_clear` ([site] bool).
    """
    angles = np.arange(12) * np.pi / 6
    directions = np.tile(np.column_stack([np.cos(angles), np.sin(angles)]), (5, 1))
    sides = np.sign(directions.round(6))
    reaches = layout.radius + np.repeat([0.3, 1.3, 2.6, 4.2, 6.5], len(angles)) * font
    size = np.array([layout.width, layout.height])
    taken = [shapely.box(0, layout.height - 2 * font - 8, layout.scale_bar[0] + 16, layout.height)]
    labels: list[Label] = []
    for site, text in wanted[: 4 * most]:
        anchor, half = layout.points[site], np.array([_text_width(text) / 2, 0.68]) * font
        elbows = anchor + reaches[:, None] * directions
        centres = elbows + half * sides
        boxes = shapely.box(*(centres - half).T, *(centres + half).T)
        leaders = shapely.linestrings(np.stack([anchor + layout.radius * directions, elbows], axis=1))
        earlier = shapely.geometrycollections(taken)
        free = ~shapely.intersects(boxes, earlier) & ~shapely.intersects(leaders, earlier)
        free &= np.all((centres >= half) & (centres + half <= size), axis=1)
        hidden = np.all(np.abs(layout.points - centres[:, None]) < half + 0.7 * layout.radius, axis=2)
        free &= ~hidden[:, keep_clear].any(axis=1)
        if not free.any():
            continue
        best = int(np.where(free, hidden.sum(axis=1) + 0.7 * reaches / font, np.inf).argmin())
        taken += [boxes[best], leaders[best]]
        side, start = int(sides[best, 0]), tuple(anchor + layout.radius * directions[best])
        labels.append(Label(text, elbows[best, 0] + side, centres[best, 1], side, start, tuple(elbows[best])))
        if len(labels) == most:
            break
    return labels
