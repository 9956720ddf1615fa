from dataclasses import replace

import numpy as np
import pandas as pd
from habsmc.forecasting.backtest.closing_levels import closing_levels, zone_risks

from habsmc.advice.closures import closure_table
from habsmc.forecasting.backtest.origins import make_targets
from habsmc.report.figures.closing_levels import closing_levels_figure
from habsmc.study.problem import make_problem
from habsmc.study.stocks import toxin_series
from tests.made_forecasts import moving_bloom
from tests.toxin_cases import day, made_flesh, toxin_study

# A week apart. A and B are one zone, C is another, and D is never sampled.
RESULTS = {"A": [20, 20, 900, 20, 20], "B": [20, 20, 900, 20, 20], "C": [20, 20, 20, 20, 160]}
RISKS = {"AB": [0.01, 0.25, 0.9, 0.1], "C": [0.03, 0.03, 0.03, 0.05], "D": [0.99] * 4}


def levels(with_rules):
    rows = [(7 * week, site, "clam", value) for site in RESULTS for week, value in enumerate(RESULTS[site])]
    whole = toxin_study(rows, sites="ABCD", zones=["AB", "AB", "C", "D"], forecast__close_risk=0.25)
    study = toxin_series(whole)
    grid = make_problem(study).defaults
    targets = make_targets(study, grid, 160, (day(7), None), 1, 0)
    risks = pd.DataFrame(RISKS).stack()
    return closing_levels(study, grid.calendar, risks, targets, whole.toxin if with_rules else None)


def test_days_closed_and_misses_by_hand():
    found = levels(with_rules=False)
    table = found.table.set_index("close_risk").loc[[0.01, 0.05, 0.1, 0.25, 0.3]]
    assert table["days_closed"].tolist() == [56, 28, 21, 14, 7]
    assert table["missed"].tolist() == [0, 0, 1, 1, 3]
    assert table.loc[0.25, ["share_closed", "exceedances", "share_missed"]].tolist() == [0.25, 3, 1 / 3]
    assert (found.on_results["days_closed"], found.on_results["missed"]) == (7, 3)
    closing_levels_figure(found).draw_without_rendering()


def test_a_result_in_flesh_holds_its_zone_at_every_level():
    found = levels(with_rules=True)
    assert found.table.set_index("close_risk").loc[[0.25, 0.9], "days_closed"].tolist() == [21, 14]
    assert found.on_results["days_closed"] == 14


def test_the_risks_are_those_that_a_forecast_would_have_given():
    forecast = moving_bloom(zones=("x", "y", "y", "z"))
    risks = zone_risks(forecast.problem, forecast.ensemble, forecast.threshold)
    assert risks.to_dict() == closure_table(forecast).set_index("zone")["risk"].to_dict()

    flesh = made_flesh(toxin_study([(0, "A", "clam", 20), (0, "B", "clam", 20)]), 0, toxin=500).forecast
    only_a = replace(flesh.problem, samples=flesh.problem.samples[:1])
    np.testing.assert_allclose(zone_risks(only_a, flesh.ensemble, 160), [1, 0], atol=0.01)
