"""The report: one HTML file that needs no network."""

import string
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from habsmc.engines.posterior import Fit
from habsmc.forecasting.advice.closures import ADVICE, CLOSE
from habsmc.forecasting.advice.decisions import Advice
from habsmc.forecasting.forecast import Forecast
from habsmc.report import answer, svg, trust, wording
from habsmc.report.layout import MapLayout, place_labels
from habsmc.report.outlook import RESULT_KINDS, Outlook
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


def _map_context(outlook: Outlook, closures: pd.DataFrame) -> dict[str, Any]:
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
        "tiles": outlook.by_urgency[:MOST_TILES].tolist(),
        "frames": {
            "captions": outlook.captions,
            "classes": ["".join(map(str, row)) for row in outlook.classes.tolist()],
            "risks": [
                [wording.percent(risk, outlook.levels) for risk in row] for row in outlook.risk.tolist()
            ],
        },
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
    """The share of sites under each advice, and of expected exceedances that fall in closed zones."""
    by_advice = closures.groupby("advice")["sites"].sum().reindex(ADVICE, fill_value=0) / len(outlook.names)
    expected = outlook.risk[:-1].sum(axis=0)
    covered = expected[outlook.sites_advised(closures, CLOSE)].sum() / expected.sum()
    return {"sites": by_advice.to_dict(), "covered": covered}


def _cells_context(
    forecast: Forecast, advice: Advice, fit: Fit | None, scores: pd.DataFrame | None
) -> dict[str, Any]:
    outlook = Outlook(forecast)
    likely = advice.sources[advice.sources["p_source"] >= LEAST_SOURCE_CHANCE]
    blooms = [rows[:MOST_SOURCES] for _, rows in likely.groupby("bloom")][:MOST_BLOOMS]
    context = _map_context(outlook, advice.closures)
    if outlook.layout:
        context["maps"] |= _locators(outlook, outlook.layout, advice, blooms)
    return context | {
        "unit": outlook.unit,
        "threshold": forecast.threshold,
        "samples": forecast.problem.samples,
        "shares": _shares(outlook, advice.closures),
        "fans": [svg.fan_drawing(fan, outlook) for fan in outlook.fans(outlook.urgent_sites(MOST_FANS))],
        "blooms": [rows.to_dict("records") for rows in blooms],
        "more_blooms": advice.sources["bloom"].nunique() - len(blooms),
        "next_samples": advice.next_samples.to_dict("records"),
        "checks": trust.checks(forecast, fit, scores),
        "parameters": trust.parameter_table(forecast, fit).to_dict("index"),
        "skill": trust.skill_rows(scores, forecast.problem.calendar.step_days),
    }


def render_report(
    forecast: Forecast | None,
    advice: Advice,
    *,
    title: str,
    fit: Fit | None = None,
    previous: pd.DataFrame | None = None,
    scores: pd.DataFrame | None = None,
    notes: Sequence[str] = (),
    notices: Sequence[str] = (),
    toxin: ToxinPart | None = None,
) -> str:
    """The page as text, to be saved as UTF-8. `forecast` is of cells, and may be None if there is `toxin`.

    `previous` is the closures table of the last forecast, `scores` a backtest's scores table, and `notes`
    what was assumed in reading the study. `notices` go at the top, with the cautions.
    """
    closures = advice.closures
    context: dict[str, Any] = {"checks": [], "parameters": {}, "skill": [], "frames": {}, "toxin": None}
    if forecast:
        context |= _cells_context(forecast, advice, fit, scores)
    if toxin:
        context.setdefault("outlook", toxin.sites)
        context["toxin"] = toxin.context() | {"map": _map_context(toxin.sites, closures)}
        context["checks"] = toxin.checks + [
            replace(check, subject=f"Cell {check.subject.lower()}") for check in context["checks"]
        ]
    outlook = context["outlook"]
    return template("page.html").render(
        context,
        cells=forecast is not None,
        result_kinds=RESULT_KINDS,
        title=title,
        noun=outlook.noun,
        choices=outlook.forecast.choices,
        headline=answer.headline(closures, outlook.noun),
        changes=answer.changes(closures, previous, outlook.noun),
        cautions=[*notices, *answer.cautions(forecast, closures, toxin.advice if toxin else None)],
        closures=closures.to_dict("records"),
        advised={kind: closures.loc[closures["advice"] == kind, "zone"].tolist() for kind in ADVICE},
        notes=notes,
        seed=outlook.forecast.seed,
    )
