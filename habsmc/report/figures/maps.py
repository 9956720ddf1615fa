"""Maps of the sites."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Patch, PathPatch
from matplotlib.path import Path
from matplotlib.ticker import LogLocator, NullFormatter

from habsmc.advice.decisions import Decisions
from habsmc.forecasting.forecast import Forecast
from habsmc.report.figures.canvas import AS_TYPED, new_figure
from habsmc.report.layout import MapLayout, lay_out, place_labels, rings
from habsmc.report.outlook import Outlook
from habsmc.report.palette import BLUE, GROUND, INK, LAND, MUTED, SHORE
from habsmc.report.wording import number
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.sites import Sites

# The layout's pixels to an inch, and the room beside the map and above and below it, in inches.
PIXELS, LEGEND_WIDTH, TITLE_HEIGHT = 96, 2.3, 0.85

MOST_BARS, DORMANT_OPACITY = 30, 0.55

STATION_MARKS: dict[str, dict[str, Any]] = {
    "high": {"marker": "D", "s": 30, "facecolor": "black", "edgecolor": "white"},
    "counted": {"marker": "o", "s": 20, "facecolor": "black", "edgecolor": "white"},
    "clear": {"marker": "v", "s": 18, "facecolor": "white", "edgecolor": "black"},
    "old": {"marker": "x", "s": 9, "color": MUTED},
}


def _patch(shape: Any, **style: Any) -> PathPatch:
    # Normalising winds holes against their outer rings, which is how matplotlib tells them apart.
    paths = [Path(ring, closed=True) for ring in rings(shapely.normalize(shape))]
    return PathPatch(Path.make_compound_path(*paths), **style)


def _draw_map(layout: MapLayout, title: str, **style: Any) -> tuple[Figure, Axes, PatchCollection]:
    width, height = layout.width / PIXELS, layout.height / PIXELS
    figure, grid = new_figure(width + LEGEND_WIDTH, max(height, 3.0) + TITLE_HEIGHT)
    axes = grid[0, 0]
    axes.set(xlim=(0, layout.width), ylim=(layout.height, 0), aspect="equal", xticks=[], yticks=[])
    axes.set_facecolor(GROUND)
    axes.spines[:].set_visible(False)
    axes.set_title(title, loc="left", fontsize=11, **AS_TYPED)
    if layout.land is not None and not layout.land.is_empty:
        axes.add_artist(_patch(layout.land, facecolor=LAND, edgecolor=SHORE, linewidth=0.3, zorder=0))
    patches = [
        Circle(point, radius) if shape is None else _patch(shape)
        for shape, point, radius in zip(layout.shapes, layout.points, layout.radii, strict=True)
    ]
    sites = PatchCollection(patches, edgecolor=MUTED, linewidth=0.25, **style)
    sites.set_alpha(np.where(layout.dormant, DORMANT_OPACITY, 1.0).tolist())
    axes.add_collection(sites, autolim=False)
    length, distance = layout.scale_bar
    axes.plot([10, 10 + length], [layout.height - 9] * 2, color=INK, linewidth=1)
    axes.text(10, layout.height - 15, distance, color=MUTED, fontsize=8)
    notes = [
        layout.coast_note,
        *["Sites that are dormant or not harvested are faint."] * bool(layout.dormant.any()),
        *["Sites without a position are at the bottom right."] * bool(layout.unplaced),
    ]
    axes.set_xlabel("\n".join(textwrap.fill(note, 70) for note in notes), fontsize=8, color=MUTED, **AS_TYPED)
    return figure, axes, sites


def _draw_labels(axes: Axes, layout: MapLayout, wanted: Sequence[tuple[int, str]], keep_clear: Array) -> None:
    backing = {"facecolor": GROUND, "alpha": 0.6, "linewidth": 0, "pad": 1}
    for label in place_labels(layout, wanted, 12, keep_clear):
        axes.plot(*zip(label.anchor, label.elbow, strict=True), color=INK, linewidth=0.6)
        align = ("center", "left", "right")[label.side]
        axes.text(label.x, label.y, label.text, fontsize=8.5, bbox=backing, ha=align, va="center", **AS_TYPED)


def _draw_bars(names: Sequence[str], values: Array, colours: Array, title: str) -> Figure:
    """Draw the largest values, in place of a map where the sites have no positions."""
    shown = np.argsort(-values, kind="stable")[:MOST_BARS]
    figure, grid = new_figure(7, 1.2 + 0.24 * len(shown))
    axes = grid[0, 0]
    axes.barh(range(len(shown)), values[shown], color=colours[shown], edgecolor=MUTED, linewidth=0.4)
    axes.set_yticks(range(len(shown)), [names[site] for site in shown], **AS_TYPED)
    axes.set_ylim(len(shown) - 0.4, -0.6)
    axes.set_title(title, loc="left", fontsize=11, **AS_TYPED)
    if len(shown) < len(values):
        axes.set_xlabel(f"The highest {len(shown)} of {len(values):,} sites")
    return figure


def risk_map(forecast: Forecast, decisions: Decisions, horizon: int | None = None) -> Figure:
    """Map each site's chance of reaching the threshold at `horizon`, by default at any time."""
    if horizon is not None and not 0 <= horizon < len(forecast.dates):
        raise InputError(f"The horizon is {horizon}. Give one from 0 to {len(forecast.dates) - 1}.")
    outlook, frame = Outlook(forecast, decisions), -1 if horizon is None else horizon
    layout, scale = outlook.layout, outlook.scale
    colours = np.array(scale.colours)[outlook.classes[frame]]
    title = f"Chance of reaching {number(forecast.threshold)} {outlook.unit}\n{outlook.captions[frame]}"
    keys: list[Any] = [
        Patch(facecolor=colour, edgecolor=MUTED, linewidth=0.4, label=label)
        for colour, label in zip(scale.colours[::-1], scale.labels[::-1], strict=True)
    ]
    if layout is None:
        shown = np.flatnonzero(~outlook.aside)
        names = [outlook.names[site] for site in shown]
        figure = _draw_bars(names, outlook.risk[frame, shown], colours[shown], title)
    else:
        figure, axes, _ = _draw_map(layout, title, facecolor=colours)
        outlines = [
            axes.add_patch(
                _patch(shape, fill=False, edgecolor=INK, linewidth=1.3, label="Zone advised to close")
            )
            for shape in outlook.closed_outlines(layout)
        ]
        keys += outlines[:1]
        for kind, label in outlook.result_kinds.items():
            points = layout.points[outlook.stations.index[outlook.stations["kind"] == kind]]
            if len(points):
                mark = STATION_MARKS[kind] | {"s": STATION_MARKS[kind]["s"] * layout.mark_size**2}
                keys.append(axes.scatter(*points.T, linewidth=0.7, label=label, **mark))
        _draw_labels(axes, layout, outlook.map_labels(layout), outlook.notable())
    figure.legend(handles=keys, loc="outside right center", frameon=False, fontsize=8.5)
    return figure


def advice_map(forecast: Forecast, decisions: Decisions) -> Figure:
    """Map where to sample next, by rank, and where the current blooms probably began."""
    layout = Outlook(forecast, decisions).layout
    if layout is None:
        raise InputError(
            "The sites have no positions to map. Add lon and lat, or x and y, to the sites file."
        )
    index = {name: site for site, name in enumerate(forecast.problem.sites.names)}
    figure, axes, _ = _draw_map(layout, "Likely sources, and where to sample next", facecolor="white")
    picks = [index[name] for name in decisions.next_samples["site"]]
    sources = [index[name] for name in decisions.sources["source"]]
    sizes = 20 + 200 * decisions.sources["p_source"].to_numpy(float)
    axes.scatter(
        layout.points[sources, 0],
        layout.points[sources, 1],
        s=sizes,
        c="none",
        edgecolor=INK,
        label="Source (larger if likelier)",
    )
    axes.scatter(
        layout.points[picks, 0],
        layout.points[picks, 1],
        s=25,
        c=BLUE,
        edgecolor="white",
        linewidth=0.6,
        label="Sample next",
    )
    wanted = [(site, f"{rank}. {forecast.problem.sites.names[site]}") for rank, site in enumerate(picks, 1)]
    _draw_labels(axes, layout, wanted, np.isin(np.arange(len(index)), picks + sources))
    figure.legend(loc="outside right center", frameon=False, fontsize=8.5)
    return figure


def hotspot_map(sites: Sites, weight: Array, onsets: Array | None = None) -> Figure:
    """Map onset weights [site] against an even spread, with the (expected) number of past `onsets` [site]."""
    layout, ratio = lay_out(sites), len(sites) * weight / weight.sum()
    title, label = "Where blooms tend to start", "Onset rate, as a multiple of the average site's"
    if layout is None:
        return _draw_bars(sites.names, ratio, np.full(len(sites), BLUE), f"{title}\n{label}")
    # The scale always spans a factor of 16, so that chance differences do not look like hotspots.
    norm = LogNorm(np.clip(ratio.min(), 0.05, 0.25), max(ratio.max(), 4.0))
    figure, axes, drawn = _draw_map(layout, title, array=ratio, cmap="YlOrBr", norm=norm)
    bar = figure.colorbar(drawn, label=label, shrink=0.7, format="{x:g}", ticks=LogLocator(subs=(1, 2, 5)))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    if onsets is not None and onsets.max() > 0:
        area = 14 * onsets / max(1.0, onsets.max() / 4)
        axes.scatter(
            layout.points[:, 0], layout.points[:, 1], s=area, c=INK, edgecolor="white", linewidth=0.3
        )
        dots = "Dots are past onsets, larger where there were more."
        axes.set_xlabel(f"{dots}\n{axes.get_xlabel()}")
    hottest = np.argsort(-ratio, kind="stable")[: np.count_nonzero(ratio >= 2)]
    _draw_labels(
        axes, layout, [(site, sites.names[site]) for site in layout.apart(hottest, 45)[:6]], ratio >= 2
    )
    return figure
