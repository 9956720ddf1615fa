"""What each `close_risk` would have cost in days closed, and how many exceedances it would have missed.

The advice from each origin holds for the next step. An exceedance is missed if its zone was not closed then.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from habsmc.advice.evidence import Evidence
from habsmc.advice.risks import Risks
from habsmc.advice.standing import Standing
from habsmc.advice.zones import advised_zones
from habsmc.runtime.arrays import Array
from habsmc.study.calendar import Calendar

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


def closing_levels(
    evidence: Evidence, calendar: Calendar, risks: Mapping[int, Risks], targets: pd.DataFrame, chosen: float
) -> ClosingLevels:
    """Score each level, and the `chosen` one, from the `risks` of one series at each origin.

    `targets` has a row for each result: its `zone`, the `origin` before it, and whether it `exceeded`. A
    result that holds its zone closed does so at every level. A zone counts only if it is sampled in the step,
    or was in the year before, since elsewhere a closure could catch nothing.
    """
    zones, steps = pd.Index(advised_zones(evidence.sites), dtype=object), []
    for origin in range(targets["origin"].min(), targets["origin"].max() + 1):
        standing = Standing(evidence, pd.Timestamp(calendar.last_day_of(origin)))
        stocks, results = standing.stocks, targets[targets["origin"] == origin]
        columns = [
            risks[origin].zones["risk"].reindex(zones, fill_value=0.0),
            zones.isin(standing.holding["zone"]),
            zones.isin(stocks.loc[stocks["recent"] & stocks["last_high"], "zone"]),
            results.groupby("zone")["exceeded"].sum().reindex(zones, fill_value=0),
        ]
        sampled = zones.isin(stocks.loc[stocks["in_use"], "zone"]) | zones.isin(results["zone"])
        steps.append(np.array(columns, float)[:, sampled])
    risk, held, high, exceedances = np.hstack(steps)

    def outcome(closed: Array) -> dict[str, float]:
        missed, total = int(exceedances[~closed].sum()), int(exceedances.sum())
        return {
            "days_closed": int(closed.sum()) * calendar.step_days,
            "share_closed": closed.sum() / max(len(closed), 1),
            "exceedances": total,
            "missed": missed,
            "share_missed": missed / total if total else np.nan,
        }

    levels = sorted({*LEVELS, chosen})
    rows = [{"close_risk": level, **outcome((held > 0) | (risk >= level))} for level in levels]
    return ClosingLevels(pd.DataFrame(rows), outcome(held + high > 0), chosen)
