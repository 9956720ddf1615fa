import numpy as np
import pandas as pd
import pytest
from scipy import integrate, signal, stats

from habsmc.forecasting.backtest.scores import (
    PREFIXES,
    censored_crps,
    margin_of_mean,
    randomised_pit,
    reliability_table,
    score_table,
)
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT

NORMAL_MEMBERS = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)


@pytest.mark.parametrize(
    ("value", "censor", "floor", "span"),
    [
        (0.7, COUNTED, -np.inf, (-9, 9)),
        (0.7, COUNTED, -0.5, (-0.5, 9)),
        (-1.0, COUNTED, -0.5, (-0.5, 9)),
        (-0.5, NON_DETECT, -0.5, (-0.5, 9)),
        (0.3, NON_DETECT, -0.5, (0.3, 9)),
        (1.0, ABOVE, -0.5, (-0.5, 1.0)),
    ],
)
def test_crps_is_the_integral_over_the_levels_that_can_be_told_apart(value, censor, floor, span):
    def squared_error(level):
        return (stats.norm.cdf(level) - (level >= value)) ** 2

    exact = integrate.quad(squared_error, *span, points=[np.clip(value, *span)])[0]
    found = censored_crps(
        NORMAL_MEMBERS[None, ::-1], np.array([value]), np.array([censor]), np.array([floor])
    )
    assert found[0] == pytest.approx(exact, abs=1e-4)


def test_the_true_distribution_has_the_best_crps_when_most_results_are_non_detects():
    results, limit = NORMAL_MEMBERS[2::5], 0.5
    censor, floor = np.where(results < limit, NON_DETECT, COUNTED), np.full(len(results), limit)

    def mean_crps(mean, sd):
        members = np.tile(mean + sd * results, (len(results), 1))
        return censored_crps(members, np.maximum(results, limit), censor, floor).mean()

    assert mean_crps(0, 1) < min(mean_crps(*wrong) for wrong in [(0.1, 1), (-0.1, 1), (0, 1.1), (0, 0.9)])


def test_pit_of_whole_cells_censored_at_both_ends_is_uniform_only_for_the_true_distribution():
    rng = np.random.default_rng(0)
    results, uniform = rng.poisson(2.0, 5000), rng.random(5000)
    censor, values = (
        np.select([results < 2, results >= 4], [NON_DETECT, ABOVE], COUNTED),
        np.clip(results, 2, 4),
    )

    def uniformity(mean):
        below, up_to = stats.poisson.cdf([values - 1, values], mean)
        return stats.kstest(randomised_pit(below, up_to, censor, uniform), "uniform").pvalue

    assert uniformity(2.0) > 0.01
    assert uniformity(2.3) < 1e-6


@pytest.mark.parametrize(("steps", "correlation"), [(104, 0.6), (12, 0.0)])
def test_intervals_cover_when_errors_are_shared_by_sites_and_weeks(steps, correlation):
    rng, sites, repeats = np.random.default_rng(1), 8, 600
    shared = signal.lfilter([1], [1, -correlation], rng.standard_normal((steps, repeats)), axis=0)
    values = np.repeat(shared, sites, axis=0) + rng.standard_normal((steps * sites, repeats))
    margin = margin_of_mean(values, np.repeat(np.arange(steps), sites), 1, rng)
    assert np.mean(np.abs(values.mean(axis=0)) < margin) == pytest.approx(0.95, abs=0.03)  # 3 standard errors


def four_forecasts(steps=(0, 0, 1, 2)):
    table = pd.DataFrame({"horizon": 1, "origin": steps, "exceeded": [1, 1, 0, 0]})
    for prefix, chances in zip(PREFIXES.values(), ([0.9, 0.2, 0.3, 0.01], [0.1] * 4, [1.0] * 4), strict=True):
        table[f"{prefix}p_sample_exceed"] = chances
        table[f"{prefix}brier"] = (chances - table["exceeded"]) ** 2
        table[f"{prefix}crps"] = 1.0
        table[f"{prefix}pit"] = [0.5, 0.2, 0.95, 0.99]
    return table


def test_the_score_table_by_hand():
    table = score_table(four_forecasts(), alarm=0.2, seed=0).set_index("score")
    expected = {"brier": 0.185025, "crps": 1, "coverage_50": 0.25, "coverage_80": 0.5, "coverage_95": 0.75}
    assert table["habsmc"].to_dict() == pytest.approx(expected | {"hits": 2, "misses": 0, "false_alarms": 1})
    assert table.loc["misses", ["climatology", "persistence", "minus_climatology"]].tolist() == [2, 0, -2]
    brier = table.loc["brier"]
    assert brier["minus_persistence_low"] < brier["minus_persistence"] < brier["minus_persistence_high"]


def test_one_step_gives_no_bound_on_a_difference():
    table = score_table(four_forecasts(steps=[0] * 4), alarm=0.2, seed=0)
    assert np.isposinf(table["minus_climatology_high"]).all()


def test_the_reliability_table_by_hand():
    table = reliability_table(four_forecasts()).drop(columns="horizon").set_index("forecaster")
    assert table.loc["habsmc"].to_numpy().tolist() == [
        [0, 0.02, 1, 0.01, 0],
        [0.2, 0.4, 2, 0.25, 0.5],
        [0.8, 1, 1, 0.9, 1],
    ]
    assert table.loc["persistence"].tolist() == [0.8, 1, 4, 1, 0.5]
