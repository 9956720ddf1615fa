"""The report: one HTML file that needs no network."""

import string
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from habsmc.advice.closures import ADVICE, CLOSE
from habsmc.advice.decisions import Advice
from habsmc.advice.dormancy import DORMANT_YEARS
from habsmc.advice.toxin_closures import CELLS, TOXIN
from habsmc.engines.posterior import Fit
from habsmc.forecasting.forecast import Forecast
from habsmc.report import answer, svg, trust, wording
from habsmc.report.layout import MapLayout, place_labels
from habsmc.report.outlook import Outlook
from habsmc.report.record import RecordPart
from habsmc.report.templating import template
from habsmc.report.toxin_page import ToxinPart
from habsmc.runtime.arrays import Array

MOST_FANS, MOST_BLOOMS, MOST_SOURCES, MOST_TILES = 12, 6, 3, 48
LEAST_SOURCE_CHANCE = 0.05

# Map labels are placed twice: for the map at its own size, and for one shrunk to a phone's width.
FONT, PHONE_WIDTH = 12.0, 340.0


def _labels(layout: MapLayout, wanted: list[tuple[int, str]], keep_clear: Array) -> list[dict[str, Any]]:
    fonts = {"wide": FONT, "narrow": 0.9 * FONT * layout.width / PHONE_WIDTH}
    return [
        {"screen": screen, "font": round(font, 1), "labels": place_labels(layout, wanted, font, keep_clear)}
        for screen, font in fonts.items()
    ]


def _picked(layout: MapLayout, sites: list[int], texts: Sequence[str]) -> dict[str, Any]:
    """Sites for a small map, the first of them labelled. A label may hide any site but these."""
    wanted = list(enumerate(texts))
    return {
        "sites": sites,
        "labels": place_labels(
            replace(layout, points=layout.points[sites], close_ups=()),
            wanted,
            22,
            np.zeros(len(sites), bool),
            len(texts),
        ),
    }


def _map_view(outlook: Outlook, closures: pd.DataFrame) -> dict[str, Any]:
    maps = None
    if layout := outlook.layout:
        maps = {
            **svg.map_drawing(layout, range(len(outlook.names))),
            "close_ups": [svg.close_up_drawing(part, outlook, closures) for part in layout.close_ups],
            "outlines": "".join(map(svg.shape_path, outlook.closed_outlines(closures, layout))),
            "labels": _labels(layout, outlook.map_labels(closures, layout), outlook.notable(closures)),
        }
    return {
        "outlook": outlook,
        "site_zone": np.array(outlook.zones.names, object)[outlook.zones.of_site],
        "stations": outlook.stations.to_dict("index"),
        "maps": maps,
    }


def _frames(outlook: Outlook) -> dict[str, Any]:
    """What the page's script steps through."""
    return {
        "captions": outlook.captions,
        "classes": ["".join(map(str, row)) for row in outlook.classes.tolist()],
        "risks": [[wording.percent(risk, outlook.levels) for risk in row] for row in outlook.risk.tolist()],
    }


def _locators(
    outlook: Outlook, layout: MapLayout, advice: Advice, blooms: list[pd.DataFrame]
) -> dict[str, Any]:
    index = {name: site for site, name in enumerate(outlook.names)}
    picks = [index[name] for name in advice.next_samples["site"]]
    sources = [index[rows["source"].iloc[0]] for rows in blooms]
    sources += [index[name] for rows in blooms for name in rows["source"].iloc[1:]]
    return {
        "picks": _picked(layout, picks, [str(rank) for rank in advice.next_samples["rank"]]),
        "sources": _picked(layout, sources, string.ascii_uppercase[: len(blooms)]),
    }


def _shares(outlook: Outlook, closures: pd.DataFrame) -> dict[str, Any]:
    """The share of sites in use under each advice, and of expected exceedances that fall in closed zones."""
    sites = answer.in_use(closures).groupby("advice")["sites"].sum().reindex(ADVICE, fill_value=0)
    expected = outlook.risk[:-1].sum(axis=0)
    covered = expected[outlook.sites_advised(closures, CLOSE)].sum() / expected[~outlook.dormant].sum()
    return {"sites": (sites / sites.sum()).to_dict(), "covered": covered}


def _cells_context(
    forecast: Forecast, advice: Advice, fit: Fit | None, scores: pd.DataFrame | None
) -> dict[str, Any]:
    outlook = Outlook(forecast)
    sources = advice.sources[~advice.sources["centre"].isin(np.array(outlook.names, object)[outlook.dormant])]
    likely = sources[sources["p_source"] >= LEAST_SOURCE_CHANCE]
    blooms = [rows[:MOST_SOURCES] for _, rows in likely.groupby("bloom")][:MOST_BLOOMS]
    view = _map_view(outlook, advice.closures)
    if outlook.layout:
        view["maps"] |= _locators(outlook, outlook.layout, advice, blooms)
    return view | {
        "view": view,
        "tiles": outlook.by_urgency[:MOST_TILES].tolist(),
        "frames": _frames(outlook),
        "unit": outlook.unit,
        "threshold": forecast.threshold,
        "samples": forecast.problem.samples,
        "shares": _shares(outlook, advice.closures),
        "fans": [svg.fan_drawing(fan, outlook) for fan in outlook.fans(outlook.urgent_sites(MOST_FANS))],
        "blooms": [rows.to_dict("records") for rows in blooms],
        "more_blooms": sources["bloom"].nunique() - len(blooms),
        "next_samples": advice.next_samples.to_dict("records"),
        "parameters": trust.parameter_table(forecast, fit).to_dict("index"),
        "skill": trust.skill_rows(scores, forecast.problem.calendar.step_days),
    }


@dataclass(frozen=True, eq=False)
class Report:
    """`forecast` is of cells, and may be None if there is `toxin`.

    previous  the closures table of the last forecast
    scores    a backtest's scores table
    notes     what was assumed in reading the study
    records   the `track_record` of cells and of toxin
    """

    forecast: Forecast | None
    advice: Advice
    title: str
    fit: Fit | None = None
    previous: pd.DataFrame | None = None
    scores: pd.DataFrame | None = None
    notes: Sequence[str] = ()
    toxin: ToxinPart | None = None
    records: Mapping[str, pd.DataFrame] | None = None

    @cached_property
    def _records(self) -> dict[str, RecordPart]:
        nouns = {TOXIN: "flesh test", CELLS: "water sample"}
        given = self.records or {}
        return {
            part: RecordPart(given[part], noun) for part, noun in nouns.items() if len(given.get(part, ()))
        }

    @cached_property
    def checks(self) -> list[trust.Check]:
        def on_record(part: str) -> list[trust.Check]:
            return [self._records[part].check] if part in self._records else []

        cells = trust.checks(self.forecast, self.fit, self.scores) + on_record(CELLS) if self.forecast else []
        if self.toxin is None:
            return cells
        return self.toxin.checks + [
            replace(check, subject=f"{word} {check.subject.lower()}")
            for word, checks in (("Toxin", on_record(TOXIN)), ("Cell", cells))
            for check in checks
        ]

    @cached_property
    def cautions(self) -> list[str]:
        return answer.cautions(self.forecast, self.advice.closures, self.toxin.advice if self.toxin else None)

    def render(self, notices: Sequence[str] = ()) -> str:
        """The page as text, to be saved as UTF-8. `notices` go at the top, with the cautions."""
        closures, toxin = self.advice.closures, self.toxin
        context: dict[str, Any] = {"parameters": {}, "skill": [], "frames": {}, "toxin": None}
        if self.forecast:
            context |= _cells_context(self.forecast, self.advice, self.fit, self.scores)
        if toxin:
            context.setdefault("outlook", toxin.sites)
            context["toxin"] = toxin.context() | {"view": _map_view(toxin.sites, closures)}
        outlook, in_use = context["outlook"], answer.in_use(closures)
        return template("page.html").render(
            context,
            cells=self.forecast is not None,
            title=self.title,
            noun=outlook.noun,
            choices=outlook.forecast.choices,
            headline=answer.headline(closures, outlook.noun),
            changes=answer.changes(closures, self.previous, outlook.noun),
            cautions=[*notices, *self.cautions],
            checks=self.checks,
            closures=in_use.to_dict("records"),
            advised={kind: in_use.loc[in_use["advice"] == kind, "zone"].tolist() for kind in ADVICE},
            dormant=closures[closures["dormant"]].to_dict("records"),
            dormant_sentence=answer.dormant_sentence(closures, outlook.noun),
            dormant_years=DORMANT_YEARS,
            records=[record.context() for record in self._records.values()],
            notes=self.notes,
            seed=outlook.forecast.seed,
        )
