"""The look that all figures share."""

from typing import Any

from matplotlib.figure import Figure

from habsmc.report.palette import MUTED
from habsmc.runtime.arrays import Array

# For any text that holds a user's words: matplotlib would read what lies between two $ signs as TeX.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **options: Any
) -> tuple[Figure, Array]:
    """Return a figure of this size in inches, and its [row, column] axes."""
    figure = Figure((width, height), dpi=110)
    figure.set_layout_engine("constrained", w_pad=0.07, h_pad=0.07)
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[:].set_color(MUTED)
        axes.tick_params(labelsize=8, color=MUTED)
    return figure, grid
