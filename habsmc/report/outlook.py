"""What the page and the figures show of a forecast, site by site."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from habsmc.advice.decisions import Decisions
from habsmc.advice.latest import latest_results
from habsmc.advice.levels import CLOSE, WATCH
from habsmc.advice.zones import zones_of
from habsmc.engines.ensemble import QUANTILES, probability
from habsmc.forecasting.forecast import Forecast
from habsmc.report.layout import MapLayout, lay_out
from habsmc.report.palette import risk_scale
from habsmc.report.wording import day, period, power_of_ten
from habsmc.runtime.arrays import Array
from habsmc.study.samples import NON_DETECT

# How a station is marked, by its latest result. The gap is for "trigger", or toxin's "limit".
RESULT_KINDS = {
    "high": "At or above the {}",
    "counted": "Detected, below the {}",
    "clear": "Not detected",
    "old": "No recent sample",
}


def chart_decades(threshold: float, results: Array, quantiles: Array) -> tuple[int, int]:
    """Return the powers of ten between which to draw these values."""
    lowest = max(results.min(initial=threshold / 10) / 2, threshold / 1e5)
    highest = results.max(initial=np.clip(float(quantiles.max()), 3 * threshold, 1e4 * threshold))
    return math.floor(math.log10(lowest)), math.ceil(math.log10(highest))


def level_ticks(decades: tuple[int, int]) -> list[tuple[float, str]]:
    low, high = decades
    exponents = range(low, high + 1, math.ceil((high - low) / 5))
    return [(10.0**exponent, "≤" * (exponent == low) + power_of_ten(exponent)) for exponent in exponents]


@dataclass(frozen=True, eq=False)
class Fan:
    """One site's chart. Times are days from the middle of the origin's step.

    quantiles  [quantile, time] `QUANTILES` of the true concentration at `times`
    samples    `time`, `value` and `censor` of its results within `span`
    decades    the powers of ten between which the chart is drawn; it clips what lies outside
    """

    site: int
    times: Array
    quantiles: Array
    samples: pd.DataFrame
    span: tuple[float, float]
    decades: tuple[int, int]

    @property
    def level_ticks(self) -> list[tuple[float, str]]:
        return level_ticks(self.decades)


class Outlook:
    """A forecast of one series, beside the advice of its hazard.

    Frame h of `risk` [frame, site] is horizon h, and the last frame, -1, is "at any horizon". `aside` [site]
    marks those that are dormant or not harvested. Without `decisions`, no site has advice.
    """

    def __init__(self, forecast: Forecast, decisions: Decisions | None) -> None:
        self.forecast, self.problem, kind = forecast, forecast.problem, forecast.problem.kind
        self.names, self.zones = self.problem.sites.names, zones_of(self.problem.sites)
        self.risk = np.vstack([probability(forecast.exceedances), forecast.site_risk])
        self.dormant = self.zones.among(forecast.dormant)[self.zones.of_site]
        self.aside = self.dormant | ~self.problem.sites.advised
        advice = decisions.advice.by_zone if decisions else pd.Series(dtype=object)
        by_zone = advice.reindex(list(self.zones.names), fill_value="").to_numpy(object)
        self.advice = np.where(self.problem.sites.advised, by_zone[self.zones.of_site], "")
        self.result_kinds = {mark: words.format(kind.level) for mark, words in RESULT_KINDS.items()}
        self.scale = risk_scale(forecast.choices, kind.unseen)
        seen = pd.Index(self.names).isin(list(decisions.seen(kind) if decisions else self.names))
        self.classes = self.scale.classes(self.risk, seen, self.advice)
        self.keys = list(enumerate(self.scale.labels))
        if decisions is None:
            self.keys = [
                (self.scale.colours.index(colour), label) for label, colour in self.scale.risk_keys.items()
            ]
        self.noun = "zone" if self.problem.sites.zones else "site"
        self.levels = (forecast.choices.watch_risk, forecast.choices.close_risk)
        self.unit = forecast.choices.unit

    @cached_property
    def layout(self) -> MapLayout | None:
        return lay_out(self.problem.sites, self.aside)

    @cached_property
    def by_urgency(self) -> Array:
        """Sites in use, highest risk first; among the near-certain, highest mean log concentration now."""
        now = np.log(self.forecast.ensemble.concentration[:, 0] + 1e-3 * self.forecast.threshold)
        order = np.lexsort((-now.mean(axis=0), -np.minimum(self.risk[-1], 0.99)))
        return order[~self.aside[order]]

    @cached_property
    def stations(self) -> pd.DataFrame:
        """`latest_results`, with a `kind` from `RESULT_KINDS`. A dormant site's is blank."""
        latest = latest_results(self.problem)
        limit = latest.get("limit", self.forecast.thresholds[latest.index])
        cases = [
            self.dormant[latest.index],
            ~latest["recent"],
            latest["censor"] == NON_DETECT,
            latest["value"] < limit,
        ]
        return latest.assign(kind=np.select(cases, ["", "old", "clear", "counted"], "high"))

    @property
    def captions(self) -> list[str]:
        """The dates of each frame."""
        first = self.forecast.dates
        last = first + np.timedelta64(self.problem.calendar.step_days - 1, "D")
        steps = [period(*days) for days in zip(first, last, strict=True)]
        return [f"Now, {steps[0]}", *steps[1:], f"At any time, {period(first[0], last[-1])}"]

    def date_ticks(self, fan: Fan) -> list[tuple[float, str]]:
        """Return up to five times, each the first day of a step, with their labels."""
        step_days, (first, last) = self.problem.calendar.step_days, fan.span
        gap = step_days * math.ceil((last - first) / step_days / 4.5)
        gap = 7 * math.ceil(gap / 7) if step_days == 1 and gap > 4 else gap
        ticks = [(days + 0.5 - step_days / 2, days) for days in range(-5 * gap, 6 * gap, gap)]
        origin = self.forecast.dates[0]
        return [
            (time, day(origin + np.timedelta64(days, "D"))) for time, days in ticks if first <= time <= last
        ]

    def sites_advised(self, *advice: str) -> Array:
        """Return [site] whether it is in use, and has one of these kinds of advice."""
        return np.isin(self.advice, advice) & ~self.aside

    def worst_of_each_zone(self) -> Array:
        """Return the most urgent site of each zone, most urgent first."""
        _, first = np.unique(self.zones.of_site[self.by_urgency], return_index=True)
        return self.by_urgency[np.sort(first)]

    def map_labels(self, layout: MapLayout) -> list[tuple[int, str]]:
        """Return (site, zone name) pairs: all of a few zones, or else urgent ones that lie apart."""
        sites = self.worst_of_each_zone()
        if len(sites) > 12:
            urgent = sites[self.sites_advised(CLOSE, WATCH)[sites]]
            closed = sites[self.sites_advised(CLOSE)[sites]]
            sites = urgent if len(urgent) <= 12 or not len(closed) else closed
        if len(sites) > 12:
            sites = np.array(layout.apart(sites, 40))
        return [(site, self.zones.names[self.zones.of_site[site]]) for site in sites]

    def notable(self) -> Array:
        """Return [site] those that no label may hide: closed or at risk, or stations that found something."""
        notable = self.sites_advised(CLOSE) | (self.risk[-1] >= self.forecast.choices.watch_risk)
        notable[self.stations.index[self.stations["kind"].isin(["high", "counted"])]] = True
        return notable & ~self.aside

    def closed_outlines(self, layout: MapLayout) -> list[Any]:
        """Return a polygon around each zone that is advised to close; none where sites stand alone."""
        closed = np.unique(self.zones.of_site[self.sites_advised(CLOSE)]) if self.noun == "zone" else ()
        return [layout.outline(np.flatnonzero(self.zones.of_site == zone)) for zone in closed]

    def urgent_sites(self, count: int) -> Array:
        """Return sites to chart, most urgent first.

        Most are stations, whose results show whether the model fits.
        """
        order = self.by_urgency
        recent = self.stations.index[self.stations["kind"] != "old"]
        stations = order[np.isin(order, recent)][: 2 * count // 3]
        chosen = pd.unique(np.concatenate([stations, self.worst_of_each_zone(), order]))[:count]
        return order[np.isin(order, chosen)]

    def fans(self, sites: Array) -> list[Fan]:
        """Return charts on common axes."""
        ensemble, step_days = self.forecast.ensemble, self.problem.calendar.step_days
        ahead = np.quantile(ensemble.concentration[:, :, sites], QUANTILES, axis=0)
        quantiles = np.concatenate([self.forecast.past[:, :, sites], ahead], axis=1)
        before = self.forecast.past.shape[1]
        times = step_days * (np.arange(quantiles.shape[1]) - float(before))
        # Stretch the first and last step to their edges, so that even a lone nowcast has a width.
        times = np.concatenate([times[:1] - step_days / 2, times, times[-1:] + step_days / 2])
        quantiles = np.pad(quantiles, ((0, 0), (1, 1), (0, 0)), "edge")
        span = (-step_days * (max(before, min(8, ensemble.origin)) + 0.5), times[-1])

        samples = self.problem.samples[self.problem.samples["site"].isin(sites)]
        days = (samples["date"] - self.forecast.dates[0]).dt.days
        samples = samples.assign(time=days + 0.5 - step_days / 2).loc[lambda table: table["time"] >= span[0]]
        decades = chart_decades(self.forecast.threshold, samples["value"].to_numpy(), quantiles)
        return [
            Fan(site, times, quantiles[..., k], samples[samples["site"] == site], span, decades)
            for k, site in enumerate(sites)
        ]
