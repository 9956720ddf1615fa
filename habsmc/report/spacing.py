"""Points that crowd a map: how to part them, and where they need a closer look."""

import math

import numpy as np
import shapely
from scipy.spatial import KDTree

from habsmc.runtime.arrays import Array


def usual_spacing(points: Array) -> float:
    places = shapely.points(np.unique(points, axis=0))
    if len(places) < 2:
        return math.inf
    _, distances = shapely.STRtree(places).query_nearest(places, exclusive=True, return_distance=True)
    return float(np.median(distances))


def moved_apart(points: Array, gap: float) -> Array:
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


def crowds(points: Array, reach: float, least: int, most: int) -> list[Array]:
    """Return up to `most` groups of at least `least` of the [point, 2], largest first, as indices.

    A group lies within `reach` of one of its points along each axis, and no point is in two.
    """
    left, groups = np.arange(len(points)), list[Array]()
    while len(left) >= least and len(groups) < most:
        tree = KDTree(points[left])
        counts = tree.query_ball_point(points[left], reach, p=np.inf, return_length=True)
        if counts.max() < least:
            break
        groups.append(left[tree.query_ball_point(points[left[counts.argmax()]], reach, p=np.inf)])
        left = np.setdiff1d(left, groups[-1])
    return groups
