"""The advice of one hazard for each zone and species: the most severe of its findings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from habsmc.advice.findings import HELD, NONE_AGAINST, RISK, Finding
from habsmc.advice.levels import CLOSE, OPEN, URGENCY, WATCH
from habsmc.advice.risks import Risks, forecast_findings
from habsmc.advice.rules import Backing, backing_of, rule_findings
from habsmc.advice.standing import Standing, Standings
from habsmc.advice.zones import advised_zones, zones_of
from habsmc.study.series import CELLS, TOXIN, SeriesKind
from habsmc.study.study import Study

RESULT_COLUMNS = ["result_site", "result", "result_date"]
ZONE_COLUMNS = ["origin", "until", "zone", "sites", "risk", "risk_now", "advice", "close_by", "reopening"]
ZONE_COLUMNS += ["beyond_horizon", "seen_share", "last_sample", "result_exceeds", "dormant", "site_risk"]
ZONE_COLUMNS += ["reason", "tests_needed", "species", *RESULT_COLUMNS, "borderline"]
SPECIES_COLUMNS = ["origin", "zone", "species", "advice", "risk", "tests_needed", *RESULT_COLUMNS]
SPECIES_COLUMNS += ["reason", "basis"]


def _table(findings: Sequence[Finding]) -> pd.DataFrame:
    table = pd.DataFrame(findings, columns=Finding._fields)
    dates = pd.to_datetime(table["result_date"]).astype("datetime64[s]")
    return table.assign(basis=[finding.basis.name for finding in findings], result_date=dates)


@dataclass(frozen=True, eq=False)
class HazardAdvice:
    """The advice of a hazard, from what its series show on one day, and from the `risks` of their forecasts.

    A series may lack a forecast. Its rules then still hold.
    """

    study: Study
    standings: Standings
    risks: Mapping[SeriesKind, Risks]

    @cached_property
    def backing(self) -> Backing:
        ties = self.risks[CELLS].ties if CELLS in self.risks else None
        return backing_of(self.standings, self.study.sites, ties)

    @cached_property
    def findings(self) -> dict[str, list[Finding]]:
        """Return the findings of each zone that gets advice, the most severe first.

        The last says that it is open.
        """
        backing = self.backing
        found = rule_findings(self.standings, backing)
        found += forecast_findings(self.risks, self.study.forecast, backing)
        by_zone: dict[str, list[Finding]] = {zone: [] for zone in advised_zones(self.study.sites)}
        for finding in sorted(found, key=lambda finding: finding.rank):
            by_zone.get(finding.zone, []).append(finding)
        for zone, own in by_zone.items():
            own.append(Finding(OPEN, NONE_AGAINST, TOXIN if zone in backing.species else CELLS, zone))
        return by_zone

    @property
    def by_zone(self) -> pd.Series:
        """The advice of each zone."""
        return pd.Series({zone: own[0].advice for zone, own in self.findings.items()})

    def _series_columns(self, kind: SeriesKind, standing: Standing, zones: pd.Index) -> pd.DataFrame:
        """Return, by zone, the columns that come from the series on which its advice rests."""
        stocks = standing.stocks
        groups = stocks.assign(
            exceeds=stocks["recent"] & stocks["last_high"], clean=stocks["recent"] & stocks["last_clean"]
        ).groupby("zone")
        shares = pd.Series(self.backing.seen_share) if kind == CELLS else groups["clean"].mean()
        risks = self.risks[kind].zones if kind in self.risks else next(iter(self.risks.values())).zones[:0]
        table = risks.reindex(zones)
        return table.assign(
            beyond_horizon=table["beyond_horizon"].eq(True),
            seen_share=shares.reindex(zones, fill_value=0.0),
            last_sample=groups["last_test"].max().reindex(zones),
            result_exceeds=groups["exceeds"].any().reindex(zones, fill_value=False),
        )

    def _borderline(self, zones: pd.Index) -> pd.Series:
        """Return by zone whether another seed might well change its advice."""
        kind = list(self.risks)[-1]  # beside toxin, the forecast of cells has little say
        near = self.risks[kind].zones[["near_close", "near_watch"]].reindex(zones, fill_value=False)
        otherwise = [
            next(each.advice for each in self.findings[zone] if (each.reason, each.basis) != (RISK, kind))
            for zone in zones
        ]
        floor = pd.Series(otherwise, zones).map(URGENCY)
        return (near["near_close"] & (floor > URGENCY[CLOSE])) | (
            near["near_watch"] & (floor > URGENCY[WATCH])
        )

    def zone_table(self, dormant: frozenset[str] = frozenset()) -> pd.DataFrame:
        """Return `closures.csv` without its clearing dates: a row for each zone, the most urgent first."""
        leading = [own[0] for own in self.findings.values()]
        table, lead = _table(leading).set_index("zone"), next(iter(self.risks.values()))
        parts = [
            self._series_columns(kind, standing, table.index[table["basis"] == kind.name])
            for kind, standing in self.standings.items()
        ]
        zones = zones_of(self.study.sites)
        table = table.join(pd.concat([part for part in parts if len(part)])).assign(
            origin=lead.origin,
            until=lead.until,
            sites=pd.Series(np.bincount(zones.of_site, self.study.sites.advised).astype(int), zones.names),
            borderline=self._borderline(table.index),
            dormant=table.index.isin(list(dormant)),
            species=[each.result_species or each.species or None for each in leading],
            tests_needed=[max(each.tests_needed for each in own) for own in self.findings.values()],
        )
        # Only tests end a closure by a result, so a forecast gives it no date of reopening.
        on_risk = (table["advice"] == CLOSE) & (table["reason"] == RISK)
        on_results = pd.Series(
            [
                any(each.advice == CLOSE and each.reason != RISK for each in own)
                for own in self.findings.values()
            ],
            table.index,
        )
        table = table.assign(
            close_by=table["close_by"].where(on_risk).mask(on_results, table["origin"]),
            reopening=table["reopening"].where(on_risk & ~on_results),
            beyond_horizon=(table["beyond_horizon"] & on_risk) | on_results,
        )
        columns = ZONE_COLUMNS
        if self.study.toxin:
            columns = [*columns, "basis", *(f"{kind.name}_risk" for kind in (CELLS, TOXIN))]
            for kind in (CELLS, TOXIN):
                table[f"{kind.name}_risk"] = self.risks[kind].zones["risk"] if kind in self.risks else np.nan
        keys = [-table["risk_now"].fillna(-1), -table["risk"].fillna(-1), table["basis"] != TOXIN.name]
        order = np.lexsort([*keys, table["reason"] != HELD, table["advice"].map(URGENCY)])
        return table.iloc[order].reset_index()[columns]

    def species_table(self) -> pd.DataFrame:
        """Return `species-advice.csv`: a row for each zone and each species that is in use or at stake there.

        A zone without flesh tests has one row, with no species. A zone's advice is that of its worst row.
        """
        rows = []
        for zone, own in self.findings.items():
            named = {*self.backing.species.get(zone, ()), *(each.species for each in own)} - {None}
            for species in sorted(map(str, named)) or [""]:
                found = [each for each in own if each.species in (None, species)]
                needed = max(each.tests_needed for each in found)
                rows.append(found[0]._replace(species=species, tests_needed=needed))
        table = _table(rows)
        risks = {
            (row.zone, row.species): row.risk
            for own in self.risks.values()
            for row in own.species.itertuples()
        }
        table = table.assign(
            origin=next(iter(self.risks.values())).origin,
            risk=[risks.get((row.zone, row.species), np.nan) for row in rows],
        )
        order = np.lexsort([-table["risk"].fillna(-1), table["reason"] != HELD, table["advice"].map(URGENCY)])
        return table.iloc[order].reset_index(drop=True)[SPECIES_COLUMNS]
