"""Where and when to take the next flesh tests."""

import numpy as np
import pandas as pd

from habsmc.advice import findings
from habsmc.advice.clearing import StockOutlook
from habsmc.advice.closures import HazardAdvice
from habsmc.advice.levels import CLOSE, WATCH
from habsmc.forecasting.forecast import Forecast
from habsmc.study import series
from habsmc.study.calendar import YEAR_DAYS

# Most urgent first.
DOUBT, RISK, CELLS, REOPENING, OVERDUE = REASONS = ("doubt", "risk", "cells", "reopening", "overdue")
COLUMNS = ["origin", "date", "rank", "site", "species", "zone", "reason", "risk", "last_sample"]

# A stock that is not held is tested at most this often, and one that is, at least this often.
ROUTINE, LONGEST_WAIT = pd.Timedelta(days=7), pd.Timedelta(days=28)


def _reopening_dates(outlook: StockOutlook, held: pd.DataFrame) -> pd.Series:
    """Return when to test each closed stock: after a clean result, as soon as another would count.

    Else once the toxin is probably under the limit.
    """
    problem = outlook.forecast.problem
    under = np.column_stack([outlook.is_over(stock).mean(axis=0) for stock in held.index]) < 0.5
    steps = np.where(under.any(axis=0), under.argmax(axis=0), YEAR_DAYS)
    likely = pd.Series(pd.to_datetime(problem.calendar.date_of(problem.steps - 1 + steps)), held.index)
    gap = pd.Timedelta(days=outlook.standing.evidence.rule.gap_days)
    return held["not_before"].fillna(
        likely.clip(held["last_test"] + gap, held["last_test"] + max(gap, LONGEST_WAIT))
    )


def _likeliest_sites(cells: Forecast | None, zones: list[str]) -> pd.DataFrame:
    """Return a row for each of these zones: the harvested `site` where the risk from cells is highest."""
    if cells is None:
        return pd.DataFrame({"site": [], "zone": []})
    sites = cells.problem.sites
    table = sites.labels.assign(zone=sites.zones or sites.names, risk=cells.site_risk)[sites.advised]
    table = table[table["zone"].isin(zones)].sort_values("risk", ascending=False, kind="stable")
    return table.drop_duplicates("zone")[["site", "zone"]]


def next_test_table(outlook: StockOutlook, cells: Forecast | None, advice: HazardAdvice) -> pd.DataFrame:
    """Return a row per advised test, most urgent first, but with all that have gone untested for a year last.

    Dormant zones, and those that are not harvested, are left out.

    reason  `doubt`: a recent row of its zone is doubtful or unclear. `risk`: its toxin may reach the limit.
            `cells`: cells are or may be high in its zone. `reopening`: it is held closed. `overdue`: it has
            no recent result; at most `forecast.next_samples` of these
    risk    the chance that it reaches the limit within the forecast; blank if it has never been tested
    """
    stocks, choices = outlook.stocks, outlook.forecast.choices
    held, tomorrow = stocks["tests_needed"] > 0, outlook.standing.today + pd.Timedelta(days=1)
    found = [finding for own in advice.findings.values() for finding in own]
    alarmed = [each.zone for each in found if each.basis == series.CELLS and each.advice in (CLOSE, WATCH)]
    in_doubt = (findings.DOUBTFUL_ROW, findings.UNCLEAR_ROW)
    doubted = [each.zone for each in found if each.basis == series.TOXIN and each.reason in in_doubt]
    # A stock that has gone out of use is asked for only if its zone has no other.
    wanted = stocks["in_use"] | ~stocks.groupby("zone")["in_use"].transform("any")
    cases = [
        held,
        stocks["zone"].isin(doubted) & wanted,
        (stocks["risk"] >= choices.watch_risk) & (wanted | (stocks["risk"] >= choices.close_risk)),
        stocks["zone"].isin(alarmed) & wanted,
        stocks["in_use"] & ~(stocks["recent"] & stocks["last_clean"]),
    ]
    # Shellfish that may well be over the limit by now do not wait for the weekly round.
    wait = ROUTINE * ((stocks["risk"] < choices.close_risk) & ~stocks["zone"].isin(doubted)).astype(int)
    table = stocks.assign(
        reason=np.select(cases, [REOPENING, DOUBT, RISK, CELLS, OVERDUE], ""),
        date=stocks["last_test"] + wait.clip(lower=pd.Timedelta(days=2)),
        last_sample=stocks["last_test"],
    )
    if held.any():
        table["date"] = table["date"].mask(held, _reopening_dates(outlook, stocks[held]))
    table["date"] = table["date"].clip(lower=tomorrow)
    untested = _likeliest_sites(cells, sorted(set(alarmed) - set(stocks["zone"])))
    untested = untested.assign(species="", reason=CELLS, date=tomorrow)
    table = pd.concat([table[table["reason"] != ""], *[untested] * bool(len(untested))], ignore_index=True)
    table = table[table["zone"].isin(advice.findings.keys() - outlook.forecast.dormant)]

    urgency = table["reason"].map(REASONS.index).astype(int)
    due = table["date"].where(table["reason"] == REOPENING, tomorrow)
    table = table.iloc[np.lexsort((-table["risk"].fillna(0), due, urgency, table["in_use"].ne(True)))]
    table = table[(table["reason"] != OVERDUE) | (table.groupby("reason").cumcount() < choices.next_samples)]
    table = table.assign(origin=outlook.forecast.dates[0], rank=np.arange(1, len(table) + 1))
    return table[COLUMNS].reset_index(drop=True)
