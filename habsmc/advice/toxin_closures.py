"""Advice for each zone from toxin, and from toxin and cells together."""

import numpy as np
import pandas as pd

from habsmc.advice.closures import CLOSE, OPEN, UNKNOWN, URGENCY, WATCH, closure_table
from habsmc.advice.flesh_outlook import FleshOutlook, backed_zones
from habsmc.advice.zones import zones_of
from habsmc.study.sites import Sites

CELLS, TOXIN = "cells", "toxin"
FALL_COLUMNS = ["under_limit", "under_limit_early", "under_limit_late"]


def toxin_closures(outlook: FleshOutlook) -> pd.DataFrame:
    """`closure_table` for the zones that have been tested, indexed by zone, with these columns more.

    backed        whether each species in use there has a recent clean result
    tests_needed  the most clean results that any of its stocks still needs. Until that is 0 the zone is
                  closed, and has no `reopening`, since a forecast cannot end such a closure
    under_limit   for a closure, the median of `FleshOutlook.fall_dates`, then its 5% and 95% quantiles
    """
    table, stocks = closure_table(outlook.forecast).set_index("zone"), outlook.stocks
    table["tests_needed"] = stocks.groupby("zone")["tests_needed"].max()
    held, backed = table["tests_needed"] > 0, backed_zones(stocks).reindex(table.index)
    cases = [held, table["advice"].isin([CLOSE, WATCH]), backed]
    table["advice"] = np.select(cases, [CLOSE, table["advice"], OPEN], UNKNOWN)
    table["close_by"] = table["close_by"].mask(held, table["origin"])
    table["reopening"] = table["reopening"].mask(held)
    table["beyond_horizon"] |= held
    dates = np.full((len(table), len(FALL_COLUMNS)), np.datetime64("NaT", "s"))
    for row in np.flatnonzero(table["advice"] == CLOSE):
        dates[row] = outlook.fall_dates(np.flatnonzero(stocks["zone"] == table.index[row]))
    return table.assign(backed=backed, **dict(zip(FALL_COLUMNS, dates.T, strict=True)))


def _untested(sites: Sites, like: pd.DataFrame) -> pd.DataFrame:
    """A closures table, indexed by zone, that knows nothing."""
    blank = like.iloc[:0].reindex(list(zones_of(sites).names))
    dates = {name: like[name].iloc[0] for name in ("origin", "until")}
    flags = dict.fromkeys(("beyond_horizon", "result_exceeds", "dormant"), False)
    return blank.assign(**dates, **flags, advice=UNKNOWN, seen_share=0.0)


def joint_closures(sites: Sites, cells: pd.DataFrame | None, toxin: pd.DataFrame | None) -> pd.DataFrame:
    """A row per zone, most urgent first, from a `closure_table` of cells, `toxin_closures`, or both.

    A zone takes the row of its `basis`. That is toxin, unless cells call for more: to watch or to close. So
    clear water never opens a zone whose flesh tests are old. A zone that has never had one goes by cells.

    Where flesh tests are recent and clean, cells call at most for a watch, and so for another test. The toxin
    forecast has already weighed them, and closes the zone if they make toxin likely.
    """
    own = ["tests_needed", *FALL_COLUMNS]
    if cells is None:
        assert toxin is not None
        cells = _untested(sites, toxin.drop(columns=[*own, "backed"])).assign(basis=TOXIN)
    else:
        cells = cells.set_index("zone").assign(basis=CELLS)
    if toxin is None:
        toxin = cells.iloc[:0].assign(backed=False, tests_needed=0, **dict.fromkeys(FALL_COLUMNS, pd.NaT))
    eased = cells.index.isin(toxin.index[toxin["backed"]]) & (cells["advice"] == CLOSE)
    cells.loc[eased, ["advice", "close_by", "reopening", "beyond_horizon"]] = [WATCH, pd.NaT, pd.NaT, False]
    water = cells.loc[toxin.index]
    outranked = water["advice"].isin([CLOSE, WATCH]) & (
        water["advice"].map(URGENCY) < toxin["advice"].map(URGENCY)
    )
    flesh = toxin.assign(basis=TOXIN)[cells.columns]
    # Where both close a zone, it closes when either says so, and stays closed while either does.
    both = (water["advice"] == CLOSE) & (flesh["advice"] == CLOSE)
    flesh["beyond_horizon"] |= both & water["beyond_horizon"]
    flesh["close_by"] = flesh["close_by"].mask(
        both & (water["close_by"] < flesh["close_by"]), water["close_by"]
    )
    later = both & (water["reopening"] > flesh["reopening"])
    flesh["reopening"] = flesh["reopening"].mask(later, water["reopening"]).mask(flesh["beyond_horizon"])

    flesh, zones = flesh[~outranked], zones_of(sites)
    table = pd.concat([flesh, cells.drop(flesh.index)]).reindex(list(zones.names))
    table = table.assign(sites=zones.sizes, cells_risk=cells["risk"], toxin_risk=toxin["risk"]).join(
        toxin[own]
    )
    table["tests_needed"] = table["tests_needed"].fillna(0).astype(int)
    order = np.lexsort(
        (
            -table["risk"].fillna(-1),
            table["basis"] == CELLS,
            table["tests_needed"] == 0,
            table["advice"].map(URGENCY),
        )
    )
    table = table.iloc[order].reset_index(drop=True).assign(zone=table.index[order])
    return table[["origin", "until", "zone", *table.columns.drop(["origin", "until", "zone"])]]
