"""Figures of toxin: a chart for each site and species, and the half-lives of a fit."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from habsmc.advice.clearing import StockOutlook
from habsmc.advice.decisions import Decisions
from habsmc.engines.posterior import Fit
from habsmc.report.figures.canvas import AS_TYPED, new_figure
from habsmc.report.figures.fans import draw_fan, draw_samples
from habsmc.report.outlook import Outlook
from habsmc.report.palette import BLUE, HIGH
from habsmc.report.toxin_charts import stock_charts, stocks_by_urgency
from habsmc.report.toxin_words import half_lives
from habsmc.runtime.errors import InputError

WORDS = {"Trigger": "Limit, or trigger", "Count": "Result"}


def toxin_charts(decisions: Decisions, flesh: StockOutlook, sites: Sequence[str] | None = None) -> Figure:
    """Chart each species at the named sites, by default at the six most urgent."""
    study, tested, outlook = decisions.study, flesh.stocks["site"], Outlook(flesh.forecast, decisions)
    for name in set(sites or ()) - set(tested):
        raise InputError(
            f"There is no toxin result for a site named {name!r}. Give one from the toxin table."
        )
    chosen = np.flatnonzero(tested.isin(sites)) if sites else stocks_by_urgency(flesh)[:6]
    charts = stock_charts(study, flesh, outlook, chosen)
    heights = [2.2, 1.1] if any(chart.cells for chart in charts) else [2.2]
    columns = min(len(charts), 3)
    rows = math.ceil(len(charts) / columns)
    size = max(3.8 * columns, 7), 0.6 + rows * sum(heights)
    figure, grid = new_figure(*size, rows * len(heights), columns, height_ratios=rows * heights)
    panels = grid.reshape(rows, len(heights), columns).transpose(0, 2, 1).reshape(-1, len(heights))
    for (above, *beneath), chart in zip(panels, charts, strict=False):
        draw_fan(above, chart.toxin, outlook)
        above.set_ylabel(outlook.unit, fontsize=8, **AS_TYPED)
        for axes in beneath:
            if chart.cells is None:
                axes.remove()
                continue
            draw_samples(axes, chart.cells, outlook)
            if study.forecast.threshold:
                axes.axhline(study.forecast.threshold, color=HIGH[1], linestyle="--", linewidth=1)
            axes.set_title(f"Cells {chart.source}", loc="left", fontsize=8, **AS_TYPED)
            axes.set_ylabel(study.forecast.unit, fontsize=8, **AS_TYPED)
    for axes in panels[len(charts) :].flat:
        axes.remove()
    keys: dict[str, Any] = {}
    for axes in figure.axes:
        keys |= {
            WORDS.get(text, text): mark for mark, text in zip(*axes.get_legend_handles_labels(), strict=True)
        }
    figure.legend(
        keys.values(), keys.keys(), loc="outside lower center", ncols=4, frameon=False, fontsize=8.5
    )
    return figure


def half_life_figure(fit: Fit) -> Figure:
    found = half_lives(fit)
    figure, ((axes,),) = new_figure(7, 1.3 + 0.35 * len(found))
    (usual, low, high), rows = np.transpose(list(found.values())), -np.arange(len(found))
    axes.errorbar(usual, rows, xerr=[usual - low, high - usual], fmt="o", color=BLUE)
    axes.set(xscale="log", xlim=(min(low.min() / 2, 1), max(2 * high.max(), 100)), ylim=(rows[-1] - 0.6, 0.6))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_yticks(rows, list(found), **AS_TYPED)
    axes.set_title(
        "Days for toxin to halve without uptake, with an approximate 90% range", loc="left", fontsize=10
    )
    return figure
