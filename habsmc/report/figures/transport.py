"""The transport matrix as a heat map."""

import math

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from habsmc.report.figures.canvas import AS_TYPED, new_figure
from habsmc.study.problem import Problem

MOST_CELLS, MOST_NAMES = 400, 40


def transport_heat_map(problem: Problem) -> Figure:
    """Draw the one-step shares in force at the problem's last step. Pairs with no link are white.

    With more than `MOST_CELLS` sites, a cell is a block of consecutive sites and shows its largest share.
    """
    links, count = problem.flow.matrix(problem.steps - 1).tocoo(), len(problem.sites)
    block = math.ceil(count / MOST_CELLS)
    cells = np.zeros((math.ceil(count / block),) * 2)
    np.maximum.at(cells, (links.row // block, links.col // block), links.data)

    figure, grid = new_figure(7.6, 6.4)
    axes, end = grid[0, 0], block * len(cells) + 0.5
    norm = LogNorm(np.clip(cells[cells > 0].min(initial=1.0), 1e-6, 0.1), 1.0)
    image = axes.imshow(
        np.ma.masked_equal(cells, 0), "viridis_r", norm, interpolation="nearest", extent=(0.5, end, end, 0.5)
    )
    blocks = f" (the largest in each block of {block} by {block} sites)" if block > 1 else ""
    figure.colorbar(image, label=f"Share moved in a step{blocks}", shrink=0.85)
    axes.spines[:].set_visible(True)
    axes.set(xlabel="To site", ylabel="From site")
    axes.set_title("Transport between sites", loc="left", fontsize=11)
    if count <= MOST_NAMES:
        axes.set_xticks(range(1, count + 1), problem.sites.names, rotation=90, **AS_TYPED)
        axes.set_yticks(range(1, count + 1), problem.sites.names, **AS_TYPED)
    return figure
