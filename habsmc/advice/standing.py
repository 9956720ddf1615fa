"""The evidence of a series as it stood on one day."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from habsmc.advice.evidence import CLEAN, DOUBTFUL, HIGH, UNCLEAR, Evidence
from habsmc.advice.holds import stock_holds
from habsmc.study.calendar import RECENT_DAYS, YEAR_DAYS
from habsmc.study.series import SeriesKind


@dataclass(frozen=True, eq=False)
class Standing:
    """What one series shows on the day `today`."""

    evidence: Evidence
    today: pd.Timestamp

    def named(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a table with the `site_name` and `zone` of each `site`, which are empty if it is unknown."""
        sites = self.evidence.sites
        names, zones = (np.array([*each, ""], object) for each in (sites.names, sites.zones or sites.names))
        return table.assign(site_name=names[table["site"]], zone=zones[table["site"]])

    @cached_property
    def _is_later(self) -> pd.Series:
        """The rows that a replay leaves out. Outside a replay, even an unused row of a later day counts."""
        return (self.evidence.rows["date"] > self.today) & (self.today < self.evidence.last_used)

    @cached_property
    def recent(self) -> pd.DataFrame:
        """The `named` rows of the past `RECENT_DAYS`, with those that have no date and may be high."""
        rows = self.evidence.rows
        dated = (rows["date"] >= self.today - pd.Timedelta(days=RECENT_DAYS)) & ~self._is_later
        return self.named(rows[dated | (rows["date"].isna() & (rows["verdict"] == DOUBTFUL))])

    def recently(self, *verdicts: str) -> pd.DataFrame:
        """Return the recent rows with these verdicts, the highest first."""
        rows = self.recent[self.recent["verdict"].isin(verdicts)]
        return rows.sort_values("value", ascending=False, na_position="first", kind="stable")

    @property
    def later_highs(self) -> pd.DataFrame:
        """The `named` rows after `today` that are or may be high, the earliest first."""
        rows = self.evidence.rows
        rows = rows[self._is_later & rows["verdict"].isin([HIGH, DOUBTFUL])]
        return self.named(rows.sort_values(["date", "value"], ascending=[True, False]))

    @cached_property
    def stocks(self) -> pd.DataFrame:
        """Return `stock_holds` with names, and with the flags `recent` and `in_use` (this year)."""
        stocks = self.named(stock_holds(self.evidence.days, self.evidence.rule, self.today))
        age = (self.today - stocks["last_test"]).dt.days
        return stocks.assign(recent=age <= RECENT_DAYS, in_use=age <= YEAR_DAYS)

    def results_of(self, stocks: pd.DataFrame, column: str) -> pd.DataFrame:
        """Return the `named` rows that a column of some `stocks` points to, with their `tests_needed`."""
        rows = self.named(self.evidence.rows.loc[stocks[column]])
        return rows.assign(tests_needed=stocks["tests_needed"].to_numpy())

    @cached_property
    def holding(self) -> pd.DataFrame:
        """The results that hold a stock closed: first those that need most tests, and then the highest."""
        held = self.stocks[(self.stocks["tests_needed"] > 0) & ~self.stocks["lapsed"]]
        return self.results_of(held, "closing_row").sort_values(["tests_needed", "value"], ascending=False)

    @cached_property
    def clean_sites(self) -> frozenset[str]:
        """The names of the sites that have a recent clean result, and nothing recent against it."""
        against = self.recently(HIGH, DOUBTFUL, UNCLEAR)["site_name"]
        return frozenset(self.recently(CLEAN)["site_name"]) - frozenset(against)


Standings = Mapping[SeriesKind, Standing]


def standings_on(evidence: Mapping[SeriesKind, Evidence], today: Any) -> dict[SeriesKind, Standing]:
    """Return the standing of each series of a hazard on that day."""
    return {kind: Standing(own, pd.Timestamp(today)) for kind, own in evidence.items()}
