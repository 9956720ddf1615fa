"""The paired differences between backtests."""

import pandas as pd
from matplotlib.figure import Figure

from habsmc.report.figures.canvas import AS_TYPED, new_figure
from habsmc.report.palette import BLUE, MUTED

TITLES = {"brier": "Brier score", "crps": "CRPS of the log result"}
MOST_ROWS = 60


def comparison_figure(table: pd.DataFrame) -> Figure:
    """Draw each difference with its interval. One that is clear of 0 is filled in."""
    rows = table[table["score"] == "brier"][:MOST_ROWS]
    figure, grid = new_figure(10, 1.7 + 0.32 * len(rows), 1, 2, sharey=True)
    for axes, (score, title) in zip(grid[0], TITLES.items(), strict=True):
        own = table[table["score"] == score][:MOST_ROWS]
        clear = (own["low"] > 0) | (own["high"] < 0)
        axes.axvline(0, color=MUTED, linewidth=0.8)
        axes.hlines(range(len(own)), own["low"], own["high"], color=BLUE)
        axes.scatter(
            own["difference"],
            range(len(own)),
            c=[BLUE if each else "white" for each in clear],
            edgecolor=BLUE,
            zorder=3,
        )
        axes.set_title(title, loc="left", fontsize=10)
        axes.locator_params(axis="x", nbins=5)
    several = rows["series"].nunique() > 1
    labels = [
        f"{row.first} − {row.second}{f', {row.series}' * several}, horizon {row.horizon}"
        for row in rows.itertuples()
    ]
    grid[0, 0].set_yticks(range(len(rows)), labels, **AS_TYPED)
    grid[0, 0].set_ylim(len(rows) - 0.4, -0.6)
    figure.supxlabel(
        "Difference, with its 95% interval. Left of 0, the first of the pair is better.", fontsize=9
    )
    return figure
