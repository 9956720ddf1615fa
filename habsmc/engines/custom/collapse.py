"""Finds the sites at which a filter on a user's model has collapsed, and says when they have recovered."""

import math

import numpy as np

from habsmc.engines.custom.selection import STRONG_LINK, blocks_of
from habsmc.engines.custom.setting import Setting
from habsmc.runtime.arrays import Array
from habsmc.study.problem import Problem

FEWEST_EFFECTIVE = 30  # particles, over all the filters of a tracker
# Particles that all agree have equal weights, however wrong they are. So a visit also counts as a collapse
# if its log predictive density is under this for each sample, as it is when all miss by six SDs.
LEAST_LOG_DENSITY = -18.0
RECOVERY_DAYS, FEWEST_RECOVERY_STEPS = 28, 2
NEVER = -1
SITES_NAMED = 5
REMEDY = "The model allows too little for such a result: give it more noise, or heavier tails."


def failed_visits(setting: Setting, terms: Array, ess: Array) -> Array:
    """Return [visit] whether the particles failed to foresee it. `terms` and `ess` are a `FilterRun`'s."""
    return (ess < FEWEST_EFFECTIVE) | (terms < LEAST_LOG_DENSITY * np.diff(setting.visits.first_sample))


def collapsed_sites(setting: Setting, step: int, failed: Array) -> Array:
    """Return [site] whether it was resampled on one of the `failed` [visit] visits of this step."""
    first, stop = setting.visits.first_visit[step : step + 2]
    if setting.method == "bootstrap":
        return np.full(len(setting.problem.sites), failed[first:stop].any())
    block_of = blocks_of(setting.problem.flow, step, setting.visits.site[first:stop])
    return np.append(failed[first:stop], False)[block_of]


def without_recovered(problem: Problem, collapsed: Array, step: int, x: Array) -> Array:
    """Return `collapsed` [site], the step of each site's last collapse, less the sites that have recovered.

    That takes four weeks, and each filter's particles `x` [draw, particle, site] must have spread out again.
    """
    wait = max(math.ceil(RECOVERY_DAYS / problem.calendar.step_days), FEWEST_RECOVERY_STEPS)
    collapsed = collapsed.copy()
    for site in np.flatnonzero((collapsed != NEVER) & (step - collapsed >= wait)):
        if sum(len(np.unique(values)) for values in x[:, :, site]) >= FEWEST_EFFECTIVE:
            collapsed[site] = NEVER
    return collapsed


def untrusted(problem: Problem, collapsed: Array) -> dict[str, str]:
    """Return the names of the collapsed sites, and of those that get much of their water, with the reason."""
    links, reasons = problem.flow.matrix(problem.steps).tocoo(), {}
    fed = (links.data >= STRONG_LINK) & (collapsed[links.row] != NEVER)
    for source, site in zip(links.row[fed], links.col[fed], strict=True):
        date, name = problem.calendar.date_of(collapsed[source]), problem.sites.names[source]
        reasons[site] = f"The filter collapsed on {date} at {name}, whose water comes here."
    for site in np.flatnonzero(collapsed != NEVER):
        reasons[site] = f"The filter collapsed here on {problem.calendar.date_of(collapsed[site])}."
    return {problem.sites.names[site]: reasons[site] for site in sorted(reasons)}


def collapse_warnings(problem: Problem, collapsed: Array) -> list[str]:
    """Return a warning that names the collapsed sites, the latest first, if there are any."""
    sites = [site for site in np.argsort(-collapsed, kind="stable") if collapsed[site] != NEVER]
    if not sites:
        return []
    places = ", ".join(
        f"{problem.sites.names[site]} on {problem.calendar.date_of(collapsed[site])}"
        for site in sites[:SITES_NAMED]
    )
    more = f", and at {len(sites) - SITES_NAMED:,} more" if len(sites) > SITES_NAMED else ""
    return [
        f"The filter collapsed at {places}{more}: hardly any particle came near the results. The forecast "
        f"there cannot be trusted, so those zones are not advised to be open. {REMEDY}"
    ]
