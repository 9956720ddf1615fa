"""What the results in flesh themselves require. No model has a say here."""

import numpy as np
import pandas as pd

from habsmc.study.samples import ABOVE, NON_DETECT
from habsmc.study.toxin import Toxin

# A clean result no longer counts toward reopening once it has waited this long, past the least gap, for
# the next.
OLD_DAYS = 60


def _by_day(results: pd.DataFrame, limit: float) -> pd.DataFrame:
    """A row per stock and day: whether any result was `high`, and whether all were shown to be `clean`."""
    reaches = results["value"] >= limit
    days = results[["site", "date"]].assign(
        high=reaches & (results["censor"] != NON_DETECT), clean=~reaches & (results["censor"] != ABOVE)
    )
    return days.groupby(["site", "date"], as_index=False).agg({"high": "any", "clean": "all"})


def _still_needed(days: pd.DataFrame, toxin: Toxin, today: pd.Timestamp) -> tuple[int, pd.Timestamp]:
    """From a stock's last high day on: the clean results to come, and the first day that can give one."""
    gap, run, counted = pd.Timedelta(days=toxin.clear_gap_days), 0, days["date"].iloc[0]
    lapse = gap + pd.Timedelta(days=OLD_DAYS)
    for day in days.iloc[1:].itertuples():
        if not day.clean or day.date - counted > lapse:
            run = 0
        if day.clean and (run == 0 or day.date - counted >= gap):
            run, counted = run + 1, day.date
        if run == toxin.clear_tests:
            return 0, pd.NaT
    run = 0 if today - counted > lapse else run
    return toxin.clear_tests - run, counted + gap if run else pd.NaT


def stock_holds(results: pd.DataFrame, toxin: Toxin, today: pd.Timestamp, stocks: int) -> pd.DataFrame:
    """A row per stock. A result at or over the limit holds it closed until its own results have cleared it.

    tests_needed  the clean results that it still needs; 0 if it is not held
    not_before    the first day on which the next of those would count, if the last one sets such a day
    last_high     the date of its last result at or over the limit
    last_test     the date of its last results, and
    last_clean    whether those were all under the limit
    """
    days = _by_day(results, toxin.threshold)
    last = days.groupby("site").last().reindex(range(stocks))
    last_high = days[days["high"]].groupby("site")["date"].max().reindex(range(stocks))
    needed, not_before = np.zeros(stocks, int), [pd.NaT] * stocks
    for stock, since in days[days["date"] >= last_high.to_numpy()[days["site"]]].groupby("site"):
        needed[stock], not_before[stock] = _still_needed(since, toxin, today)
    return pd.DataFrame(
        {
            "tests_needed": needed,
            "not_before": pd.to_datetime(not_before),
            "last_high": last_high,
            "last_test": last["date"],
            "last_clean": last["clean"].eq(True),
        }
    )
