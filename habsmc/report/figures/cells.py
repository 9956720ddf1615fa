"""The cells of a transport, the mean flow, and how long each site keeps its water."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from shapely.geometry.polygon import orient

from habsmc.drift.currents import Currents
from habsmc.drift.mesh import OPEN_SEA
from habsmc.drift.plane import as_pairs
from habsmc.report.figures.canvas import AS_TYPED, new_figure
from habsmc.report.palette import BLUE, INK, LAND, MUTED
from habsmc.runtime.arrays import Array
from habsmc.study.coordinates import polygons

ARROWS_ACROSS, MOST_NAMES = 22, 15
KM = 1000


def _patches(shapes: Iterable[Any], **style: Any) -> PatchCollection:
    rings = [
        [ring for part in map(orient, polygons(shape)) for ring in (part.exterior, *part.interiors)]
        for shape in shapes
    ]
    paths = [
        Path.make_compound_path(*(Path(np.array(ring.coords) / KM, closed=True) for ring in own))
        for own in rings
    ]
    return PatchCollection(list(map(PathPatch, paths)), **style)


def _arrows(axes: Any, currents: Currents, bounds: Array) -> None:
    """Draw the mean flow on a lattice. The key gives the length of a round speed."""
    west, south, east, north = bounds
    gap = max(east - west, north - south) / ARROWS_ACROSS
    points = (
        np.arange(west + gap / 2, east, gap) + 1j * np.arange(south + gap / 2, north, gap)[:, None]
    ).ravel()
    triangle = currents.mesh.locate(points)
    points, triangle = points[triangle >= 0], triangle[triangle >= 0]
    flow = currents.mesh.at(currents.sampled_flow[0], points, triangle)
    if len(flow) and (speed := float(f"{np.quantile(np.abs(flow), 0.9):.1g}")):
        style = {"angles": "xy", "scale_units": "xy", "scale": speed * KM / gap, "width": 0.003, "color": INK}
        arrows = axes.quiver(*as_pairs(points / KM).T, *as_pairs(flow).T, **style)
        axes.quiverkey(
            arrows,
            0.97,
            1.025,
            speed,
            f"Mean flow of {speed:g} m/s",
            labelpos="W",
            fontproperties={"size": 8},
        )


def cells_figure(currents: Currents, shapes: Array, names: Sequence[str], days_kept: Array) -> Figure:
    """Draw all the cells, and those near the sites. The first `len(names)` of `shapes` are the sites'."""
    figure, grid = new_figure(12.5, 6.4, 1, 2)
    mesh, sites = currents.mesh, np.flatnonzero(~shapely.is_empty(shapes[: len(names)]))
    norm = LogNorm(days_kept[sites].min() / 1.5, days_kept[sites].max() * 1.5)
    whole, near = shapely.total_bounds(shapes), shapely.total_bounds(shapes[sites])
    for axes, bounds, margin, title in zip(
        grid[0], (whole, near), (0.04, 0.2), ("All the cells", "Near the sites"), strict=True
    ):
        bounds = bounds + margin * (bounds[2:] - bounds[:2]).max() * np.array([-1, -1, 1, 1])
        axes.add_collection(_patches([mesh.water], facecolor="white", edgecolor=MUTED, linewidth=0.6))
        axes.add_collection(
            _patches(shapes[len(names) :], facecolor="#e4f0f8", edgecolor="#9db8cc", linewidth=0.5)
        )
        own = _patches(
            shapes[sites], array=days_kept[sites], norm=norm, cmap="YlOrRd", edgecolor=MUTED, linewidth=0.6
        )
        axes.add_collection(own)
        open_edges = as_pairs(mesh.nodes[mesh.edges(mesh.neighbours == OPEN_SEA)]) / KM
        axes.add_collection(LineCollection(list(open_edges), color=BLUE, linewidth=2))
        _arrows(axes, currents, bounds)
        axes.set(xlim=bounds[::2] / KM, ylim=bounds[1::2] / KM, aspect="equal", facecolor=LAND)
        axes.set(xlabel="km east", ylabel="km north")
        axes.set_title(title, loc="left", fontsize=11)
    for site in sites if len(sites) <= MOST_NAMES else ():
        middle = shapely.get_coordinates(shapes[site].representative_point())[0] / KM
        box = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 1}
        grid[0, 1].annotate(
            names[site],
            middle,
            (0, 6),
            textcoords="offset points",
            ha="center",
            fontsize=8,
            bbox=box,
            **AS_TYPED,
        )
    bar = figure.colorbar(
        own, ax=grid[0, 1], label="Days for which a site keeps its water", shrink=0.7, format="%.2g"
    )
    bar.ax.yaxis.set_minor_formatter("{x:.2g}" if norm.vmax < 30 * norm.vmin else "")  # type: ignore[operator]
    figure.supxlabel(
        "Water leaves for good across a blue line. Grey is land, or outside the model.", fontsize=9
    )
    return figure
