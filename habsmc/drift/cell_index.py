"""Finds the cell that holds each of many points."""

from typing import NamedTuple

import numpy as np
import shapely

from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import kernel

NO_CELL = -1
BINS_A_CELL = 16


class CellIndex(NamedTuple):
    """The cells that reach into each square of a grid of bins, and their outlines.

    Bin `b` has the cells `cells[first_cell[b] : first_cell[b + 1]]`. Cell `c` has the rows of `edges`
    [edge, 4] from `first_edge[c]` up to `first_edge[c + 1]`, each the x and y of its two ends.
    """

    west: float
    south: float
    width: float
    columns: int
    first_cell: Array
    cells: Array
    first_edge: Array
    edges: Array


def index_cells(shapes: Array) -> CellIndex:
    """Return the index of some shapely polygons that do not overlap. Some may be empty."""
    west, south, east, north = shapely.total_bounds(shapes)
    columns = int(np.sqrt(BINS_A_CELL * len(shapes))) + 1
    width = max(east - west, north - south) / columns
    row, column = np.divmod(np.arange(columns**2), columns)
    x, y = west + column * width, south + row * width
    bins, cells = shapely.STRtree(shapes).query(shapely.box(x, y, x + width, y + width))
    parts, cell_of = shapely.get_parts(shapes, return_index=True)
    rings, part_of = shapely.get_rings(parts, return_index=True)
    points, ring_of = shapely.get_coordinates(rings, return_index=True)
    joined = ring_of[1:] == ring_of[:-1]
    first_edge = np.searchsorted(cell_of[part_of[ring_of[1:][joined]]], np.arange(len(shapes) + 1))
    edges, first_cell = (
        np.hstack([points[:-1], points[1:]])[joined],
        np.searchsorted(bins, range(columns**2 + 1)),
    )
    return CellIndex(west, south, width, columns, first_cell, np.ascontiguousarray(cells), first_edge, edges)


@kernel
def cells_at(index: CellIndex, x: Array, y: Array) -> Array:
    """Return [point] its cell, or `NO_CELL`.

    A ray from within a cell crosses its outline an odd number of times.
    """
    found, edges = np.empty(len(x), np.int64), index.edges
    for point in range(len(x)):
        found[point] = NO_CELL
        column, row = (x[point] - index.west) / index.width, (y[point] - index.south) / index.width
        if not (0 <= column < index.columns and 0 <= row < index.columns):
            continue
        own = int(row) * index.columns + int(column)
        for entry in range(index.first_cell[own], index.first_cell[own + 1]):
            cell, inside = index.cells[entry], False
            for edge in range(index.first_edge[cell], index.first_edge[cell + 1]):
                if (edges[edge, 1] > y[point]) != (edges[edge, 3] > y[point]):
                    share = (y[point] - edges[edge, 1]) / (edges[edge, 3] - edges[edge, 1])
                    inside ^= x[point] < edges[edge, 0] + share * (edges[edge, 2] - edges[edge, 0])
            if inside:
                found[point] = cell
                break
    return found
