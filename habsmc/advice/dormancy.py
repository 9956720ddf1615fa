"""Zones that nobody has sampled for years.

Their forecast is only what is usual for the place and season, which in summer can be reason enough to close.
They keep their advice, but are listed apart, so that they do not bury the zones in use.
"""

import numpy as np
import pandas as pd

from habsmc.advice.evidence import seen_sites
from habsmc.advice.holds import stock_holds
from habsmc.advice.sources import source_table
from habsmc.advice.zones import zones_of
from habsmc.engines.ensemble import probability
from habsmc.forecasting.forecast import Forecast
from habsmc.runtime.arrays import Array
from habsmc.study.stocks import up_to
from habsmc.study.study import Study

# Beds that are harvested in one season of the year, or rested for one, can go well over a year unsampled.
DORMANT_YEARS = 2


def _in_play(cells: Forecast) -> Array:
    """[site] whether the currents tie it to the present: as seen by samples, at risk, or a bloom's source."""
    risk = probability((cells.ensemble.concentration >= cells.threshold).any(axis=1))
    sources = pd.Index(cells.problem.sites.names).isin(source_table(cells)["source"])
    return seen_sites(cells.problem, cells.threshold) | (risk >= cells.choices.watch_risk) | sources


def _held_sites(study: Study, sites: Array, today: np.datetime64) -> Array:
    """Those of `sites` that a result in flesh holds closed."""
    assert study.toxin is not None
    results = up_to(study.toxin.results, today)
    results = results[results["site"].isin(sites)]
    if results.empty:
        return sites[:0]
    stocks = results.groupby(["site", "species"])
    holds = stock_holds(results.assign(site=stocks.ngroup()), study.toxin, pd.Timestamp(today), len(stocks))
    return np.array([site for site, _ in stocks.groups])[holds["tests_needed"] > 0]


def dormant_zones(study: Study, today: np.datetime64, cells: Forecast | None) -> frozenset[str]:
    """Those whose last count or flesh test came `DORMANT_YEARS` or more before the study's last.

    A zone that has never been sampled may well be in use, so is not dormant. Nor is one that a result holds
    closed, nor one that a transport matrix brings into play.
    """
    zones = zones_of(study.sites)
    tables = [study.samples, *([study.toxin.results] if study.toxin else [])]
    visits = [table[["site", "date"]] for table in (up_to(table, today) for table in tables) if len(table)]
    if not visits:
        return frozenset()
    sampled = pd.concat(visits)
    last = sampled["date"].groupby(zones.of_site[sampled["site"]]).max()
    idle = last.index[last <= last.max() - pd.DateOffset(years=DORMANT_YEARS)].to_numpy()
    if len(idle) and study.toxin:
        held = _held_sites(study, np.flatnonzero(np.isin(zones.of_site, idle)), today)
        idle = np.setdiff1d(idle, zones.of_site[held])
    if len(idle) and cells and cells.problem.transport_origin == "file":
        idle = np.setdiff1d(idle, zones.of_site[_in_play(cells)])
    return frozenset(zones.names[zone] for zone in idle)
