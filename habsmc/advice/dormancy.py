"""Zones that nobody has sampled for years.

Their forecast is only what is usual for the place and season, which in summer can be reason enough to close.
They keep their advice, but are listed apart, so that they do not bury the zones in use.
"""

import numpy as np
import pandas as pd

from habsmc.advice.sources import source_table
from habsmc.advice.standing import Standings
from habsmc.advice.ties import current_ties
from habsmc.forecasting.forecast import Forecast

# Beds that are harvested in one season of the year, or rested for one, can go well over a year unsampled.
DORMANT_YEARS = 2


def _in_play(cells: Forecast) -> set[str]:
    """Return the zones that the currents tie to the present: to samples, at risk, or as a bloom's source."""
    sites = cells.problem.sites
    named = [*current_ties(cells.problem, cells.threshold)["site"], *source_table(cells)["source"]]
    tied = pd.Index(sites.names).isin(named) | (cells.site_risk >= cells.choices.watch_risk)
    return set(np.array(sites.zones or sites.names, object)[tied])


def dormant_zones(standings: Standings, cells: Forecast | None) -> frozenset[str]:
    """Return the zones whose last count or flesh test came `DORMANT_YEARS` or more before the hazard's last.

    A zone that has never been sampled may well be in use, so is not dormant. Nor is one that a result holds
    closed, one with a recent row that was not used, or one that a transport matrix brings into play.
    """
    tables = [standing.stocks for standing in standings.values() if len(standing.stocks)]
    if not tables:
        return frozenset()
    last = pd.concat(tables).groupby("zone")["last_test"].max()
    idle = set(last.index[last <= last.max() - pd.DateOffset(years=DORMANT_YEARS)])
    for standing in standings.values():
        idle -= {*standing.holding["zone"], *standing.recent["zone"]}
    if idle and cells and cells.problem.transport_origin == "file":
        idle -= _in_play(cells)
    return frozenset(idle)
