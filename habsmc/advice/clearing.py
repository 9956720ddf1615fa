"""How long the toxin of each stock is likely to last."""

from functools import cached_property

import numpy as np
import pandas as pd

from habsmc.advice.standing import Standing
from habsmc.forecasting.forecast import Forecast
from habsmc.runtime.arrays import Array
from habsmc.study.calendar import RECENT_DAYS, YEAR_DAYS

FALL_QUANTILES = (0.5, 0.05, 0.95)
FALL_COLUMNS = ["under_limit", "under_limit_early", "under_limit_late"]


def first_clear_step(over: Array, lasting: int) -> Array:
    """[member] from `over` [member, step]: the first step that begins `lasting` steps in a row that are not.

    It is the number of steps where there is none.
    """
    clear = ~np.lib.stride_tricks.sliding_window_view(over, lasting, axis=1).any(axis=-1)
    return np.where(clear.any(axis=1), clear.argmax(axis=1), over.shape[1])


class StockOutlook:
    """A forecast of toxin beside its results.

    `stocks` is `Standing.stocks`, in the order of the forecast's, with the name of each `site`, and the
    `risk` that it is at or over its limit at any step of the forecast.
    """

    def __init__(self, forecast: Forecast, standing: Standing) -> None:
        self.forecast, self.standing = forecast, standing
        stocks = standing.stocks.drop(columns="site").rename(columns={"site_name": "site"})
        stocks = forecast.problem.sites.labels.merge(stocks, "left", ["site", "species"])
        self.stocks = stocks.assign(risk=forecast.site_risk)

    @cached_property
    def over_for_a_year(self) -> Array:
        """[member, step, stock] whether it is at or over the limit, from the origin to a year on."""
        forecast = self.forecast
        assert forecast.extend is not None
        steps = -(-(YEAR_DAYS + RECENT_DAYS) // forecast.problem.calendar.step_days)
        return forecast.exceeds(forecast.extend(max(steps, len(forecast.dates))).concentration)

    def fall_dates(self, stocks: Array) -> Array:
        """`FALL_QUANTILES` of the date from which all these stocks stay under the limit for two weeks.

        Where none is held, it is the end of an exceedance that has yet to be seen, so only the members that
        have one within the forecast count, from its start. A date more than a year on is NaT.
        """
        calendar, over = self.forecast.problem.calendar, self.over_for_a_year[..., stocks].any(axis=-1)
        soon = over[:, : len(self.forecast.dates)].any(axis=1)
        if soon.any() and not self.stocks["tests_needed"].iloc[stocks].any():
            over = over[soon] | (np.cumsum(over[soon], axis=1) == 0)
        first = first_clear_step(over, -(-RECENT_DAYS // calendar.step_days))
        steps = np.quantile(first, FALL_QUANTILES, method="higher")
        dates = calendar.date_of(self.forecast.ensemble.origin + steps)
        return np.where(steps * calendar.step_days <= YEAR_DAYS, dates, np.datetime64("NaT"))


def with_fall_dates(closures: pd.DataFrame, closed: pd.Series, outlook: StockOutlook | None) -> pd.DataFrame:
    """Return a table of zones with `FALL_COLUMNS`, filled in for those that are `closed` by toxin."""
    dates = np.full((len(closures), len(FALL_COLUMNS)), np.datetime64("NaT", "s"))
    if outlook is not None:
        for row in np.flatnonzero(closed):
            dates[row] = outlook.fall_dates(
                np.flatnonzero(outlook.stocks["zone"] == closures["zone"].iloc[row])
            )
    return closures.assign(**dict(zip(FALL_COLUMNS, dates.T, strict=True)))
