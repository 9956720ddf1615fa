"""The diagnostic figure of a fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from habsmc.engines.convergence import verdict
from habsmc.engines.posterior import Fit
from habsmc.mcmc.diagnostics import r_hat_and_ess
from habsmc.model.events import SITE
from habsmc.report.figures.canvas import AS_TYPED, new_figure
from habsmc.report.palette import BLUE, HIGH, INK, SERIES
from habsmc.runtime.arrays import Array
from habsmc.runtime.streams import stream
from habsmc.study.distributions import FAMILIES, Prior

TITLES = ("Trace", "Log-likelihood trace", "Log-likelihood against value", "Posterior", "Prior")

# Of each chain, at most this many draws are drawn in a trace or a scatter. Histograms use them all.
MOST_DRAWN = 600


def _draw_prior(axes: Axes, table: dict[str, Any], values: Array) -> None:
    """Draw the prior's density, with the posterior's 90% interval shaded."""
    prior = Prior(table["dist"], *(table[argument] for argument in FAMILIES[table["dist"]]))
    low, high = np.quantile(prior.draw(stream(0, "prior figure"), 2000), [0.005, 0.995])
    grid = np.linspace(min(low, values.min()), max(high, values.max()), 200)
    axes.plot(grid, np.exp([prior.log_density(value) for value in grid]), color=INK, linewidth=1.2)
    axes.axvspan(*np.quantile(values, [0.05, 0.95]), color=BLUE, alpha=0.35, linewidth=0.8)
    axes.set(ylim=(0, 1.1 * axes.get_ylim()[1]), yticks=[])


def _draw_row(row: Array, values: Array, log_likelihood: Array) -> None:
    """Draw one parameter's row of plots. The values and the log-likelihood are [chain, draw]."""
    drawn = np.arange(0, values.shape[1], 1 + (values.shape[1] - 1) // MOST_DRAWN)
    whole = values.dtype.kind == "i"
    bins = np.arange(values.min() - 0.5, values.max() + 1) if whole else np.histogram_bin_edges(values, 30)
    for chain, (value, level) in enumerate(zip(values[:, drawn], log_likelihood[:, drawn], strict=True)):
        colour = SERIES[chain % len(SERIES)]
        row[0].plot(drawn, value, color=colour, linewidth=0.5, alpha=0.8)
        row[1].plot(drawn, level, color=colour, linewidth=0.5, alpha=0.8)
        row[2].plot(value, level, ".", color=colour, markersize=2, alpha=0.5)
        row[3].stairs(*np.histogram(values[chain], bins), color=colour, label=f"Chain {chain + 1}")
    row[3].set_yticks([])
    for axes in row:
        axes.locator_params(axis="x", nbins=4)


def fit_figure(fit: Fit) -> Figure:
    """Draw a row for each free parameter, and for the number of events where that is of interest."""
    rows = {name: fit.draws[name] for name in fit.free}
    if fit.events is not None:
        counts = np.sum(~np.isnan(fit.events[..., SITE]), axis=-1)
        if np.ptp(counts) or not rows:
            rows["events"] = counts
    log_likelihood = fit.stats["log_likelihood"]
    rows = rows or {"log-likelihood": log_likelihood}

    figure, grid = new_figure(13, 1.1 + 1.7 * len(rows), len(rows), len(TITLES))
    for axes, title in zip(grid[0], TITLES, strict=True):
        axes.set_title(title, fontsize=10)
    for row, (name, values) in zip(grid, rows.items(), strict=True):
        _draw_row(row, values, log_likelihood)
        r_hat, ess = r_hat_and_ess(values)
        mixing = f"R-hat {r_hat:.3f}, ESS {ess:,.0f}" if ess else "too few distinct draws"
        row[0].set_ylabel(f"{name}\n{mixing}", fontsize=8.5, **AS_TYPED)
        if name in fit.free:
            _draw_prior(row[4], fit.details["priors"][name], values)
        else:
            row[4].set_axis_off()
    for axes in grid[-1, :2]:
        axes.set_xlabel("Draw", fontsize=9)
    if fit.free:
        grid[len(fit.free) - 1, 4].set_xlabel("Shaded: the posterior's 90% interval", fontsize=8)

    converged = verdict(fit).converged
    likelihood = ", on an approximate likelihood" if fit.approximate else ""
    outcome = "the chains agree" if converged else "NOT converged, so do not rely on it"
    if fit.is_short:
        outcome = "a short fit for forecasting, so its estimates are rough"
    figure.suptitle(f"Fit by {fit.method}{likelihood}: {outcome}", color=INK if converged else HIGH[1])
    figure.legend(*grid[0, 3].get_legend_handles_labels(), loc="outside lower center", ncols=8, frameon=False)
    return figure
