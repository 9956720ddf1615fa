"""Where and when to take the next flesh tests."""

import numpy as np
import pandas as pd

from habsmc.advice.flesh_outlook import YEAR_DAYS, FleshOutlook
from habsmc.advice.zones import zones_of
from habsmc.engines.ensemble import probability
from habsmc.forecasting.forecast import Forecast

# Most urgent first.
RISK, CELLS, REOPENING, OVERDUE = REASONS = ("risk", "cells", "reopening", "overdue")
COLUMNS = ["origin", "date", "rank", "site", "species", "zone", "reason", "risk", "last_sample"]

# A stock that is not held is tested at most this often, and one that is, at least this often.
ROUTINE, LONGEST_WAIT = pd.Timedelta(days=7), pd.Timedelta(days=28)


def _reopening_dates(outlook: FleshOutlook, held: pd.DataFrame) -> pd.Series:
    """After a clean result, as soon as another counts. Else once the toxin is probably under the limit."""
    problem = outlook.forecast.problem
    under = outlook.over_for_a_year[..., held.index].mean(axis=0) < 0.5
    steps = np.where(under.any(axis=0), under.argmax(axis=0), YEAR_DAYS)
    likely = pd.Series(pd.to_datetime(problem.calendar.date_of(problem.steps - 1 + steps)), held.index)
    gap = pd.Timedelta(days=outlook.flesh.toxin.clear_gap_days)
    return held["not_before"].fillna(
        likely.clip(held["last_test"] + gap, held["last_test"] + max(gap, LONGEST_WAIT))
    )


def _blooms(cells: Forecast | None) -> pd.DataFrame:
    """Indexed by zone: the `site` where the risk from cells is highest."""
    if cells is None:
        return pd.DataFrame({"site": []})
    zones, exceeds = (
        zones_of(cells.problem.sites),
        (cells.ensemble.concentration >= cells.threshold).any(axis=1),
    )
    sites = pd.DataFrame({"site": cells.problem.sites.names}, np.array(zones.names, object)[zones.of_site])
    sites = sites.iloc[np.argsort(-probability(exceeds), kind="stable")]
    return sites[~sites.index.duplicated()]


def next_test_table(outlook: FleshOutlook, cells: Forecast | None, alarmed: list[str]) -> pd.DataFrame:
    """A row per advised test, most urgent first, but with all that have gone untested for a year last.

    `alarmed` are the zones that cells would watch or close. Dormant zones are left out.

    reason  `risk`: its toxin may reach the limit. `cells`: cells are high in its zone. `reopening`: it is
            held closed. `overdue`: it has no recent result; at most `forecast.next_samples` of these
    risk    the chance that it reaches the limit within the forecast; blank if it has never been tested
    """
    flesh, stocks, choices = outlook.flesh, outlook.stocks, outlook.forecast.choices
    held, tomorrow = stocks["tests_needed"] > 0, flesh.today + pd.Timedelta(days=1)
    # A stock that has gone out of use is asked for only if its zone has no other.
    wanted = stocks["in_use"] | ~stocks.groupby("zone")["in_use"].transform("any")
    cases = [
        held,
        (stocks["risk"] >= choices.watch_risk) & (wanted | (stocks["risk"] >= choices.close_risk)),
        stocks["zone"].isin(alarmed) & wanted,
        stocks["in_use"] & ~(stocks["recent"] & stocks["last_clean"]),
    ]
    # Shellfish that may well be over the limit by now do not wait for the weekly round.
    wait = ROUTINE * (stocks["risk"] < choices.close_risk).astype(int)
    table = stocks.assign(
        reason=np.select(cases, [REOPENING, RISK, CELLS, OVERDUE], ""),
        date=stocks["last_test"] + wait.clip(lower=pd.Timedelta(days=2)),
        last_sample=stocks["last_test"],
    )
    if held.any():
        table["date"] = table["date"].mask(held, _reopening_dates(outlook, stocks[held]))
    table["date"] = table["date"].clip(lower=tomorrow)
    untested = _blooms(cells).loc[[zone for zone in alarmed if zone not in set(stocks["zone"])]]
    untested = untested.assign(zone=untested.index, species="", reason=CELLS, date=tomorrow)
    table = pd.concat([table[table["reason"] != ""], *[untested] * bool(len(untested))], ignore_index=True)
    table = table[~table["zone"].isin(outlook.forecast.dormant)]

    urgency = table["reason"].map(REASONS.index).astype(int)
    due = table["date"].where(table["reason"] == REOPENING, tomorrow)
    table = table.iloc[np.lexsort((-table["risk"].fillna(0), due, urgency, table["in_use"].ne(True)))]
    table = table[(table["reason"] != OVERDUE) | (table.groupby("reason").cumcount() < choices.next_samples)]
    table = table.assign(origin=outlook.forecast.dates[0], rank=np.arange(1, len(table) + 1))
    return table[COLUMNS].reset_index(drop=True)
