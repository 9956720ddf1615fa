"""Covariates that end early, or have gaps."""

from dataclasses import replace

import numpy as np
import pytest

import habsmc
from habsmc.study.covariates import covariate_grid, ended_covariates
from tests.field_cases import CALM, setting_of, up_to, weekly_study

WEEKS = np.arange(200)
SEASON = 14 + 6 * np.sin(2 * np.pi * 7 * WEEKS / 365.25)


def series(values, weeks, stop=None):
    """[step, site]"""
    study = weekly_study(np.reshape(values, (len(values), -1)).shape[1], covariates=values)
    return covariate_grid(up_to(study, weeks), {"warmth": 0.0}, stop)[:, :, 0]


def test_a_value_holds_for_four_weeks_and_then_fades_to_the_season():
    values = SEASON[:118].copy()
    values[-1] += 3  # it ends in a heat wave
    found = series(values, 170)[:, 0]
    assert found[:122].tolist() == [*values, *[values[-1]] * 4]
    assert (np.diff(found[121:135]) < 0).all()
    assert found[136:] == pytest.approx(SEASON[136:170], abs=0.35)


def test_a_time_of_year_without_values_gets_their_mean():
    assert series([10.0, 12.0, 14.0, 20.0], 30)[-1, 0] == pytest.approx(14, abs=0.01)


def test_values_that_are_always_far_apart_hold_between_them():
    values = np.where(WEEKS % 8 == 0, SEASON, np.nan)
    assert series(values, 200)[8:, 0].tolist() == np.repeat(SEASON[8::8], 8).tolist()


@pytest.mark.slow
def test_no_step_depends_on_a_later_row_or_on_how_far_the_grid_goes():
    rng = np.random.default_rng(0)
    values = SEASON[:, None] + rng.normal(size=(200, 3))
    values[np.repeat(rng.random((20, 3)) < 0.5, 10, axis=0)] = np.nan
    whole = series(values, 200)
    for weeks in range(1, 200, 9):
        np.testing.assert_array_equal(series(values, weeks), whole[:weeks])
        np.testing.assert_array_equal(series(values, weeks, weeks + 30)[:weeks], whole[:weeks])


def test_the_steps_of_a_forecast_go_on_fading():
    study = weekly_study(1, [(0, 0, 100.0)], covariates=SEASON[:60], covariate_effect=0.5, **CALM)
    (setting, values), (later, _) = (setting_of(up_to(study, weeks)) for weeks in (64, 80))
    ahead = setting.forcing(values, 64, 80).shift
    assert np.ptp(ahead) > 1
    np.testing.assert_array_equal(ahead, replace(later, model=setting.model).forcing(values, 64, 80).shift)


def test_the_warning_gives_the_last_date_and_the_sites():
    values = np.column_stack([SEASON[:20], np.where(WEEKS[:20] < 10, 1.0, np.nan)])
    study = weekly_study(2, covariates=values)
    assert ended_covariates(up_to(study, 12), ["warmth"]) == ended_covariates(up_to(study, 30), []) == []
    [some], [every] = (ended_covariates(up_to(study, weeks), ["warmth"]) for weeks in (13, 30))
    dates = study.covariates["date"].unique()
    assert f"at 1 of the sites after {dates[9]:%Y-%m-%d}" in some
    assert f"no value after {dates[19]:%Y-%m-%d}, so it fades to its seasonal norm" in every


def test_an_outlook_moves_the_default_models_forecast():
    study = weekly_study(1, covariates=np.tile([9.0, 11.0], 5), **CALM | {"covariate_effect": 0.5})
    ahead = up_to(study, 10).calendar.date_of(np.array([10, 11]))
    outlook = study.covariates[:2].assign(date=ahead, warmth=15.0)
    medians = [
        habsmc.forecast(each, 2, until=ahead[0] - np.timedelta64(1, "D")).table["q50"].iloc[-1]
        for each in (study, replace(study, outlook=outlook))
    ]
    assert np.log(medians[1] / medians[0]) == pytest.approx(0.5 * (15 - 11), abs=0.05)
