"""Where a supposed bloom would go, and when it would get there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from habsmc.engines.ensemble import SupposedBloom, probability
from habsmc.forecasting.forecast import Forecast
from habsmc.runtime.arrays import Array

# With fewer members that reach the threshold than this, their day of arrival is mostly noise.
FEWEST_ARRIVALS = 10


@dataclass(frozen=True, eq=False)
class Spread:
    """A `forecast` with the `bloom`, and the `usual` one without it."""

    bloom: SupposedBloom
    forecast: Forecast
    usual: Forecast

    @cached_property
    def reached(self) -> Array:
        """[horizon, site] the chance that it has reached the threshold by that step."""
        return probability(np.logical_or.accumulate(self.forecast.exceedances, axis=1))

    @cached_property
    def arrivals(self) -> pd.DataFrame:
        """A row for each site, the likeliest first.

        risk, usual_risk  the chance of reaching the threshold at any step, with the bloom and without it
        likely_date, early_date, late_date  the median first step, and its 90% range, if it does reach it
        """
        exceeds, sites, dates = self.forecast.exceedances, self.forecast.problem.sites, self.forecast.dates
        arrived = np.logical_or.accumulate(exceeds, axis=1).sum(axis=0)
        table = sites.labels.assign(
            zone=sites.zones or sites.names,
            harvested=sites.advised,
            risk=self.forecast.site_risk,
            usual_risk=self.usual.site_risk,
        )
        for name, share in {"likely_date": 0.5, "early_date": 0.05, "late_date": 0.95}.items():
            first = dates[(arrived >= share * arrived[-1]).argmax(axis=0)]
            table[name] = np.where(arrived[-1] >= FEWEST_ARRIVALS, first, np.datetime64("NaT"))
        table = table.assign(source=table.index == self.bloom.site, rounded=table["risk"].round(2))
        order = table.sort_values(["source", "rounded", "likely_date"], ascending=[False, False, True]).index
        return table.loc[order].drop(columns=["source", "rounded"]).reset_index(drop=True)
