"""What a forecast adds to the advice: the risks of each zone and species, and the findings that follow."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from habsmc.advice import findings
from habsmc.advice.findings import Finding
from habsmc.advice.levels import CLOSE, UNKNOWN, WATCH
from habsmc.advice.rules import Backing
from habsmc.advice.ties import current_ties
from habsmc.advice.zones import Zones
from habsmc.engines.ensemble import probability
from habsmc.engines.interface import untrusted_sites
from habsmc.forecasting.forecast import Forecast
from habsmc.runtime.arrays import Array
from habsmc.study.choices import ForecastChoices
from habsmc.study.series import CELLS, TOXIN, SeriesKind

NO_DATE = np.datetime64("NaT", "D")
# A bloom this likely puts its zone on watch even over clean flesh, since some toxins rise within days.
LIKELY_BLOOM = 0.8
BORDERLINE_ERRORS = 2.0  # Monte Carlo standard errors


@dataclass(frozen=True, eq=False)
class Risks:
    """All that advice needs of one series' forecast. It is small, so a backtest can keep one for each week.

    zones       indexed by zone:
                `risk`            the chance that any of its sites reaches the threshold at any step
                `risk_now`        the same for the nowcast alone
                `site_risk`       the highest such chance at any one site
                `near_close`      whether `risk` is within the ensemble's noise of the closing level
                `near_watch`      whether `site_risk` is within that of the level for a watch
                `close_by`        the step by which the risk has added up to the closing level
                `reopening`       the first later step from which the remaining risk is below that level
                `beyond_horizon`  whether the risk reaches that level, and there is no such step
    species     a row for each `zone` and `species`, with its `risk` and `site_risk`. Counts have no species
    untrusted   the zones where the filter has failed
    ties        its `current_ties`
    carried     whether blooms are carried by a transport file
    """

    origin: np.datetime64
    until: np.datetime64
    zones: pd.DataFrame
    species: pd.DataFrame
    untrusted: frozenset[str]
    ties: pd.DataFrame
    carried: bool


def _running_risk(exceeds: Array, horizons: range) -> Array:
    """Return [horizon, zone] the chance of an exceedance by each horizon, in the order of `horizons`."""
    so_far, risk = np.zeros_like(exceeds[:, 0]), np.empty(exceeds.shape[1:])
    for horizon in horizons:
        so_far |= exceeds[:, horizon]
        risk[horizon] = probability(so_far)
    return risk


def _first_date(dates: Array, holds: Array) -> Array:
    """Return [zone] the first of `dates` [horizon] at which `holds` [horizon, zone] is true, if any."""
    return np.where(holds.any(axis=0), dates[holds.argmax(axis=0)], NO_DATE)


def _zone_risks(forecast: Forecast, counted: Array, zones: Zones) -> pd.DataFrame:
    dates, level = forecast.dates, forecast.choices.close_risk
    exceeds = zones.highest(forecast.exceedances if counted.all() else forecast.exceedances[..., counted])
    risk_until = _running_risk(exceeds, range(len(dates)))
    risk_from = _running_risk(exceeds, range(len(dates))[::-1])
    due = risk_until >= level
    clear = (risk_from < level) & (np.cumsum(due, axis=0) > 1)  # only after the first due step
    site_risk, ensemble = forecast.site_risk[counted], forecast.ensemble
    site_error = ensemble.risk_error(forecast.exceedances.any(axis=1)[:, counted])
    low, high = (zones.highest(site_risk + sign * BORDERLINE_ERRORS * site_error) for sign in (-1, 1))
    near_watch = (low < forecast.choices.watch_risk) & (forecast.choices.watch_risk <= high) & ~due[-1]
    near_close = np.abs(risk_until[-1] - level) < BORDERLINE_ERRORS * ensemble.risk_error(exceeds.any(axis=1))
    columns = {
        "near_close": near_close,
        "near_watch": near_watch,
        "risk": risk_until[-1],
        "risk_now": risk_until[0],
        "site_risk": zones.highest(site_risk),
        "close_by": _first_date(dates, due),
        "reopening": _first_date(dates, clear),
        "beyond_horizon": due[-1] & ~clear[-1],
    }
    return pd.DataFrame(columns, pd.Index(zones.names, dtype=object))


def risks_of(forecast: Forecast) -> Risks:
    """Summarise a forecast. Only the sites that `Sites.at_stake` names count toward a zone's risk."""
    problem, sites = forecast.problem, forecast.problem.sites
    counted, zone = sites.at_stake(problem.last_day), np.array(sites.zones or sites.names, object)
    labels = pd.DataFrame({"zone": zone, "species": sites.labels.get("species", "")})[counted]
    groups = Zones.of_labels(pd.MultiIndex.from_frame(labels))
    species = labels.drop_duplicates(ignore_index=True).assign(
        risk=probability(groups.highest(forecast.exceedances.any(axis=1)[:, counted])),
        site_risk=groups.highest(forecast.site_risk[counted]),
    )
    failed = pd.Index(sites.names).isin(list(untrusted_sites(forecast.ensemble)))
    return Risks(
        origin=forecast.dates[0],
        until=forecast.last_covered,
        zones=_zone_risks(forecast, counted, Zones.of_labels(zone[counted])),
        species=species,
        untrusted=frozenset(zone[failed]),
        ties=current_ties(problem, forecast.threshold),
        carried=problem.transport_origin == "file",
    )


def _own_findings(kind: SeriesKind, risks: Risks, choices: ForecastChoices) -> Iterator[Finding]:
    """Close on the risk of the whole zone, but watch on that of one site, so that size alone is no cause.

    Where only its species together reach the closing level, the likeliest of them is closed.
    """
    table = risks.species.sort_values("risk", ascending=False, kind="stable")
    leads = ~table["zone"].duplicated() & (table["zone"].map(risks.zones["risk"]) >= choices.close_risk)
    closed = leads | (table["risk"] >= choices.close_risk)
    table = table.assign(advice=np.where(closed, CLOSE, WATCH))
    for row in table[closed | (table["site_risk"] >= choices.watch_risk)].itertuples():
        yield Finding(row.advice, findings.RISK, kind, row.zone, row.species or None)


def _calls_for_tests(cells: Risks, choices: ForecastChoices, backing: Backing) -> Iterator[Finding]:
    """Return what the forecast of cells adds to a hazard with toxin.

    Beside a toxin forecast, which has weighed the counts, a forecast of cells calls for no closure.

    It adds something only where flesh is not known to be clean, where a bloom is very likely, or where
    currents may bring one, since the toxin model does not follow them.
    """
    risks = cells.zones["site_risk"]
    for zone, risk in risks[risks >= choices.watch_risk].items():
        finding = Finding(WATCH, findings.RISK, CELLS, zone)
        yield from [finding] if cells.carried or risk >= LIKELY_BLOOM else backing.where_untested(finding)


def forecast_findings(
    risks: Mapping[SeriesKind, Risks], choices: ForecastChoices, backing: Backing
) -> list[Finding]:
    """Return what the forecasts of a hazard's series find against its zones."""
    found: list[Finding] = []
    for kind, own in risks.items():
        if kind == CELLS and TOXIN in risks:
            found += _calls_for_tests(own, choices, backing)
        else:
            found += _own_findings(kind, own, choices)
        found += [Finding(UNKNOWN, findings.UNTRUSTED, kind, zone) for zone in sorted(own.untrusted)]
    return found
