"""When the tests of each closed stock are likely to come clean."""

import zlib
from functools import cached_property

import numpy as np
import pandas as pd

from habsmc.advice.standing import Standing
from habsmc.forecasting.forecast import Forecast
from habsmc.model.observation import ObservationModel
from habsmc.model.result_chances import chances_below
from habsmc.runtime.arrays import Array
from habsmc.runtime.streams import stream
from habsmc.study.calendar import RECENT_DAYS, YEAR_DAYS
from habsmc.study.defaults import WEEK

FALL_QUANTILES = (0.5, 0.05, 0.95)
FALL_COLUMNS = ["under_limit", "under_limit_early", "under_limit_late"]
# A stock's routine is taken from this many of its last days of tests, and has at most this gap.
ROUTINE_VISITS, LONGEST_ROUTINE_DAYS = 6, 28


def first_clear_step(over: Array, lasting: int) -> Array:
    """Return [member] the first step that begins `lasting` steps in a row that are not `over` [member, step].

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
    def _followed(self) -> pd.Index:
        """The stocks of every zone that toxin may close."""
        zones = self.stocks.groupby("zone")
        at_risk = zones["risk"].transform("sum") >= self.forecast.choices.close_risk
        return self.stocks.index[at_risk | (zones["tests_needed"].transform("max") > 0)]

    @cached_property
    def _year_ahead(self) -> tuple[Array, ObservationModel]:
        forecast = self.forecast
        assert forecast.extend is not None
        steps = -(-(YEAR_DAYS + RECENT_DAYS) // forecast.problem.calendar.step_days)
        return forecast.extend(max(steps, len(forecast.dates)), self._followed.to_numpy())

    def _toxin(self, stock: int) -> Array:
        """Return [member, step] the toxin of a followed stock, from the origin to a year on."""
        return self._year_ahead[0][..., self._followed.get_loc(stock)]

    def is_over(self, stock: int) -> Array:
        """Return [member, step] whether a stock that toxin may close is at or over its limit."""
        return self._toxin(stock) >= np.float32(self.forecast.thresholds[stock])

    def _routine(self, stock: int) -> tuple[int, int]:
        """Return the steps between a stock's days of tests, and its tests on such a day, as of late."""
        problem, step_days = self.forecast.problem, self.forecast.problem.calendar.step_days
        tested = problem.samples["date"].to_numpy()[problem.observed.site == stock]
        dates, by_day = (part[-ROUTINE_VISITS:] for part in np.unique(tested, return_counts=True))
        days = np.median(np.diff(dates) / np.timedelta64(1, "D")) if len(dates) > 1 else WEEK
        days = np.clip(days, self.standing.evidence.rule.gap_days, LONGEST_ROUTINE_DAYS)
        return max(round(days / step_days), 1), max(round(by_day.mean()), 1) if len(by_day) else 1

    def _first_clean_step(self, stock: int, start: Array) -> Array:
        """Return [member] the step of the first of enough clean days of tests in a row, from `start` on."""
        (gap, tests), model = self._routine(stock), self._year_ahead[1]
        rng = stream(
            self.forecast.seed, "clean tests", zlib.crc32(self.forecast.problem.sites.names[stock].encode())
        )
        toxin = self._toxin(stock)
        clean = chances_below(model, toxin[:, ::gap], self.forecast.thresholds[stock]) ** tests
        high = rng.random(clean.shape) >= clean
        # Tests so far are known, and the routine goes on from the next.
        high[:, 0] = self.stocks.at[stock, "last_clean"] != np.True_
        high |= gap * np.arange(high.shape[1]) <= start[:, None] - 1
        return gap * first_clear_step(high, min(self.standing.evidence.rule.tests, high.shape[1]))

    def fall_dates(self, stocks: Array) -> Array:
        """Return `FALL_QUANTILES` of the date from which the tests of these stocks come clean.

        That is the first of enough clean tests in a row to reopen, if each stock is tested as it has been. A
        laboratory's scatter counts. Where none is held, it is the end of an exceedance that has yet to be
        seen, so only the members that have one within the forecast count. A date more than a year on is NaT.
        """
        calendar, held = self.forecast.problem.calendar, self.stocks["tests_needed"].to_numpy()[stocks] > 0
        soon = np.stack([self.is_over(stock)[:, : len(self.forecast.dates)] for stock in stocks])
        counted = np.ones(soon.shape[1], bool) if held.any() or not soon.any() else soon.any(axis=(0, 2))
        first = np.zeros(soon.shape[1], int)
        for stock, is_held, own in zip(stocks, held, soon, strict=True):
            start = np.zeros_like(first) if is_held else own.argmax(axis=1) + 1
            first = np.maximum(first, self._first_clean_step(stock, start) * (is_held | own.any(axis=1)))
        steps = np.quantile(first[counted], FALL_QUANTILES, method="higher")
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
