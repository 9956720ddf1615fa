"""The bloom's history: when and where the trigger was reached, and the concentration at a few sites."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from habsmc.forecasting.forecast import required_threshold
from habsmc.forecasting.history import History
from habsmc.report.figures.canvas import AS_TYPED, new_figure
from habsmc.report.figures.fans import draw_bands, mark_samples, site_indices
from habsmc.report.outlook import chart_decades, level_ticks
from habsmc.report.palette import RiskScale, risk_scale
from habsmc.runtime.arrays import Array
from habsmc.study.choices import ForecastChoices

MOST_ROWS, MOST_CHARTS = 30, 3
MOST_COLUMNS = 400  # more would be narrower than two pixels, and a short bloom could drop out of sight


def _label(history: History, site: int) -> str:
    name = history.problem.sites.names[site]
    return name if site in history.problem.observed.site else f"{name} (unsampled)"


def _chosen_sites(history: History) -> tuple[Array, Array]:
    """Return the sites that spent longest at the trigger, in order of when, and those to chart."""
    longest = np.argsort(-history.p_exceed.sum(axis=0), kind="stable")
    chance = history.p_exceed[:, longest[:MOST_ROWS]]
    arrival = (chance >= chance.max(axis=0) / 2).argmax(axis=0)
    stations = np.argsort(~np.isin(longest, history.problem.observed.site), kind="stable")
    return longest[np.argsort(arrival, kind="stable")], longest[stations[:MOST_CHARTS]]


def _draw_chances(axes: Axes, history: History, sites: Array, edges: Array, scale: RiskScale) -> None:
    starts = np.arange(0, len(edges) - 1, math.ceil((len(edges) - 1) / MOST_COLUMNS))
    chance = np.maximum.reduceat(history.p_exceed[:, sites], starts)
    classes, colours = scale.classes(chance, np.array(True), np.array("")).T, ListedColormap(scale.colours)
    rows = np.arange(len(sites) + 1) - 0.5
    axes.pcolormesh(edges[[*starts, -1]], rows, classes, cmap=colours, vmin=-0.5, vmax=colours.N - 0.5)
    axes.hlines(rows, edges[0], edges[-1], color="white", linewidth=0.8)
    axes.set_yticks(range(len(sites)), [_label(history, site) for site in sites], **AS_TYPED)
    axes.set_ylim(rows[-1], rows[0])


def _draw_site(axes: Axes, history: History, site: int, edges: Array, decades: tuple[int, int]) -> None:
    problem, bounds = history.problem, 10.0 ** np.array(decades)
    times = np.concatenate([edges[:1], (edges[:-1] + edges[1:]) / 2, edges[-1:]])
    quantiles = np.pad(history.quantiles[..., site], ((0, 0), (1, 1)), "edge")
    draw_bands(axes, times, np.clip(quantiles, *bounds), required_threshold(problem))
    samples = problem.samples[problem.samples["site"] == site]
    size = 16 if len(samples) < 150 else 4
    mark_samples(axes, samples.assign(time=date2num(samples["date"]) + 0.5), bounds, size)
    axes.set(yscale="log", ylim=bounds)
    axes.minorticks_off()
    axes.set_yticks(*zip(*level_ticks(decades), strict=True))
    axes.set_title(_label(history, site), loc="left", fontsize=9.5, **AS_TYPED)


def history_figure(history: History, choices: ForecastChoices, sites: Sequence[str] | None = None) -> Figure:
    """Draw the history of the named sites, by default those that were most affected."""
    problem, scale = history.problem, risk_scale(choices, unseen="")
    rows, charted = (site_indices(problem, sites),) * 2 if sites else _chosen_sites(history)
    heights = [0.2 + 0.16 * len(rows), *[1.5] * len(charted)]
    figure, grid = new_figure(
        9.5, 1.2 + 1.15 * sum(heights), len(heights), height_ratios=heights, sharex=True
    )
    edges = date2num(history.dates[0]) + problem.calendar.step_days * np.arange(len(history.dates) + 1)

    top, *charts = grid[:, 0]
    _draw_chances(top, history, rows, edges, scale)
    title = "Approximate chance" if history.approximate else "Chance"
    title += " of being at or above the trigger, given all the samples"
    some = f": the {len(rows)} most affected of {len(problem.sites):,} sites"
    top.set_title(title + some * (not sites and len(rows) < len(problem.sites)), loc="left", fontsize=9.5)
    swatches = [Patch(color=colour) for colour in scale.risk_keys.values()]
    style: dict[str, Any] = {"frameon": False, "fontsize": 8.5}
    figure.legend(swatches, list(scale.risk_keys), loc="outside upper center", ncols=len(swatches), **style)

    values = problem.samples.loc[problem.samples["site"].isin(charted), "value"].to_numpy()
    decades = chart_decades(required_threshold(problem), values, history.quantiles[..., charted])
    keys: dict[str, Any] = {}
    for axes, site in zip(charts, charted, strict=True):
        _draw_site(axes, history, site, edges, decades)
        axes.set_ylabel(choices.unit, fontsize=9, **AS_TYPED)
        keys |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(keys.values(), keys.keys(), loc="outside lower center", ncols=len(keys), **style)

    locator = AutoDateLocator(minticks=3)
    top.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    top.set_xlim(edges[0], edges[-1])
    top.tick_params(labelbottom=True)
    return figure
