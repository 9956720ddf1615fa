"""Fan charts of past and forecast concentration."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from habsmc.advice.decisions import Decisions
from habsmc.forecasting.forecast import Forecast
from habsmc.report.figures.canvas import AS_TYPED, new_figure
from habsmc.report.outlook import Fan, Outlook
from habsmc.report.palette import BLUE, HIGH, MUTED
from habsmc.report.wording import percent
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.study.problem import Problem
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT

SAMPLE_MARKS = {
    COUNTED: ("Count", "o", "black"),
    NON_DETECT: ("Non-detect, at its limit", "v", "white"),
    ABOVE: ("Above this", "^", "black"),
}


def site_indices(problem: Problem, names: Sequence[str]) -> Array:
    for name in names:
        if name not in problem.sites.names:
            raise InputError(f"There is no site named {name!r}. Give a name from the result's table.")
    return np.array([problem.sites.names.index(name) for name in names])


def draw_bands(axes: Axes, times: Array, quantiles: Array, threshold: float) -> None:
    lowest, low, median, high, highest = quantiles
    axes.fill_between(times, lowest, highest, color=BLUE, alpha=0.18, linewidth=0, label="90% range")
    axes.fill_between(times, low, high, color=BLUE, alpha=0.32, linewidth=0, label="50% range")
    axes.plot(times, median, color=BLUE, clip_on=False, label="Median")
    axes.axhline(threshold, color=HIGH[1], linestyle="--", linewidth=1, label="Trigger")


def draw_fan(axes: Axes, fan: Fan, outlook: Outlook) -> None:
    bounds = 10.0 ** np.array(fan.decades)
    draw_bands(axes, fan.times, np.clip(fan.quantiles, *bounds), outlook.forecast.thresholds[fan.site])
    axes.axvline(0, color=MUTED, linewidth=0.7, label="Now")
    draw_samples(axes, fan, outlook)
    risk = percent(outlook.risk[-1, fan.site], outlook.levels)
    axes.set_title(f"{outlook.names[fan.site]} ({risk} risk)", loc="left", fontsize=9.5, **AS_TYPED)


def mark_samples(axes: Axes, samples: pd.DataFrame, bounds: Array, size: float = 16) -> None:
    """Mark each sample at its `time`, and within the `bounds` of the scale."""
    for censor, rows in samples.groupby("censor"):
        label, marker, colour = SAMPLE_MARKS[censor]
        style: dict[str, Any] = {
            "edgecolor": "black",
            "linewidth": 0.7,
            "zorder": 3,
            "clip_on": False,
            "label": label,
        }
        axes.scatter(rows["time"], rows["value"].clip(*bounds), size, colour, marker=marker, **style)


def draw_samples(axes: Axes, fan: Fan, outlook: Outlook) -> None:
    """Draw a site's samples, and set the axes."""
    bounds = 10.0 ** np.array(fan.decades)
    mark_samples(axes, fan.samples, bounds)
    axes.set(yscale="log", xlim=fan.span, ylim=bounds)
    axes.minorticks_off()
    axes.set_xticks(*zip(*outlook.date_ticks(fan), strict=True))
    axes.set_yticks(*zip(*fan.level_ticks, strict=True))


def fan_charts(forecast: Forecast, decisions: Decisions, sites: Sequence[str] | None = None) -> Figure:
    """Return a chart for each of the named sites, by default for the nine most urgent sites and stations."""
    outlook = Outlook(forecast, decisions)
    chosen = site_indices(forecast.problem, sites) if sites else outlook.urgent_sites(9)
    columns = min(len(chosen), 3)
    rows = math.ceil(len(chosen) / columns)
    figure, grid = new_figure(max(3.6 * columns, 7), 0.6 + 2.2 * rows, rows, columns)
    keys: dict[str, Any] = {}
    for axes, fan in zip(grid.flat, outlook.fans(chosen), strict=False):
        draw_fan(axes, fan, outlook)
        keys |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    for axes in grid.flat[len(chosen) :]:
        axes.remove()
    figure.supylabel(outlook.unit, fontsize=9, **AS_TYPED)
    figure.legend(
        keys.values(), keys.keys(), loc="outside lower center", ncols=4, frameon=False, fontsize=8.5
    )
    return figure
