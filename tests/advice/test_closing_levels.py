from dataclasses import replace
from types import SimpleNamespace

import pandas as pd

from habsmc.advice.closing_levels import closing_levels
from habsmc.advice.evidence import gather_evidence
from habsmc.advice.risks import risks_of
from habsmc.forecasting.backtest.origins import make_targets
from habsmc.report.figures.closing_levels import closing_levels_figure
from habsmc.study.problem import make_problem
from habsmc.study.series import TOXIN
from habsmc.study.stocks import toxin_series
from tests.toxin_cases import day, made_flesh, toxin_study

# A week apart. A and B are one zone, C is another, and D is never sampled.
RESULTS = {"A": [20, 20, 900, 20, 20], "B": [20, 20, 900, 20, 20], "C": [20, 20, 20, 20, 160]}
RISKS = {"AB": [0.01, 0.25, 0.9, 0.1], "C": [0.03, 0.03, 0.03, 0.05], "D": [0.99] * 4}


def test_days_closed_and_misses_by_hand():
    rows = [(7 * week, site, "clam", value) for site in RESULTS for week, value in enumerate(RESULTS[site])]
    whole = toxin_study(rows, sites="ABCD", zones=["AB", "AB", "C", "D"])
    study = toxin_series(whole)
    grid = make_problem(study).defaults
    targets = make_targets(study, grid, 160, (day(7), None), 1, 0)
    targets["zone"] = [study.sites.zones[site] for site in targets["site"]]
    risks = {
        origin: SimpleNamespace(zones=row.to_frame("risk")) for origin, row in pd.DataFrame(RISKS).iterrows()
    }
    found = closing_levels(gather_evidence(whole)[TOXIN], grid.calendar, risks, targets, 0.25)

    # The results of the third week hold AB closed for two steps, at every level.
    table = found.table.set_index("close_risk").loc[[0.01, 0.05, 0.1, 0.25, 0.3, 0.9]]
    assert table["days_closed"].tolist() == [56, 28, 21, 21, 14, 14]
    assert table["missed"].tolist() == [0, 0, 1, 1, 3, 3]
    assert table.loc[0.25, ["share_closed", "exceedances", "share_missed"]].tolist() == [3 / 8, 3, 1 / 3]
    assert (found.on_results["days_closed"], found.on_results["missed"]) == (14, 3)
    closing_levels_figure(found).draw_without_rendering()


def test_a_stock_adds_to_no_risk_before_its_first_test():
    forecast = made_flesh(toxin_study([(0, "A", "clam", 20), (7, "B", "clam", 20)]), 7, toxin=500)
    earlier = replace(forecast, problem=replace(forecast.problem, last_day=day(6).to_datetime64()))
    assert [risks_of(each).zones.index.tolist() for each in (earlier, forecast)] == [["A"], ["A", "B"]]
