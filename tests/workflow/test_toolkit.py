"""Comparing backtests, checking fits with ArviZ, and the outlook of a covariate."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import habsmc
from tests.custom_cases import (
    LINEAR,
    LOPSIDED,
    START,
    kalman,
    linear_initial,
    linear_model,
    linear_rows,
    study_of,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")]


def test_a_comparison_is_the_mean_difference_on_shared_cases(tmp_path):
    rows, start = linear_rows(LOPSIDED, 70), START + pd.Timedelta(days=20)
    right = habsmc.backtest(
        study_of(rows, LOPSIDED, linear_model(), 12.0), start, 1, out=tmp_path / "right/results"
    )
    wrong = habsmc.backtest(
        study_of(rows, LOPSIDED, linear_model(inflow=2.5), 12.0),
        start + pd.Timedelta(days=10),
        1,
        out=tmp_path / "wrong",
    )
    with pytest.warns(habsmc.HabsmcWarning, match="Only those are compared"):
        table = habsmc.compare([tmp_path / "right", tmp_path / "wrong"], out=tmp_path / "out").table
    shared = right.table[right.table["date"] >= wrong.table["date"].min()]
    expected = [shared[score].mean() - wrong.table[score].mean() for score in ("brier", "crps")]
    assert table["difference"].tolist() == pytest.approx(expected)
    assert table["better"].tolist() == ["right", "right"] and (table["samples"] == len(shared)).all()
    in_memory = habsmc.compare({"right": right, "wrong": wrong}).table
    pd.testing.assert_frame_equal(in_memory, table)
    assert (tmp_path / "out/comparison.png").exists()

    other = habsmc.backtest(study_of(rows, LOPSIDED, linear_model(), 20.0), start, 1)
    for results, words in (
        ([right, other], "different thresholds"),
        ([right], "two backtests"),
        ([tmp_path, right], "no backtest"),
    ):
        with pytest.raises(habsmc.InputError, match=words):
            habsmc.compare(results)


def test_a_fit_holds_each_visits_predictive_density(tmp_path):
    model = linear_model(kept={"dist": "beta", "a": 8, "b": 2})
    study = study_of(linear_rows(LOPSIDED, 12), LOPSIDED, model)
    fit = habsmc.fit(study, draws=5, chains=2, particles=8000, out=tmp_path)
    habsmc.load_fit(tmp_path).save(tmp_path / "copy.nc")
    with xr.open_datatree(tmp_path / "copy.nc") as saved:
        terms = saved["log_likelihood"]["log_result"].load()
        assert saved["posterior_predictive"]["log_result"].shape == (2, 5, len(study.samples))
        assert np.exp(saved["observed_data"]["log_result"]).values == pytest.approx(
            saved["observed_data"]["value"].values
        )
    exact = np.array(
        [
            np.add.reduceat(kalman(study, kept=kept).terms, terms["visit"].values)
            for kept in fit.draws["kept"].ravel()
        ]
    )
    errors = terms.values.reshape(exact.shape) - exact
    assert np.abs(errors.mean(axis=0)).max() < 4 * errors.std(axis=0).max() / np.sqrt(10) < 0.15


@pytest.mark.parametrize("preset", ["base", "field"])
def test_the_visits_of_a_built_in_model_add_up_to_its_likelihood(preset, tmp_path):
    """With no onsets and nothing unknown but the laboratory's error, each result is exactly lognormal."""
    from scipy import stats

    keys = {
        "preset": "base",
        "alpha": 1,
        "beta": 0.5,
        "onset_rate": 1e-12,
        "delta": 10,
        "tau": {"dist": "gamma", "shape": 9, "rate": 3},
    }
    keys |= {"process_noise": 0.1} if preset == "field" else {}
    study = study_of([(0, 0, 8), (0, 0, 12), (1, 1, 20), (2, 0, 5)], LOPSIDED, None, settings={"model": keys})
    fit = habsmc.fit(study, draws=20, chains=2, out=tmp_path)
    with xr.open_datatree(tmp_path / "posterior.nc") as saved:
        terms = saved["log_likelihood"]["log_result"].load()
    sd = fit.draws["tau"][:, terms["draw"], None] ** -0.5
    exact = np.add.reduceat(stats.norm(np.log(10), sd).logpdf(np.log([8, 12, 20, 5])), [0, 2, 3], axis=-1)
    assert terms.values == pytest.approx(exact, abs=1e-4)


def test_an_outlook_changes_a_forecast_and_never_a_backtest(tmp_path):
    def step(theta, x, rng, now):
        return now.covariates["warmth"] * np.exp(0.5 * rng.standard_normal(x.shape))

    days = pd.date_range(START, periods=12)
    pd.DataFrame({"date": days[10:], "warmth": [100.0, 1000.0]}).to_csv(tmp_path / "outlook.csv", index=False)
    model, past = (
        habsmc.Model(LINEAR, linear_initial, step),
        pd.DataFrame({"date": days[:10], "warmth": 10.0}),
    )
    plain, told = (
        study_of(linear_rows(LOPSIDED, 10), LOPSIDED, model, covariates=past, settings=settings)
        for settings in ({}, {"covariates.outlook": str(tmp_path / "outlook.csv")})
    )
    for study, medians in ((plain, [10, 10]), (told, [100, 1000])):
        table = habsmc.forecast(study, 2).table.query("site == 'S1' and horizon > 0")
        assert table["q50"].tolist() == pytest.approx(medians, rel=0.07)
    assert habsmc.backtest(told, days[7], 2).table.equals(habsmc.backtest(plain, days[7], 2).table)

    longer = study_of(linear_rows(LOPSIDED, 8), LOPSIDED, model, covariates=past)
    with pytest.warns(habsmc.HabsmcWarning, match="covariates.outlook"):
        habsmc.forecast(longer, 2)
