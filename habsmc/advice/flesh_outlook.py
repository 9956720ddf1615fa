"""Each stock's standing, and how long its toxin is likely to last."""

from functools import cached_property

import numpy as np
import pandas as pd

from habsmc.advice.evidence import RECENT_DAYS
from habsmc.advice.holds import stock_holds
from habsmc.engines.ensemble import probability
from habsmc.forecasting.flesh import FleshForecast
from habsmc.runtime.arrays import Array

YEAR_DAYS = 365
FALL_QUANTILES = (0.5, 0.05, 0.95)


def first_clear_step(over: Array, lasting: int) -> Array:
    """[member] from `over` [member, step]: the first step that begins `lasting` steps in a row that are not.

    It is the number of steps where there is none.
    """
    clear = ~np.lib.stride_tricks.sliding_window_view(over, lasting, axis=1).any(axis=-1)
    return np.where(clear.any(axis=1), clear.argmax(axis=1), over.shape[1])


class FleshOutlook:
    """`stocks` has a row per stock: `site`, `species`, `zone`, the columns of `stock_holds`, and these.

    risk    the chance that it is at or over the limit at any step of the forecast
    recent  whether it has been tested in the past two weeks
    in_use  whether it has been tested in the past year
    """

    def __init__(self, flesh: FleshForecast) -> None:
        self.flesh, self.forecast = flesh, flesh.forecast
        holds = stock_holds(flesh.results, flesh.toxin, flesh.today, len(flesh.stocks))
        age = (flesh.today - holds["last_test"]).dt.days
        self.stocks = flesh.stocks.labels.join(holds).assign(
            zone=flesh.stocks.zones,
            risk=probability((self.forecast.ensemble.concentration >= flesh.toxin.threshold).any(axis=1)),
            recent=age <= RECENT_DAYS,
            in_use=age <= YEAR_DAYS,
        )

    @cached_property
    def over_for_a_year(self) -> Array:
        """[member, step, stock] whether it is at or over the limit, from the origin to a year on."""
        steps = -(-(YEAR_DAYS + RECENT_DAYS) // self.forecast.problem.calendar.step_days)
        horizon = max(steps, len(self.forecast.dates))
        return self.flesh.predict(horizon).concentration >= self.flesh.toxin.threshold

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


def backed_zones(stocks: pd.DataFrame) -> pd.Series:
    """By zone: whether each species that is in use there has a recent clean result, and there is one."""
    backed = (stocks["recent"] & stocks["last_clean"])[stocks["in_use"]]
    by_zone = backed.groupby([stocks["zone"], stocks["species"]]).any().groupby("zone").all()
    return by_zone.reindex(stocks["zone"].unique(), fill_value=False).astype(bool)
