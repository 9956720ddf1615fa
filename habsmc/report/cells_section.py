"""The report's sections on cells."""

import string
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from habsmc.advice.decisions import Decisions
from habsmc.advice.levels import ADVICE, CLOSE
from habsmc.report import answer, svg, trust
from habsmc.report.layout import MapLayout, place_labels
from habsmc.report.map_view import MOST_TILES, map_frames, map_view
from habsmc.report.outlook import Outlook
from habsmc.study.series import CELLS

MOST_FANS, MOST_BLOOMS, MOST_SOURCES = 12, 6, 3
LEAST_SOURCE_CHANCE = 0.05


def _picked(layout: MapLayout, sites: list[int], texts: Sequence[str]) -> dict[str, Any]:
    """Return sites for a small map, the first of them labelled. A label may hide any site but these."""
    alone = replace(layout, points=layout.points[sites], close_ups=())
    labels = place_labels(alone, list(enumerate(texts)), 22, np.zeros(len(sites), bool), len(texts))
    return {"sites": sites, "labels": labels}


def _locators(
    outlook: Outlook, layout: MapLayout, next_samples: pd.DataFrame, blooms: list[pd.DataFrame]
) -> dict[str, Any]:
    index = {name: site for site, name in enumerate(outlook.names)}
    picks = [index[name] for name in next_samples["site"]]
    sources = [index[rows["source"].iloc[0]] for rows in blooms]
    sources += [index[name] for rows in blooms for name in rows["source"].iloc[1:]]
    return {
        "picks": _picked(layout, picks, [str(rank) for rank in next_samples["rank"]]),
        "sources": _picked(layout, sources, string.ascii_uppercase[: len(blooms)]),
    }


def _shares(outlook: Outlook, closures: pd.DataFrame) -> dict[str, Any]:
    """Return the share of sites under each advice, and of expected exceedances in closed zones."""
    sites = answer.in_use(closures).groupby("advice")["sites"].sum().reindex(ADVICE, fill_value=0)
    expected = outlook.risk[:-1].sum(axis=0)
    covered = expected[outlook.sites_advised(CLOSE)].sum() / (expected[~outlook.aside].sum() or 1.0)
    return {"sites": (sites / max(sites.sum(), 1)).to_dict(), "covered": covered}


@dataclass(frozen=True, eq=False)
class CellsSection:
    """A `Section`. `scores` is a backtest's scores table for counts."""

    decisions: Decisions
    scores: pd.DataFrame | None

    @cached_property
    def outlook(self) -> Outlook:
        return Outlook(self.decisions.forecasts[CELLS], self.decisions)

    @property
    def checks(self) -> list[trust.Check]:
        forecast = self.decisions.forecasts[CELLS]
        return trust.checks(forecast, forecast.fit, self.scores)

    def context(self) -> dict[str, Any]:
        decisions, outlook, forecast = self.decisions, self.outlook, self.outlook.forecast
        sources = decisions.sources
        sources = sources[~sources["centre"].isin(np.array(outlook.names, object)[outlook.dormant])]
        likely = sources[sources["p_source"] >= LEAST_SOURCE_CHANCE]
        blooms = [rows[:MOST_SOURCES] for _, rows in likely.groupby("bloom")][:MOST_BLOOMS]
        view = map_view(outlook)
        if outlook.layout:
            view["maps"] |= _locators(outlook, outlook.layout, decisions.next_samples, blooms)
        return view | {
            "cells": True,
            "view": view,
            "tiles": outlook.by_urgency[:MOST_TILES].tolist(),
            "frames": map_frames(outlook),
            "unit": outlook.unit,
            "threshold": forecast.threshold,
            "samples": forecast.problem.samples,
            "shares": _shares(outlook, decisions.closures),
            "fans": [svg.fan_drawing(fan, outlook) for fan in outlook.fans(outlook.urgent_sites(MOST_FANS))],
            "has_transport": forecast.problem.transport_origin == "file",
            "blooms": [rows.to_dict("records") for rows in blooms],
            "more_blooms": sources["bloom"].nunique() - len(blooms),
            "next_samples": decisions.next_samples.to_dict("records"),
            "resamples": decisions.resamples.to_dict("records"),
            "parameters": trust.parameter_table(forecast, forecast.fit).to_dict("index"),
            "skill": trust.skill_rows(self.scores, forecast.problem.calendar.step_days),
        }
