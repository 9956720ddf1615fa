"""What the page and the figure show of each stock: its toxin, and the counts nearest to it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from habsmc.advice.clearing import StockOutlook
from habsmc.report.outlook import Fan, Outlook
from habsmc.runtime.arrays import Array
from habsmc.study.stocks import as_stocks
from habsmc.study.study import Study

FURTHEST_KM = 25.0


@dataclass(frozen=True, eq=False)
class StockChart:
    """`stock` is its row of `StockOutlook.stocks`.

    cells   the counts at the nearest site that has any in the chart's span, as a fan without quantiles
    source  that site, in words
    """

    stock: dict[str, Any]
    toxin: Fan
    cells: Fan | None
    source: str


def stocks_by_urgency(outlook: StockOutlook) -> Array:
    stocks = outlook.stocks
    return np.lexsort((-stocks["risk"], ~stocks["in_use"], stocks["tests_needed"] == 0))


def _counts_beneath(study: Study, counts: pd.DataFrame, place: int, fan: Fan) -> tuple[Fan | None, str]:
    sites, stations = study.sites, np.unique(counts["site"])
    km = np.full(len(stations), np.inf)
    if sites.xy is not None:
        km = np.nan_to_num(np.hypot(*(sites.xy[stations] - sites.xy[place]).T) / 1000, nan=np.inf)
    km[stations == place] = -1
    if km.min(initial=np.inf) > FURTHEST_KM:
        return None, ""
    station = stations[km.argmin()]
    levels = np.append(counts["value"].dropna(), study.forecast.threshold or [])
    if not len(levels):
        return None, ""
    low = math.floor(math.log10(levels.min()))
    decades = low, max(math.ceil(math.log10(levels.max())), low + 1)
    own = counts[counts["site"] == station].fillna({"value": 10.0**low})
    source = "here" if station == place else f"at {sites.names[station]}, {km.min():.0f} km away"
    return replace(fan, site=station, samples=own, decades=decades), source


def stock_charts(study: Study, stocks: StockOutlook, outlook: Outlook, chosen: Array) -> list[StockChart]:
    """Return a chart for each of the `chosen` stocks. `outlook` is of the same forecast as `stocks`."""
    forecast, fans = stocks.forecast, outlook.fans(chosen)
    counts = study.samples[study.samples["date"] <= stocks.standing.today]
    days = (counts["date"] - forecast.dates[0]).dt.days
    counts = counts.assign(time=days + 0.5 - forecast.problem.calendar.step_days / 2)
    counts, rows = counts[counts["time"] >= fans[0].span[0]], stocks.stocks.to_dict("records")
    place = as_stocks(forecast.problem.sites).place
    return [
        StockChart(rows[fan.site], fan, *_counts_beneath(study, counts, place[fan.site], fan)) for fan in fans
    ]
