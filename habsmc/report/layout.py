"""Where things go on a map, in pixels from the top left: land, sites, close-ups, labels and the scale bar."""

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import shapely

from habsmc.io.readers.sites.shoreline import with_shoreline
from habsmc.report.spacing import crowds, moved_apart, usual_spacing
from habsmc.runtime.arrays import Array
from habsmc.study.geography import project
from habsmc.study.land import LEAST_SPAN, on_earth, surroundings
from habsmc.study.sites import Sites

LONGEST_SIDE, LEAST_WIDTH, LEAST_HEIGHT, MARGIN = 680.0, 480.0, 200.0, 36.0

# A polygon with less area than this, in square pixels, could not be seen and is drawn as a point.
LEAST_AREA = 4.0
DOT_RADIUS = 2.4
# This many corners of land take about 200 kB of a page. A smaller map has fewer.
MOST_CORNERS = 16_000
# A close-up's side in pixels, the fewest metres that it spans, and how far the land stands being enlarged.
CLOSE_UP_SIDE, LEAST_CLOSE_UP, MOST_LAND_ZOOM = 330.0, 200.0, 30.0


class Scene(NamedTuple):
    """In metres: [site, 2] positions, [site] polygons or None, and the land or None. `dormant` is [site]."""

    points: Array
    shapes: Array
    land: Any
    dormant: Array


class CloseUp(NamedTuple):
    """A crowded part of a map: its left, top, right and bottom there, its sites, and their own layout."""

    box: tuple[float, ...]
    sites: Array
    layout: "MapLayout"


@dataclass(frozen=True, eq=False)
class MapLayout:
    """`points` is [site, 2]; `shapes` is [site], a polygon or None for a site drawn as a circle of `radius`.

    `dormant` [site] marks the sites whose circles are mere dots, which push no other aside.
    `nudged` says whether crowded circles were moved apart. `unplaced` counts the sites without a position,
    which are in rows below the others. `land` is polygons, or None without a coastline, and `coast_note`
    credits it or says how to get one.
    """

    width: float
    height: float
    points: Array
    shapes: Array
    dormant: Array
    radius: float
    metres_per_pixel: float
    nudged: bool
    unplaced: int = 0
    land: Any = None
    coast_note: str = ""
    close_ups: tuple[CloseUp, ...] = ()

    @property
    def scale_bar(self) -> tuple[float, str]:
        """The length in pixels and the label of a round distance."""
        most = self.metres_per_pixel * self.width / 5
        decade = 10 ** math.floor(math.log10(most))
        metres = max(step * decade for step in (1, 2, 5) if step * decade <= most)
        return metres / self.metres_per_pixel, f"{metres / 1000:,g} km" if metres >= 1000 else f"{metres:g} m"

    @property
    def radii(self) -> Array:
        """Return the radius [site] of each site's circle."""
        return np.where(self.dormant, min(self.radius / 2, DOT_RADIUS), self.radius)

    @property
    def has_polygons(self) -> bool:
        return any(shape is not None for shape in self.shapes)

    @property
    def mark_size(self) -> float:
        """How far to scale a station's mark, so that its site's colour shows around it."""
        return round(float(np.clip(self.radius / (6 if self.has_polygons else 10), 0.55, 1.1)), 2)

    def apart(self, sites: Array, gap: float) -> list[int]:
        """Return those of `sites` that lie more than `gap` pixels from each one kept before them."""
        kept = []
        while len(sites):
            kept.append(int(sites[0]))
            sites = sites[np.linalg.norm(self.points[sites] - self.points[sites[0]], axis=1) > gap]
        return kept

    def outline(self, sites: Array) -> Any:
        """Return one geometry around the sites with these indices."""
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
    """Return the [vertex, 2] outer rings and holes of a polygon or multipolygon."""
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(shape))]


def _in_metres(sites: Sites, dormant: Array) -> Scene:
    shapes, region = np.array(sites.shapes or [None] * len(sites), object), sites.lonlat
    land = None if sites.land is None or sites.land.shape.is_empty else sites.land.shape
    if region is None:
        return Scene(np.array(sites.xy, float), shapes, land, dormant)
    flat = partial(project, region=region)
    return Scene(flat(region), shapely.transform(shapes, flat), shapely.transform(land, flat), dormant)


def _visible_land(land: Any, size: Array) -> Any:
    """Return the land that a map of `size` can show, as polygons in pixels with few enough corners."""
    parts = shapely.get_parts(shapely.clip_by_rect(shapely.get_parts(land), -4, -4, *(size + 4)))
    is_line = shapely.get_dimensions(parts) == 1
    for tolerance in 0.3 * 1.5 ** np.arange(12):
        drawn = shapely.simplify(parts, tolerance, preserve_topology=False)
        drawn[is_line] = shapely.buffer(drawn[is_line], 0.1, quad_segs=1, join_style="bevel")
        drawn = shapely.get_parts(drawn[shapely.area(drawn) > 4 * tolerance**2])
        drawn = drawn[np.argsort(-shapely.area(drawn))]
        fits = np.cumsum(shapely.get_num_coordinates(drawn)) <= MOST_CORNERS * size.max() / LONGEST_SIDE
        if fits.all() or (tolerance > 0.6 and fits[0]):  # rather lose islets than the coast's shape
            break
    return shapely.MultiPolygon(list(drawn[fits]))


def _framed(scene: Scene, middle: Array, metres_per_pixel: float, size: Array) -> tuple[MapLayout, Array]:
    """Return the layout of sites that all have positions, and [site, 2] where they truly are on it."""

    def to_pixels(metres: Array) -> Array:
        return (metres - middle) * (1, -1) / metres_per_pixel + size / 2

    points = to_pixels(scene.points)
    shapes = shapely.simplify(shapely.transform(scene.shapes, to_pixels), 0.15)
    shapes[~(shapely.area(shapes) >= LEAST_AREA)] = None
    circles, in_use = shapely.is_missing(shapes) & ~scene.dormant, points[~scene.dormant]
    # Over a coastline circles are smaller, so that they hide less of it and move less far.
    smallest = max(min(80 / math.sqrt(len(in_use) or 1), 9.0) * (1 if scene.land is None else 0.8), 1.5)
    radius = min(max(0.48 * usual_spacing(in_use), smallest), 11.0)
    moved = points.copy()
    moved[circles] = np.clip(moved_apart(points[circles], 2 * radius), radius, size - radius)
    nudged = bool(np.abs(moved - points).max() > radius / 2)
    land = None if scene.land is None else _visible_land(shapely.transform(scene.land, to_pixels), size)
    layout = MapLayout(size[0], size[1], moved, shapes, scene.dormant, radius, metres_per_pixel, nudged)
    return replace(layout, land=land), points


def _close_ups(scene: Scene, whole: MapLayout, true: Array, placed: Array) -> tuple[CloseUp, ...]:
    """Return close-ups of the places where most circles had to move, from north to south.

    `placed` numbers the sites.
    """
    moved = np.flatnonzero(np.linalg.norm(whole.points - true, axis=1) > whole.radius / 2)
    found = []
    for group in crowds(true[moved], CLOSE_UP_SIDE / 8, least=4, most=3):
        low, high = scene.points[moved[group]].min(axis=0), scene.points[moved[group]].max(axis=0)
        if (high == low).all():
            continue
        middle, side = (low + high) / 2, 1.3 * max(*(high - low), LEAST_CLOSE_UP)
        inside = np.flatnonzero((np.abs(scene.points - middle) < 0.48 * side).all(axis=1) & ~scene.dormant)
        scale = side / CLOSE_UP_SIDE
        land = scene.land if whole.metres_per_pixel / scale <= MOST_LAND_ZOOM else None
        part = Scene(scene.points[inside], scene.shapes[inside], land, scene.dormant[inside])
        layout, _ = _framed(part, middle, scale, np.full(2, CLOSE_UP_SIDE))
        centre = (true[moved[group]].min(axis=0) + true[moved[group]].max(axis=0)) / 2
        # The box takes in the circles as they are drawn, or it would be hidden under them.
        half = max(
            side / whole.metres_per_pixel / 2, np.abs(whole.points[inside] - centre).max() + whole.radius
        )
        corners = np.clip([centre - half, centre + half], 1, (whole.width - 1, whole.height - 1))
        found.append(CloseUp(tuple(corners.ravel()), placed[inside], layout))
    return tuple(sorted(found, key=lambda close_up: close_up.box[1]))


def _coast_note(sites: Sites) -> str:
    if sites.land is None and not on_earth(sites):
        return "For a coastline, give the sites’ coordinate system as sites.crs in the study file."
    if sites.land is None and surroundings(sites) is None:
        return "The sites lie too far apart for a coastline."
    if sites.land is None:
        return "For a coastline, run “pip install roaring-landmask”, or name a layer of land as sites.land."
    if sites.land.shape.is_empty:
        return "There is no sea coast here. For a lake’s shore, name a layer of land as sites.land."
    return f"Coastline: {sites.land.source}."


def lay_out(sites: Sites, dormant: Array | None = None) -> MapLayout | None:
    """Return the map's layout, with north up. None where the sites have no positions."""
    if sites.xy is None and sites.lonlat is None:
        return None
    sites = with_shoreline(sites)
    points, shapes, land, dormant = _in_metres(
        sites, np.zeros(len(sites), bool) if dormant is None else dormant
    )
    placed = ~np.isnan(points[:, 0])
    scene = Scene(points[placed], shapes[placed], land, dormant[placed])
    corners = np.vstack([scene.points, shapely.get_coordinates(shapes)])
    low, high = corners.min(axis=0), corners.max(axis=0)
    span = max(float(np.max(high - low)), 0.0 if land is None else LEAST_SPAN) or 1000.0
    metres_per_pixel = span / (LONGEST_SIDE - 2 * MARGIN)
    # A strip of coast needs some land and sea beside it to be recognised.
    least = (LEAST_WIDTH, LEAST_HEIGHT) if land is None else (LONGEST_SIDE, LEAST_WIDTH)
    size = np.maximum((high - low) / metres_per_pixel + 2 * MARGIN, least).round()
    layout, true = _framed(scene, (low + high) / 2, metres_per_pixel, size)
    points[placed], shapes[placed] = layout.points, layout.shapes
    if unplaced := int((~placed).sum()):
        pitch = 3 * layout.radius
        row, column = np.divmod(np.arange(unplaced), int(size[0] / 2 / pitch))
        points[~placed] = size + pitch * np.column_stack([-1 - column, row + 0.6])
        size[1] += round(pitch * (row[-1] + 1.4))
    return replace(
        layout,
        height=size[1],
        points=points,
        shapes=shapes,
        dormant=dormant,
        unplaced=unplaced,
        coast_note=_coast_note(sites),
        close_ups=_close_ups(scene, layout, true, np.flatnonzero(placed)),
    )


def _text_width(text: str) -> float:
    """Return the width of text in ems, erring on the wide side, since the reader's font is not known."""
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
    for close_up in layout.close_ups:  # their numbers
        taken.append(shapely.Point(close_up.box[:2]).buffer(0.8 * font))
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
