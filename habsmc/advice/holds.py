"""Closures by a result, and the clean results that end them. No model has a say here."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

STOCK = ["site", "species"]
DAY = np.timedelta64(1, "D")


class ClearingRule(NamedTuple):
    """A closure ends after `tests` clean results in a row, each `gap_days` times 24 hours after the last.

    clean_days  a clean result stops counting if the next has not come this long after that gap
    lapse_days  the closure lapses if the stock goes unsampled for longer than this. It is then not open,
                but no longer known to be unsafe
    """

    tests: int
    gap_days: int
    clean_days: float = np.inf
    lapse_days: float = np.inf


def results_by_day(rows: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each stock and day, in order, from rows that say which are `clean` and `high`.

    `used`, `closes` and `high` hold if any row of the day is so, and `clears` and `clean` if all are.
    `first` and `last` are its times, and `row` is the label of its highest result.
    """
    rows = rows.assign(used=rows["doubt"] == "", row=rows.index).sort_values(["closes", "high", "value"])
    flags = {name: (name, "any") for name in ("used", "closes", "high")}
    flags |= {name: (name, "all") for name in ("clears", "clean")}
    return rows.groupby([*STOCK, "date"], as_index=False).agg(
        **flags, first=("time", "min"), last=("time", "max"), row=("row", "last")
    )


def _still_needed(days: Any, rule: ClearingRule, today: np.datetime64) -> tuple[int, Any, bool]:
    """Follow a stock from its last closing day, which is the first of the records `days`.

    Returns the clean results to come, the first day that can give one, and whether the closure has lapsed.
    """
    gap, patience = rule.gap_days * DAY, rule.gap_days + rule.clean_days
    run, lapsed, sampled = 0, False, days[0]["date"]
    counted_day, counted_time = sampled, np.datetime64("NaT", "s")
    for day in days[1:]:
        lapsed |= (day["date"] - sampled) / DAY > rule.lapse_days
        sampled = day["date"]
        if not day["clears"] or (sampled - counted_day) / DAY > patience:
            run = 0
        # Without both times, these comparisons are false, and only the dates count.
        too_soon = sampled - counted_day < gap or day["last"] - counted_time < gap
        if day["clears"] and (run == 0 or not too_soon):
            counted_time = day["last"] if run and day["first"] - counted_time < gap else day["first"]
            run, counted_day = run + 1, sampled
        if run == rule.tests:
            return 0, None, False
    run = 0 if (today - counted_day) / DAY > patience else run
    lapsed |= (today - sampled) / DAY > rule.lapse_days
    return rule.tests - run, counted_day + gap if run else None, bool(lapsed)


def stock_holds(days: pd.DataFrame, rule: ClearingRule, today: pd.Timestamp) -> pd.DataFrame:
    """Return a row for each stock that has a result by `today`, from `results_by_day`.

    For counts, a stock is a site. Beside `site` and `species`, the columns are these.

    last_test     the date of its last results
    last_clean    whether those were all clean
    last_high     whether any of those was high
    last_row      the label of the highest of them
    tests_needed  the clean results that it needs to end a closure; 0 if it has none
    not_before    the first day on which the next of those would count, if the last one sets such a day
    lapsed        whether that closure has lapsed
    closing_row   the label of the result that began it; -1 if there is none
    """
    days = days[days["date"] <= today]
    records = days.drop(columns="species").to_records(index=False)
    stock = np.cumsum(~days.duplicated(STOCK).to_numpy()) - 1
    count, place = int(stock.max(initial=-1)) + 1, np.arange(len(days))

    def last_day_that(flag: str) -> Any:
        """Return [stock] the position in `days`, or -1."""
        found = np.full(count, -1)
        np.maximum.at(found, stock[records[flag]], place[records[flag]])
        return found

    latest, closed_on = last_day_that("used"), last_day_that("closes")
    needed, lapsed = np.zeros(count, int), np.zeros(count, bool)
    not_before = np.full(count, np.datetime64("NaT", "s"))
    for held in np.flatnonzero(closed_on >= 0):
        since = records[closed_on[held] : np.searchsorted(stock, held, "right")]
        needed[held], not_before[held], lapsed[held] = _still_needed(since, rule, today.to_datetime64())
    names = {"date": "last_test", "clean": "last_clean", "high": "last_high", "row": "last_row"}
    table = days.iloc[latest][[*STOCK, *names]].rename(columns=names)
    table = table.assign(
        tests_needed=needed,
        not_before=not_before,
        lapsed=lapsed,
        closing_row=np.where(needed > 0, records["row"][closed_on], -1),
    )
    return table[latest >= 0].reset_index(drop=True)
