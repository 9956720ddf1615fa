"""Each zone's most severe advice over several hazards, each of which has its own forecast."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from habsmc.advice.findings import HELD
from habsmc.advice.levels import OPEN, UNKNOWN, URGENCY
from habsmc.study.series import SERIES_KINDS

CURRENT, STALE, MISSING = "current", "stale", "missing"
# Advice is renewed weekly, or once a step where steps are longer.
FRESH_DAYS = 7
PARTS = tuple(kind.name for kind in SERIES_KINDS)
# The columns of a closures table that say what lies behind a zone's advice.
GROUNDS = ["basis", "reason", "species", "result_site", "result", "result_date", "tests_needed", "borderline"]


class Caution(NamedTuple):
    """A warning at the top of a report.

    kind   what it is about, in a word
    check  the check of the forecast that gave it, if one did
    """

    text: str
    kind: str = ""
    check: str = ""


@dataclass(frozen=True, eq=False)
class Hazard:
    """One hazard's advice, as an overview needs it.

    closures   its closures table by zone; None if it has none
    earlier    the one that was issued before
    cautions   those of its report; None if they are not known
    species    its advice for each zone and species; None if that is not known
    visits     where it calls for samples and tests; None if that is not known
    outdated   why the advice is out of date whatever its age, as words that can follow "is stale:"
    look_back  whether it replays a day that the record had passed
    """

    name: str
    closures: pd.DataFrame | None = None
    earlier: pd.DataFrame | None = None
    step_days: int = 1
    cautions: Sequence[Caution] | None = None
    species: pd.DataFrame | None = None
    visits: pd.DataFrame | None = None
    outdated: str = ""
    look_back: bool = False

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
        return STALE if is_old or date > self.until or self.outdated else CURRENT


def cells_of(hazard: Hazard, zones: pd.Index, date: pd.Timestamp) -> pd.DataFrame:
    """Return, by zone, the hazard's `state`, the advice that it `gave`, the `advice` that counts, and risks.

    An old warning stands until a new forecast lifts it, but an old or absent forecast opens nothing.
    """
    given = pd.DataFrame() if hazard.closures is None else hazard.closures
    parts = [column for part in PARTS if (column := f"{part}_risk") in given]
    table = given.reindex(index=zones, columns=["advice", "risk", *GROUNDS, *parts])
    gave = table["advice"].astype(object)
    state = pd.Series(hazard.state(date), zones).where(gave.notna(), MISSING)
    advice = gave.where((state == CURRENT) | (gave.notna() & (gave != OPEN)), UNKNOWN)
    table[GROUNDS] = table[GROUNDS].astype(object).where(advice == gave, axis=0)
    return table.assign(state=state, gave=gave, advice=advice, hazard=hazard.name)


def _dormant(hazards: Sequence[Hazard], zones: pd.Index, date: pd.Timestamp) -> pd.Series:
    """Return, by zone, whether some hazard has it as dormant, and every other has too or never sampled it.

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
    """Return the rows of `overview.csv` by zone, most urgent first.

    Of hazards with equal advice, one that a result holds closed is named, or else that with the highest risk.
    """
    each = {hazard.name: cells_of(hazard, zones, date) for hazard in hazards}
    cells = pd.concat([table[["advice", "hazard", "state", "risk", *GROUNDS]] for table in each.values()])
    current = cells["state"] == CURRENT
    # A forecast that is lacking is the first thing to mend about a zone that is unknown.
    behind = current == (cells["advice"] == UNKNOWN)
    keys = -cells["risk"].fillna(0), cells["reason"].ne(HELD), behind, cells["advice"].map(URGENCY)
    cells = cells.iloc[np.lexsort(keys)]
    table = cells.loc[~cells.index.duplicated(), ["advice", "hazard", *GROUNDS]].copy()
    table["tests_needed"] = cells["tests_needed"].astype(float).fillna(0).groupby(level=0).max().astype(int)
    for name, own in each.items():
        for column, ending in {"risk": "", **{f"{part}_risk": f"_{part}" for part in PARTS}}.items():
            if column in own:
                table[f"{name}_risk{ending}"] = own[column].where(own["state"] == CURRENT)
    for state in (STALE, MISSING):
        lacks = pd.DataFrame({name: own["state"] == state for name, own in each.items()})
        table[state] = pd.Series(["; ".join(lacks.columns[row]) for row in lacks.to_numpy()], zones)
    return table.assign(dormant=_dormant(hazards, zones, date)).rename_axis("zone")


def advice_before(hazards: Sequence[Hazard], date: pd.Timestamp) -> tuple[pd.Timestamp, pd.Series] | None:
    """Return the date of the forecasts before these, and each zone's most severe advice then.

    A stale forecast is itself the one before. None unless every other has one of an earlier date, since a
    zone would seem to have been open while the hazard that is left out had closed it.
    """
    present = [hazard for hazard in hazards if hazard.closures is not None]
    before = [
        replace(hazard, outdated="")
        if hazard.state(date) == STALE
        else replace(hazard, closures=hazard.earlier)
        for hazard in present
    ]
    pairs = zip(before, present, strict=True)
    if not all(old.closures is new.closures or old.origin < new.origin for old, new in pairs):
        return None
    then = max(hazard.origin for hazard in before)
    return then, most_severe(before, all_zones(before), then)["advice"]


def all_zones(hazards: Sequence[Hazard]) -> pd.Index:
    tables = [hazard.closures for hazard in hazards if hazard.closures is not None]
    return pd.Index(sorted({zone for table in tables for zone in table.index}), dtype=object)


def most_severe_by_species(hazards: Sequence[Hazard], zones: pd.Index, date: pd.Timestamp) -> pd.DataFrame:
    """Return a row for each zone and each species that any hazard tests there, with its most severe advice.

    A hazard that does not test a species there gives it the zone's advice, as an indicator species would.
    """
    tested: dict[str, dict[str, str]] = {zone: {} for zone in zones}
    own_rows = {}
    for hazard in hazards:
        for row in (
            [] if hazard.species is None else hazard.species.fillna({"species": ""}).to_dict("records")
        ):
            if row["species"] and row["zone"] in tested:
                name = tested[row["zone"]].setdefault(row["species"].casefold(), row["species"])
                own_rows[hazard.name, row["zone"], name] = row
    rows = []
    for hazard in hazards:
        for zone, whole in cells_of(hazard, zones, date).to_dict("index").items():
            for species in sorted(tested[zone].values()) or [""]:
                row = (
                    whole
                    | own_rows.get((hazard.name, zone, species), {})
                    | {"zone": zone, "species": species}
                )
                rows.append(
                    row | {"advice": UNKNOWN} if whole["state"] != CURRENT and row["advice"] == OPEN else row
                )
    table = pd.DataFrame(rows).astype({"tests_needed": float}).fillna({"tests_needed": 0})
    table["tests_needed"] = table.groupby(["zone", "species"])["tests_needed"].transform("max").astype(int)
    keys = -table["risk"].fillna(0), table["reason"].ne(HELD), table["advice"].map(URGENCY)
    columns = ["zone", "species", "advice", "risk", "tests_needed", "result_site", "result", "result_date"]
    table = table.iloc[np.lexsort(keys)].drop_duplicates(["zone", "species"], ignore_index=True)
    return table[[*columns, "reason", "basis", "hazard"]]
