"""Exceedances missed against days closed, at each `close_risk`."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from habsmc.advice.closing_levels import ClosingLevels
from habsmc.report.figures.canvas import new_figure
from habsmc.report.palette import BLUE, INK, RULE, SERIES

# Points nearer than this, as a share of the axes, would have their labels overlap.
LABEL_GAP = np.array([0.06, 0.045])


def closing_levels_figure(levels: ClosingLevels) -> Figure:
    table, on_results, chosen = levels
    figure, ((axes,),) = new_figure(7.5, 4.8)
    points, is_chosen = table[["share_closed", "missed"]].to_numpy(), table["close_risk"] == chosen
    rule = on_results["share_closed"], on_results["missed"]
    axes.plot(*points.T, "o-", color=BLUE, markersize=4, clip_on=False, label="Each close_risk")
    ring = {"markersize": 11, "markerfacecolor": "none", "color": INK, "clip_on": False}
    axes.plot(*points[is_chosen].T, "o", label=f"The study’s, {chosen:g}", **ring)
    axes.plot(*rule, "D", color=SERIES[1], clip_on=False, label="Closing on results alone")

    ends = 1.1 * np.maximum(np.maximum(points.max(axis=0), rule), (0.01, 1))
    labelled = np.empty((0, 2))
    for row in np.argsort(~is_chosen, kind="stable"):
        if (np.abs(labelled - points[row]) > LABEL_GAP * ends).any(axis=1).all():
            labelled = np.vstack([labelled, points[row]])
            text = f"{table['close_risk'][row]:g}"
            axes.annotate(text, points[row], (7, 5), textcoords="offset points", fontsize=8.5)
    axes.set(xlim=(0, ends[0]), ylim=(0, ends[1]), xlabel="Share of days closed, over all sampled zones")
    axes.set_ylabel(f"Exceedances missed, of {on_results['exceedances']:,}")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(color=RULE, linewidth=0.5)
    axes.set_title("A lower close_risk misses less, and closes more", loc="left", fontsize=11)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    return figure
