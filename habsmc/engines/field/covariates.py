"""Covariates on the grid of steps and sites."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from habsmc.runtime.arrays import Array
from habsmc.study.problem import Problem

KEYS = ("date", "site", "step")


def dated_covariates(problem: Problem) -> dict[str, Array]:
    """The known values of each column of the covariates table."""
    table = problem.covariates
    if table is None:
        return {}
    return {name: table[name].dropna().to_numpy(float) for name in table.columns if name not in KEYS}


def site_covariates(problem: Problem) -> dict[str, Array]:
    """The known values of each numeric column of the sites file."""
    return {name: values[np.isfinite(values)] for name, values in (problem.sites.covariates or {}).items()}


def _dated_grid(table: pd.DataFrame, name: str, steps: int, sites: int) -> Array:
    """[step, site] The latest step's mean: the site's own, else the region's, else the other sites'."""
    rows = table.dropna(subset=[name])
    means = rows.groupby(["step", "site"])[name].mean().unstack().sort_index()
    if means.empty:
        return np.full((steps, sites), np.nan)
    # A site's own value gives way to a later one for the whole region.
    grid = means.reindex(columns=range(-1, sites)).to_numpy(float)
    grid = np.where(np.isnan(grid), grid[:, :1], grid)[:, 1:]
    held = pd.DataFrame(grid, means.index).ffill().reindex(range(steps), method="ffill")
    return np.where(held.isna(), held.mean(axis=1).to_numpy()[:, None], held)


def covariate_grid(problem: Problem, centres: Mapping[str, float]) -> Array:
    """[step, site, covariate] departures from `centres`; 0 until a covariate's first value.

    A value holds until the next, so no step looks ahead.
    """
    grid = np.zeros((problem.steps, len(problem.sites), len(centres)))
    table, of_sites = problem.covariates, problem.sites.covariates or {}
    for column, (name, centre) in enumerate(centres.items()):
        if table is not None and name in table:
            grid[:, :, column] = _dated_grid(table, name, problem.steps, len(problem.sites)) - centre
        elif name in of_sites:
            grid[:, :, column] = of_sites[name] - centre
    return np.nan_to_num(grid)
