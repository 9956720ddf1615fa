"""A backtest's skill and reliability."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from habsmc.forecasting.backtest.scores import PREFIXES
from habsmc.report.figures.canvas import new_figure
from habsmc.report.palette import RULE, SERIES


def skill_figure(scores: pd.DataFrame, reliability: pd.DataFrame) -> Figure:
    """Draw a backtest's scores by horizon, and its reliability at the first horizon."""
    figure, grid = new_figure(11, 4, 1, 3)
    brier, crps, diagram = grid[0]
    horizon = reliability["horizon"].min()
    diagram.plot([0, 1], [0, 1], color=RULE, zorder=0)
    for name, colour, marker in zip(PREFIXES, SERIES, "os^", strict=False):
        for axes, score in ((brier, "brier"), (crps, "crps")):
            rows = scores[scores["score"] == score]
            axes.plot(rows["horizon"], rows[name], color=colour, marker=marker, label=name)
        bands = reliability[(reliability["horizon"] == horizon) & (reliability["forecaster"] == name)]
        area = 6 + 100 * np.sqrt(bands["samples"] / bands["samples"].sum())
        diagram.plot(bands["mean_forecast"], bands["share_exceeded"], color=colour, linewidth=1)
        diagram.scatter(bands["mean_forecast"], bands["share_exceeded"], area, colour, marker=marker)
    for axes, title in ((brier, "Brier score"), (crps, "CRPS of the log result")):
        axes.set_title(f"{title} (lower is better)", loc="left", fontsize=10)
        axes.set(xlabel="Steps ahead", ylim=(0, 1.1 * axes.get_ylim()[1]))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    diagram.set_title(
        f"Reliability at horizon {horizon}\nA larger mark holds more samples", loc="left", fontsize=10
    )
    diagram.set(xlabel="Forecast chance of exceeding", ylabel="Share that exceeded")
    diagram.xaxis.set_major_formatter(PercentFormatter(1))
    diagram.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(*brier.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure
