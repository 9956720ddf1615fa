import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from habsmc.forecasting.backtest.baselines import persistence_inputs, score_baselines, train_ladder
from habsmc.forecasting.backtest.origins import first_problem, make_targets
from habsmc.forecasting.backtest.scores import BASELINES
from habsmc.io.readers.study_file import load_study


def test_a_ladder_recovers_a_censored_distribution():
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((6000, 1))
    results = np.exp(1.5 * inputs[:, 0] + rng.logistic(size=6000))
    samples = pd.DataFrame({"value": np.maximum(results, 1.0), "censor": np.where(results < 1, -1, 0)})
    at, values = np.array([-1.0, 0.0, 2.0]), np.array([1.0, 3.0, 30.0])
    forecast = train_ladder(inputs, samples, 5.0).predict(at[:, None], values)
    truth = stats.logistic(1.5 * at)
    assert forecast.p_exceed == pytest.approx(truth.sf(np.log(5.0)), abs=0.025)  # 3 standard errors
    assert forecast.below == pytest.approx(truth.cdf(np.log(values)), abs=0.05)
    assert np.mean(forecast.members >= np.log(5.0), axis=1) == pytest.approx(forecast.p_exceed, abs=0.005)


def test_a_history_of_non_detects_gives_a_small_chance_and_not_zero():
    samples = pd.DataFrame({"value": np.full(50, 20.0), "censor": -1})
    forecast = train_ladder(np.zeros((50, 1)), samples, 100.0).predict(np.zeros((1, 1)), np.array([20.0]))
    assert 1e-4 < forecast.p_exceed[0] < 0.02


def test_persistence_takes_the_last_result_that_the_origin_had():
    samples = pd.DataFrame(
        {
            "step": [0, 0, 1, 4],
            "site": [0, 0, 1, 0],
            "value": [np.e, np.e**3, np.nan, 9.0],
            "censor": [0, 0, -1, 0],
        }
    )
    rows = pd.DataFrame({"step": [2, 2, 3, 5], "site": [0, 1, 1, 0]})
    age = np.log(4)
    expected = [[2, 0, 1, 0, 0, 0], [0] * 6, [0, 1, 1, 0, 0, 0], [2, 0, 1, 2 * age, 0, age]]
    assert persistence_inputs(rows, samples, 2, 1.0) == pytest.approx(np.array(expected))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tampa", "california", "scotland-alexandrium"])
def test_the_baselines_are_as_good_as_independent_ones(reference_data, name):
    folder = reference_data / "studies" / name
    study, expected = load_study(folder / "study.toml"), json.loads((folder / "expected.json").read_text())
    first = first_problem(study, expected["from"], 1)
    targets = make_targets(study, first.defaults, first.threshold, (expected["from"], None), 1, seed=0)
    scores = score_baselines(study, first.defaults, targets, first.threshold)
    assert len(scores) == expected["horizon_1"]["samples"]
    for baseline in BASELINES:
        assert scores[f"{baseline}_brier"].mean() == pytest.approx(expected["horizon_1"][baseline], rel=0.025)
