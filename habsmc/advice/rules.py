"""The least severe advice that the results allow: plain functions of the evidence, with no model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from habsmc.advice import findings
from habsmc.advice.evidence import CLEAN, DOUBTFUL, HIGH, UNCLEAR
from habsmc.advice.findings import Finding, of_rows
from habsmc.advice.levels import CLOSE, UNKNOWN, WATCH
from habsmc.advice.standing import Standing, Standings
from habsmc.advice.zones import zones_of
from habsmc.study.series import CELLS, TOXIN
from habsmc.study.sites import Sites

# Counts say too little about a zone if they saw less than this share of its sites.
LEAST_SEEN = 0.25


class Backing(NamedTuple):
    """The recent clean results on which a zone could be open.

    seen        the names of the sites that clean counts speak for: their own, or those tied to them
    seen_share  by zone, the share of its sites that are seen
    species     by zone that has had a flesh test, and by each species in use there: whether it has a recent
                clean one. Where no species has been tested for a year, all that ever were count as in use
    """

    seen: frozenset[str]
    seen_share: dict[str, float]
    species: dict[str, dict[str, bool]]

    def where_untested(self, finding: Finding) -> Iterator[Finding]:
        """Yield a finding of a whole zone for just those of its species that have no recent clean test."""
        if finding.zone not in self.species:
            yield finding
        for species, is_clean in self.species.get(finding.zone, {}).items():
            if not is_clean:
                yield finding._replace(species=species)


def backing_of(standings: Standings, sites: Sites, ties: pd.DataFrame | None = None) -> Backing:
    """Return what backs each zone. `ties` are the `current_ties` of the counts, if there are any."""
    seen = standings[CELLS].clean_sites if CELLS in standings else frozenset[str]()
    if ties is not None:
        seen |= frozenset(ties.loc[ties["station"].isin(seen), "site"])
    zones = zones_of(sites)
    shares = np.bincount(zones.of_site, [name in seen for name in sites.names]) / zones.sizes
    species: dict[str, dict[str, bool]] = {}
    if TOXIN in standings:
        stocks = standings[TOXIN].stocks
        stocks = stocks[stocks["in_use"] | ~stocks["zone"].isin(stocks.loc[stocks["in_use"], "zone"])]
        for stock in stocks.itertuples():
            own = species.setdefault(stock.zone, {})
            own[stock.species] = own.get(stock.species, False) or (stock.recent and stock.last_clean)
    return Backing(seen, dict(zip(zones.names, shares.tolist(), strict=True)), species)


def _lapsed_closures(standing: Standing) -> pd.DataFrame:
    """Return the results whose closures have lapsed, and still keep their zones from opening.

    One-off points are never sampled again. So after a year, clean results elsewhere in the zone will do.
    """
    stocks = standing.stocks
    resampled = ~stocks["in_use"] & stocks["zone"].isin(standing.recently(CLEAN)["zone"])
    return standing.results_of(stocks[stocks["lapsed"] & ~resampled], "closing_row")


def _series_findings(standing: Standing) -> Iterator[Finding]:
    """Yield what the rows of any series find against their zones."""
    kind = standing.evidence.kind
    yield from of_rows(CLOSE, findings.HELD, kind, standing.holding)
    yield from of_rows(WATCH, findings.DOUBTFUL_ROW, kind, standing.recently(DOUBTFUL))
    yield from of_rows(WATCH, findings.HIGH_RESULT, kind, standing.recently(HIGH))
    yield from of_rows(UNKNOWN, findings.UNCLEAR_ROW, kind, standing.recently(UNCLEAR))
    yield from of_rows(UNKNOWN, findings.LAPSED, kind, _lapsed_closures(standing))


def _untested_blooms(counts: Standing, backing: Backing) -> Iterator[Finding]:
    """Find the stocks that a high latest count closes, because they have no recent clean flesh test."""
    blooming = counts.stocks[counts.stocks["recent"] & counts.stocks["last_high"]]
    rows = counts.results_of(blooming, "last_row").drop(columns="tests_needed")
    for finding in of_rows(CLOSE, findings.UNTESTED, CELLS, rows.sort_values("value", ascending=False)):
        yield from backing.where_untested(finding)


def _unbacked(standings: Standings, backing: Backing) -> Iterator[Finding]:
    """Find the zones that no recent clean result backs.

    Where flesh has ever been tested, only clean flesh opens a zone. Elsewhere, clean counts do.
    """
    has_counts = CELLS in standings and (TOXIN not in standings or len(standings[CELLS].stocks) > 0)
    for zone, share in backing.seen_share.items():
        if zone in backing.species:
            yield from backing.where_untested(Finding(UNKNOWN, findings.UNSAMPLED, TOXIN, zone))
        elif share < LEAST_SEEN:
            yield Finding(UNKNOWN, findings.UNSAMPLED, CELLS if has_counts else TOXIN, zone)


def rule_findings(standings: Standings, backing: Backing) -> list[Finding]:
    """Return all that the results find against the zones of a hazard. A zone with no finding may be open."""
    found = [finding for standing in standings.values() for finding in _series_findings(standing)]
    if CELLS in standings and TOXIN in standings:
        found += _untested_blooms(standings[CELLS], backing)
    return [*found, *_unbacked(standings, backing)]
