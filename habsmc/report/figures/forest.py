"""The forest plot of a parameter pooled over seasons."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.special import ndtri

from habsmc.report.figures.canvas import AS_TYPED, new_figure
from habsmc.report.palette import BLUE, INK, MUTED, RULE, SERIES
from habsmc.report.wording import number
from habsmc.runtime.arrays import Array

# A median and the ends of a 95% interval.
LEVELS = (0.5, 0.025, 0.975)


def forest_plot(
    labels: Sequence[str], estimate: Array, se: Array, mean: Array, next_season: Array, parameter: str
) -> Figure:
    """Draw each season's `estimate` and `se`, above draws of the common `mean` and the `next_season`."""
    rows = [
        *(
            (label, value + error * ndtri(LEVELS), "s", INK)
            for label, value, error in zip(labels, estimate, se, strict=True)
        ),
        ("Common mean", np.quantile(mean, LEVELS), "D", BLUE),
        ("Next season", np.quantile(next_season, LEVELS), "o", SERIES[5]),
    ]
    places = [*range(len(labels)), len(labels) + 0.5, len(labels) + 1.5]
    figure, grid = new_figure(8, 1.3 + 0.32 * len(rows))
    axes = grid[0, 0]
    axes.axvline(np.median(mean), color=BLUE, linewidth=0.7, linestyle=":")
    axes.axhline(len(labels) - 0.25, color=RULE, linewidth=0.8)
    for place, (_, (middle, low, high), marker, colour) in zip(places, rows, strict=True):
        axes.plot([low, high], [place, place], color=colour, linewidth=1.5)
        axes.plot(middle, place, marker, color=colour, markersize=6)
        figures = f"{number(middle)} ({number(low)} to {number(high)})"
        axes.text(
            1.02, place, figures, transform=axes.get_yaxis_transform(), va="center", color=MUTED, size=9
        )
    axes.set_yticks(places, [row[0] for row in rows], fontsize=9, **AS_TYPED)
    axes.set_ylim(places[-1] + 0.7, -0.7)
    axes.set_xlabel(f"{parameter}, with 95% intervals", **AS_TYPED)
    return figure
