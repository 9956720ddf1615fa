"""Each zone's most severe advice over several hazards, each of which has its own forecast."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from habsmc.advice.closures import OPEN, UNKNOWN, URGENCY

CURRENT, STALE, MISSING = "current", "stale", "missing"
# Advice is renewed weekly, or once a step where steps are longer.
FRESH_DAYS = 7
PARTS = ("cells", "toxin")


@dataclass(frozen=True, eq=False)
class Hazard:
    """`closures` is its closures table by zone, or None if it has none. `earlier` is the one before.

    `cautions` are its report's, each with the check that failed, if any. None if they are not known.
    """

    name: str
    closures: pd.DataFrame | None = None
    earlier: pd.DataFrame | None = None
    step_days: int = 1
    cautions: Sequence[tuple[str, str]] | None = None

    @property
    def origin(self) -> pd.Timestamp:
        return pd.NaT if self.closures is None else self.closures["origin"].min()

    @property
    def until(self) -> pd.Timestamp:
        return pd.NaT if self.closures is None else self.closures["until"].min()

    def state(self, date: pd.Timestamp) -> str:
        if self.closures is None:
            return MISSING
        is_old = (date - self.origin).days >= max(FRESH_DAYS, self.step_days)
        return STALE if is_old or date > self.until else CURRENT


def cells_of(hazard: Hazard, zones: pd.Index, date: pd.Timestamp) -> pd.DataFrame:
    """By zone: the hazard's `state` there, the advice that it `gave`, the `advice` that counts, and risks.

    An old warning stands until a new forecast lifts it, but an old or absent forecast opens nothing.
    """
    given = pd.DataFrame() if hazard.closures is None else hazard.closures
    parts = [column for part in PARTS if (column := f"{part}_risk") in given]
    table = given.reindex(index=zones, columns=["advice", "basis", "risk", *parts])
    gave = table["advice"].astype(object)
    state = pd.Series(hazard.state(date), zones).where(gave.notna(), MISSING)
    advice = gave.where((state == CURRENT) | (gave.notna() & (gave != OPEN)), UNKNOWN)
    return table.assign(state=state, gave=gave, advice=advice, hazard=hazard.name)


def _dormant(hazards: Sequence[Hazard], zones: pd.Index, date: pd.Timestamp) -> pd.Series:
    """By zone: whether some hazard has it as dormant, and every other has too, or has never sampled it.

    A hazard that is stale or has no forecast might be the one that samples it, and so rules that out.
    """
    some, every = pd.Series(False, zones), pd.Series(True, zones)
    for hazard in hazards:
        if hazard.closures is None or hazard.state(date) != CURRENT or "dormant" not in hazard.closures:
            return pd.Series(False, zones)
        own = hazard.closures.reindex(
            index=zones, columns=["dormant", "last_sample", "toxin_risk", "seen_share"]
        )
        unsampled = own["last_sample"].isna() & own["toxin_risk"].isna() & ~(own["seen_share"] > 0)
        some |= own["dormant"].eq(True)
        every &= own["dormant"].eq(True) | unsampled
    return some & every


def most_severe(hazards: Sequence[Hazard], zones: pd.Index, date: pd.Timestamp) -> pd.DataFrame:
    """The rows of `overview.csv` by zone, most urgent first. Of equal advice, the highest risk counts."""
    each = {hazard.name: cells_of(hazard, zones, date) for hazard in hazards}
    cells = pd.concat([table[["advice", "hazard", "basis", "state", "risk"]] for table in each.values()])
    current = cells["state"] == CURRENT
    # A forecast that is lacking is the first thing to mend about a zone that is unknown.
    behind = current == (cells["advice"] == UNKNOWN)
    cells = cells.iloc[np.lexsort((-cells["risk"].fillna(0), behind, cells["advice"].map(URGENCY)))]
    table = cells.loc[~cells.index.duplicated(), ["advice", "hazard", "basis"]].copy()
    for name, own in each.items():
        for column, ending in {"risk": "", **{f"{part}_risk": f"_{part}" for part in PARTS}}.items():
            if column in own:
                table[f"{name}_risk{ending}"] = own[column].where(own["state"] == CURRENT)
    for state in (STALE, MISSING):
        lacks = pd.DataFrame({name: own["state"] == state for name, own in each.items()})
        table[state] = pd.Series(["; ".join(lacks.columns[row]) for row in lacks.to_numpy()], zones)
    return table.assign(dormant=_dormant(hazards, zones, date)).rename_axis("zone")


def advice_before(hazards: Sequence[Hazard], date: pd.Timestamp) -> tuple[pd.Timestamp, pd.Series] | None:
    """The date of the forecasts before these, and each zone's most severe advice then.

    A stale forecast is itself the one before. None unless every other has one of an earlier date, since a
    zone would seem to have been open while the hazard that is left out had closed it.
    """
    present = [hazard for hazard in hazards if hazard.closures is not None]
    before = [
        hazard if hazard.state(date) == STALE else Hazard(hazard.name, hazard.earlier, None, hazard.step_days)
        for hazard in present
    ]
    if not all(old is new or old.origin < new.origin for old, new in zip(before, present, strict=True)):
        return None
    then = max(hazard.origin for hazard in before)
    return then, most_severe(before, all_zones(before), then)["advice"]


def all_zones(hazards: Sequence[Hazard]) -> pd.Index:
    tables = [hazard.closures for hazard in hazards if hazard.closures is not None]
    return pd.Index(sorted({zone for table in tables for zone in table.index}), dtype=object)
