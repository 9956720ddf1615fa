"""The report's sections on toxin."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from habsmc.advice.decisions import Decisions
from habsmc.advice.tested_sites import by_site
from habsmc.engines.convergence import verdict
from habsmc.report import svg, trust
from habsmc.report.map_view import map_view
from habsmc.report.outlook import Outlook
from habsmc.report.toxin_charts import StockChart, stock_charts, stocks_by_urgency
from habsmc.report.toxin_words import cells_sentence, loss_sentences
from habsmc.report.wording import counted
from habsmc.study.series import TOXIN

# Beyond the first of these, the charts are folded away.
OPEN_CHARTS, MOST_CHARTS, OPEN_TESTS = 9, 150, 15
# Short steps make long curves. The page has room for this many points in time, over all its charts.
MOST_TIMES = 3_000
CELLS_FRAME = svg.Frame(height=84, top=6, bottom=62)


@dataclass(frozen=True, eq=False)
class ToxinSection:
    """A `Section`. `scores` is a backtest's scores table for toxin."""

    decisions: Decisions
    scores: pd.DataFrame | None

    @cached_property
    def outlook(self) -> Outlook:
        return Outlook(by_site(self.decisions.forecasts[TOXIN]), self.decisions)

    @property
    def checks(self) -> list[trust.Check]:
        forecast = self.decisions.forecasts[TOXIN]
        fit = forecast.fit
        assert fit is not None
        reached, text = verdict(fit)
        words = [text, f"It saw {counted(len(fit.samples), 'result')}.", cells_sentence(fit)]
        return [
            trust.filter_check(forecast),
            trust.Check("Fit", "good" if reached else "poor", " ".join(words)),
            trust.Check("Loss", "note", " ".join(loss_sentences(fit))),
            trust.skill_check(self.scores),
        ]

    def _drawn(self, chart: StockChart, outlook: Outlook) -> dict[str, Any]:
        trigger = self.decisions.study.forecast.threshold
        cells = chart.cells and svg.samples_drawing(chart.cells, outlook, trigger, CELLS_FRAME)
        toxin = svg.fan_drawing(chart.toxin, outlook)
        return {"stock": chart.stock, "toxin": toxin, "cells": cells, "source": chart.source}

    def context(self) -> dict[str, Any]:
        decisions, flesh = self.decisions, self.decisions.stock_outlook
        assert flesh is not None
        stocks, outlook = flesh.stocks, Outlook(flesh.forecast, decisions)
        chosen = stocks_by_urgency(flesh)
        chosen = chosen[(stocks["in_use"] | (stocks["tests_needed"] > 0)).to_numpy()[chosen]]
        charts = stock_charts(decisions.study, flesh, outlook, chosen[:MOST_CHARTS]) if len(chosen) else []
        if charts:
            charts = charts[: max(MOST_TIMES // len(charts[0].toxin.times), OPEN_CHARTS)]
        charts_drawn = [self._drawn(chart, outlook) for chart in charts]
        tests = decisions.next_tests.to_dict("records")
        toxin = {
            "view": map_view(self.outlook),
            "rules": decisions.study.toxin,
            "species": {zone: rows.to_dict("records") for zone, rows in decisions.species.groupby("zone")},
            "last_test": stocks["last_test"].max(),
            "last_tests": stocks.groupby("zone")["last_test"].max().to_dict(),
            "charts": (charts_drawn[:OPEN_CHARTS], charts_drawn[OPEN_CHARTS:]),
            "uncharted": len(stocks) - len(charts),
            "has_cells": any(chart.cells for chart in charts),
            "cells_unit": decisions.study.forecast.unit,
            "tests": (tests[:OPEN_TESTS], tests[OPEN_TESTS:]),
            "skill": trust.skill_rows(self.scores, flesh.forecast.problem.calendar.step_days),
        }
        return {"toxin": toxin}
