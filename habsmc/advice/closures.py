"""Which zones to close, from joint draws of every site and step."""

import numpy as np
import pandas as pd

from habsmc.advice.evidence import first_recent_step, latest_results, seen_sites
from habsmc.advice.zones import Zones, zones_of
from habsmc.engines.ensemble import probability
from habsmc.forecasting.forecast import Forecast
from habsmc.runtime.arrays import Array
from habsmc.study.samples import NON_DETECT

# Most urgent first. `unknown` stands in for `open` where the samples say little.
CLOSE, WATCH, UNKNOWN, OPEN = ADVICE = ("close", "watch", "unknown", "open")
URGENCY = {advice: rank for rank, advice in enumerate(ADVICE)}

# The samples say little about a zone if they saw less than this share of its sites.
LEAST_SEEN = 0.25

NO_DATE = np.datetime64("NaT", "D")


def zone_exceedances(forecast: Forecast, zones: Zones) -> Array:
    """[member, horizon, zone] whether any of the zone's sites is at or above the threshold."""
    return zones.highest(forecast.ensemble.concentration >= forecast.threshold)


def _running_risk(exceeds: Array, horizons: range) -> Array:
    """[horizon, zone] the chance of an exceedance at that horizon or one that `horizons` lists before it."""
    so_far, risk = np.zeros_like(exceeds[:, 0]), np.empty(exceeds.shape[1:])
    for horizon in horizons:
        so_far |= exceeds[:, horizon]
        risk[horizon] = probability(so_far)
    return risk


def _first_date(dates: Array, holds: Array) -> Array:
    """[zone] the first of `dates` [horizon] at which `holds` [horizon, zone] is true, if any."""
    return np.where(holds.any(axis=0), dates[holds.argmax(axis=0)], NO_DATE)


def closure_table(forecast: Forecast) -> pd.DataFrame:
    """A row per zone, most urgent first.

    origin, until    the first day of the nowcast's step and the last day that the forecast covers
    zone, sites      its name and its number of sites
    risk             the chance that any of its sites is at or above the threshold at any step in that time
    risk_now         the same for the nowcast alone
    advice           one of `ADVICE`
    close_by         for a closure, the step by which the risk has added up to the closing level
    reopening        for a closure, the first later step from which the remaining risk is below that level
    beyond_horizon   true for a closure that has no such step, and so no `reopening`
    seen_share       the share of its sites for which recent samples speak
    last_sample      the date of its latest sample
    result_exceeds   whether the latest result at any of its sites is recent and at or above the threshold
    dormant          whether it has gone unsampled for years
    """
    problem, choices, dates = forecast.problem, forecast.choices, forecast.dates
    zones = zones_of(problem.sites)
    exceeds = zone_exceedances(forecast, zones)
    risk_until = _running_risk(exceeds, range(len(dates)))
    risk_from = _running_risk(exceeds, range(len(dates))[::-1])
    risk = risk_until[-1]

    latest = latest_results(problem)
    latest_zone = zones.of_site[latest.index]
    high = (latest["censor"] != NON_DETECT) & (latest["value"] >= forecast.threshold)
    high &= latest["step"] >= first_recent_step(problem)
    result_exceeds = np.isin(np.arange(len(zones)), latest_zone[high.to_numpy()])
    seen_share = np.bincount(zones.of_site, seen_sites(problem, forecast.threshold)) / zones.sizes

    # The model may put a high result down to laboratory error, but that must not read as "open".
    doubted = zones.of_site[problem.samples.loc[list(forecast.ensemble.unexplained), "site"]]
    watched = (risk >= choices.watch_risk) | result_exceeds | np.isin(np.arange(len(zones)), doubted)
    closed = risk >= choices.close_risk
    urgency = np.select([closed, watched, seen_share < LEAST_SEEN], [0, 1, 2], 3)
    due = risk_until >= choices.close_risk
    clear = (risk_from < choices.close_risk) & (np.cumsum(due, axis=0) > 1)  # only after the first due step
    table = pd.DataFrame(
        {
            "origin": dates[0],
            "until": dates[-1] + np.timedelta64(problem.calendar.step_days - 1, "D"),
            "zone": zones.names,
            "sites": zones.sizes,
            "risk": risk,
            "risk_now": risk_until[0],
            "advice": np.array(ADVICE)[urgency],
            "close_by": _first_date(dates, due),
            "reopening": _first_date(dates, clear),
            "beyond_horizon": closed & ~clear[-1],
            "seen_share": seen_share,
            "last_sample": latest["date"].groupby(latest_zone).max().reindex(range(len(zones))).to_numpy(),
            "result_exceeds": result_exceeds,
            "dormant": zones.among(forecast.dormant),
        }
    )
    return table.iloc[np.lexsort((-risk_until[0], -risk, urgency))].reset_index(drop=True)
