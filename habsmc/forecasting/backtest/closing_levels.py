"""What each `close_risk` would have cost in days closed, and how many exceedances it would have missed.

The advice from each origin holds for the next step. An exceedance is missed if its zone was not closed then.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from habsmc.advice.flesh_outlook import YEAR_DAYS
from habsmc.advice.holds import stock_holds
from habsmc.advice.zones import zones_of
from habsmc.engines.ensemble import Ensemble, probability
from habsmc.forecasting.backtest.origins import last_day
from habsmc.forecasting.backtest.scores import exceeded
from habsmc.runtime.arrays import Array
from habsmc.study.calendar import Calendar
from habsmc.study.problem import Problem
from habsmc.study.stocks import Stocks, up_to
from habsmc.study.study import Study
from habsmc.study.toxin import Toxin

LEVELS = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


class ClosingLevels(NamedTuple):
    """`table` has a row for each level. `on_results` is such a row for closing on results alone.

    days_closed, share_closed  summed over the zones, and as a share of all their days
    exceedances                the results at or above the threshold
    missed, share_missed       those taken in a zone that was not closed
    """

    table: pd.DataFrame
    on_results: dict[str, float]
    chosen: float


def zone_risks(problem: Problem, ensemble: Ensemble, threshold: float) -> pd.Series:
    """By zone, the `risk` of `closure_table`. As in a forecast, shellfish count once tested."""
    zones, exceeds = zones_of(problem.sites), (ensemble.concentration >= threshold).any(axis=1)
    if isinstance(problem.sites, Stocks):
        exceeds &= np.isin(np.arange(len(problem.sites)), problem.samples["site"])
    return pd.Series(probability(zones.highest(exceeds)), zones.names)


def closing_levels(
    study: Study, calendar: Calendar, risks: pd.Series, targets: pd.DataFrame, rules: Toxin | None
) -> ClosingLevels:
    """`risks` are `zone_risks` by origin and zone, and `targets` are those of `make_targets`.

    With the `rules` of toxin, a result holds its zone closed at every level. A zone counts only if it is
    sampled in the step, or was in the year before, since elsewhere a closure could catch nothing.
    """
    zones, targets = zones_of(study.sites), targets[targets["horizon"] == 1]
    threshold = study.forecast.threshold or np.inf

    def zones_with(sites: Array | pd.Series) -> Array:
        return np.bincount(zones.of_site[sites], minlength=len(zones))

    steps, origins = [], risks.index.unique(0)
    for origin in origins[origins >= targets["origin"].min()]:
        day, results = last_day(calendar, origin), targets[targets["origin"] == origin]
        known = up_to(study.samples, day)
        recent = known[known["date"] > day - np.timedelta64(YEAR_DAYS, "D")]
        if rules:
            holds = stock_holds(known, rules, pd.Timestamp(day), len(study.sites))
            shut = np.flatnonzero(holds["tests_needed"])
        else:
            latest = recent[recent["date"] == recent.groupby("site")["date"].transform("max")]
            shut = latest["site"].to_numpy()[exceeded(latest, threshold)]
        columns = [
            risks.loc[origin].reindex(zones.names, fill_value=0.0),
            zones_with(shut),
            zones_with(results.loc[results["exceeded"] == 1, "site"]),
        ]
        steps.append(np.array(columns)[:, zones_with(recent["site"]) + zones_with(results["site"]) > 0])
    risk, shut, exceedances = np.hstack(steps)

    def outcome(closed: Array) -> dict[str, float]:
        missed, total = int(exceedances[~closed].sum()), int(exceedances.sum())
        return {
            "days_closed": int(closed.sum()) * calendar.step_days,
            "share_closed": float(closed.mean()),
            "exceedances": total,
            "missed": missed,
            "share_missed": missed / total if total else np.nan,
        }

    chosen, held = study.forecast.close_risk, (shut > 0) & (rules is not None)
    rows = [{"close_risk": level, **outcome(held | (risk >= level))} for level in sorted({*LEVELS, chosen})]
    return ClosingLevels(pd.DataFrame(rows), outcome(shut > 0), chosen)
