"""The water as triangles. Every kind of model grid becomes one such mesh."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from habsmc.drift.plane import as_pairs
from habsmc.runtime.arrays import Array

# What lies across an edge that has no triangle there.
COAST, OPEN_SEA = -1, -2
# The edge opposite each corner of a triangle, by its other two corners.
EDGE_ENDS = np.array([[1, 2], [2, 0], [0, 1]])
ON_EDGE = 1e-9


def neighbours_of(triangles: Array) -> Array:
    """Return [triangle, 3] the triangle across the edge opposite each corner, or `COAST`."""
    ends = np.sort(triangles[:, EDGE_ENDS], axis=-1).reshape(-1, 2).astype(np.int64)
    keys = ends[:, 0] * (triangles.max(initial=0) + 1) + ends[:, 1]
    order = np.argsort(keys)
    twins = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    across = np.full(len(keys), COAST, np.int32)
    across[order[twins]], across[order[twins + 1]] = order[twins + 1] // 3, order[twins] // 3
    return across.reshape(-1, 3)


def signed_areas(corners: Array) -> Array:
    """Return the areas of triangles [triangle, 3], which are negative for those that run clockwise."""
    return ((corners[:, 1] - corners[:, 0]).conj() * (corners[:, 2] - corners[:, 0])).imag / 2


@dataclass(frozen=True, eq=False)
class Mesh:
    """Triangles of water.

    nodes       [node] points on the plane
    triangles   [triangle, 3] their nodes
    neighbours  [triangle, 3] what lies across the edge opposite each corner: a triangle, `COAST` or
                `OPEN_SEA`
    spacing     [triangle] the width in metres of the model's own grid cell there
    depth       [node] metres, or None if the model gives none
    """

    nodes: Array
    triangles: Array
    neighbours: Array
    spacing: Array
    depth: Array | None

    @cached_property
    def areas(self) -> Array:
        return np.abs(signed_areas(self.nodes[self.triangles]))

    @cached_property
    def centres(self) -> Array:
        return self.nodes[self.triangles].mean(axis=1)

    @cached_property
    def barycentric(self) -> Array:
        """Return [triangle, 6] the coefficients of two corners' weights, each `a + b x + c y` at (x, y)."""
        corners, columns = self.nodes[self.triangles], []
        for start, end in EDGE_ENDS[:2]:
            gradient = 0.5j * (corners[:, end] - corners[:, start]) / signed_areas(corners)
            columns += [-(gradient.conj() * corners[:, start]).real, gradient.real, gradient.imag]
        return np.column_stack(columns)

    def weights(self, points: Array, triangle: Array) -> Array:
        """Return [..., 3] the weights of each triangle's corners at its point."""
        rows = self.barycentric[triangle]
        first, second = (
            rows[..., k] + rows[..., k + 1] * points.real + rows[..., k + 2] * points.imag for k in (0, 3)
        )
        return np.stack([first, second, 1 - first - second], axis=-1)

    def at(self, values: Array, points: Array, triangle: Array) -> Array:
        """Return [point] values that are interpolated from those at the nodes."""
        return (self.weights(points, triangle) * values[self.triangles[triangle]]).sum(axis=-1)

    @cached_property
    def _centre_tree(self) -> KDTree:
        return KDTree(as_pairs(self.centres))

    def nearest(self, points: Array) -> Array:
        """Return [point] the triangle whose centre is nearest."""
        return self._centre_tree.query(as_pairs(points))[1]

    def locate(self, points: Array) -> Array:
        """Return [point] the triangle that holds it, or -1."""
        found = np.full(len(points), -1, np.int32)
        for count in (2, 12, 100):  # where triangles are long, the nearest centre may be another's
            missing, ranks = np.flatnonzero(found < 0), np.arange(min(count, len(self.triangles))) + 1
            for some in np.array_split(missing, len(missing) * count // 500_000 + 1):
                tried = self._centre_tree.query(as_pairs(points[some]), ranks)[1]
                inside = self.weights(points[some, None], tried).min(axis=-1) >= -ON_EDGE
                found[some] = np.where(
                    inside.any(axis=1), tried[np.arange(len(some)), inside.argmax(axis=1)], -1
                )
        return found

    def edges(self, chosen: Array) -> Array:
        """Return [edge, 2] the nodes of the edges that `chosen` [triangle, 3] marks."""
        return self.triangles[:, EDGE_ENDS][chosen]

    @cached_property
    def water(self) -> Any:
        """The outline of all the triangles, as a shapely polygon or multipolygon."""
        lines = shapely.multilinestrings(as_pairs(self.nodes[self.edges(self.neighbours < 0)]))
        faces = shapely.get_parts(shapely.polygonize([lines]))
        inner = shapely.get_coordinates(shapely.point_on_surface(faces)) @ [1, 1j]
        return shapely.multipolygons(faces[self.locate(inner) >= 0])
