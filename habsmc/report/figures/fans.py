"""Fan charts of past and forecast concentration."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from habsmc.forecasting.forecast import Forecast
from habsmc.report.figures.canvas import AS_TYPED, new_figure
from habsmc.report.outlook import Fan, Outlook
from habsmc.report.palette import BLUE, HIGH, MUTED
from habsmc.report.wording import percent
from habsmc.runtime.errors import InputError
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT

SAMPLE_MARKS = {
    COUNTED: ("Count", "o", "black"),
    NON_DETECT: ("Non-detect, at its limit", "v", "white"),
    ABOVE: ("Above this", "^", "black"),
}


def draw_fan(axes: Axes, fan: Fan, outlook: Outlook) -> None:
    bounds = 10.0 ** np.array(fan.decades)
    lowest, low, median, high, highest = np.clip(fan.quantiles, *bounds)
    axes.fill_between(fan.times, lowest, highest, color=BLUE, alpha=0.18, linewidth=0, label="90% range")
    axes.fill_between(fan.times, low, high, color=BLUE, alpha=0.32, linewidth=0, label="50% range")
    axes.plot(fan.times, median, color=BLUE, clip_on=False, label="Median")
    axes.axhline(outlook.forecast.threshold, color=HIGH[1], linestyle="--", linewidth=1, label="Trigger")
    axes.axvline(0, color=MUTED, linewidth=0.7, label="Now")
    draw_samples(axes, fan, outlook)
    risk = percent(outlook.risk[-1, fan.site], outlook.levels)
    axes.set_title(f"{outlook.names[fan.site]} ({risk} risk)", loc="left", fontsize=9.5, **AS_TYPED)


def draw_samples(axes: Axes, fan: Fan, outlook: Outlook) -> None:
    """And set the axes."""
    bounds = 10.0 ** np.array(fan.decades)
    for censor, rows in fan.samples.groupby("censor"):
        label, marker, colour = SAMPLE_MARKS[censor]
        style: dict[str, Any] = {
            "edgecolor": "black",
            "linewidth": 0.7,
            "zorder": 3,
            "clip_on": False,
            "label": label,
        }
        axes.scatter(rows["time"], rows["value"].clip(*bounds), 16, colour, marker=marker, **style)
    axes.set(yscale="log", xlim=fan.span, ylim=bounds)
    axes.minorticks_off()
    axes.set_xticks(*zip(*outlook.date_ticks(fan), strict=True))
    axes.set_yticks(*zip(*fan.level_ticks, strict=True))


def fan_charts(forecast: Forecast, sites: Sequence[str] | None = None) -> Figure:
    """A chart for each of the named sites, by default for the nine most urgent sites and stations."""
    outlook = Outlook(forecast)
    for name in sites or ():
        if name not in outlook.names:
            raise InputError(f"There is no site named {name!r}. Give a name from the forecast's table.")
    chosen = np.array([outlook.names.index(name) for name in sites]) if sites else outlook.urgent_sites(9)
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
