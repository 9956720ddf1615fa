"""The report's part on toxin."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from habsmc.advice.flesh_decisions import FleshAdvice
from habsmc.advice.tested_sites import by_site
from habsmc.engines.convergence import verdict
from habsmc.engines.posterior import Fit
from habsmc.report import svg, trust
from habsmc.report.outlook import Outlook
from habsmc.report.toxin_charts import StockChart, stock_charts, stocks_by_urgency
from habsmc.report.toxin_words import cells_sentence, loss_sentences
from habsmc.report.wording import counted
from habsmc.study.study import Study

# Beyond the first of these, the charts are folded away.
OPEN_CHARTS, MOST_CHARTS, OPEN_TESTS = 9, 150, 15
# Short steps make long curves. The page has room for this many points in time, over all its charts.
MOST_TIMES = 3_000
CELLS_FRAME = svg.Frame(height=84, top=6, bottom=62)


@dataclass(frozen=True, eq=False)
class ToxinPart:
    """`scores` is a backtest's scores table for toxin."""

    study: Study
    advice: FleshAdvice
    fit: Fit
    scores: pd.DataFrame | None

    @cached_property
    def sites(self) -> Outlook:
        return Outlook(by_site(self.advice.outlook.flesh))

    @property
    def checks(self) -> list[trust.Check]:
        filtered, skill = trust.filter_check(self.advice.outlook.forecast), trust.skill_check(self.scores)
        reached, text = verdict(self.fit)
        words = [text, f"It saw {counted(len(self.fit.samples), 'result')}.", cells_sentence(self.fit)]
        return [
            trust.Check("Toxin filter", filtered.state, filtered.text),
            trust.Check("Toxin fit", "good" if reached else "poor", " ".join(words)),
            trust.Check("Toxin loss", "note", " ".join(loss_sentences(self.fit))),
            trust.Check("Toxin backtest", skill.state, skill.text),
        ]

    def _drawn(self, chart: StockChart, outlook: Outlook) -> dict[str, Any]:
        trigger = self.study.forecast.threshold
        cells = chart.cells and svg.samples_drawing(chart.cells, outlook, trigger, CELLS_FRAME)
        toxin = svg.fan_drawing(chart.toxin, outlook)
        return {"stock": chart.stock, "toxin": toxin, "cells": cells, "source": chart.source}

    def context(self) -> dict[str, Any]:
        """What the templates call `toxin`."""
        flesh = self.advice.outlook
        stocks, outlook = flesh.stocks, Outlook(flesh.forecast)
        chosen = stocks_by_urgency(flesh)
        chosen = chosen[(stocks["in_use"] | (stocks["tests_needed"] > 0)).to_numpy()[chosen]]
        charts = stock_charts(self.study, flesh, chosen[:MOST_CHARTS]) if len(chosen) else []
        if charts:
            charts = charts[: max(MOST_TIMES // len(charts[0].toxin.times), OPEN_CHARTS)]
        charts_drawn = [self._drawn(chart, outlook) for chart in charts]
        tests = self.advice.next_tests.to_dict("records")
        return {
            "rules": flesh.flesh.toxin,
            "last_test": stocks["last_test"].max(),
            "last_tests": stocks.groupby("zone")["last_test"].max().to_dict(),
            "charts": (charts_drawn[:OPEN_CHARTS], charts_drawn[OPEN_CHARTS:]),
            "uncharted": len(stocks) - len(charts),
            "has_cells": any(chart.cells for chart in charts),
            "cells_unit": self.study.forecast.unit,
            "tests": (tests[:OPEN_TESTS], tests[OPEN_TESTS:]),
            "skill": trust.skill_rows(self.scores, flesh.forecast.problem.calendar.step_days),
        }
