from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats

from habsmc.engines.field.tracker import FieldTracker
from habsmc.engines.fitting import fit_problem
from habsmc.forecasting.tracking import catch_up
from habsmc.io.saved.state_file import load_state, save_state
from habsmc.runtime.errors import InputError
from habsmc.runtime.executors import SERIAL, Threads
from habsmc.study.distributions import Prior
from tests.field_cases import CALM, DRIFTING, normal_covariance, simulated_rows, up_to, weekly_study

BLOOMS = {
    "alpha": 1.0,
    "beta": 0.5,
    "onset_rate": 0.4,
    "size": 500.0,
    "size_spread": 1.0,
    "process_noise": 0.3,
}
EVERYTHING = (
    CALM | DRIFTING | BLOOMS | {"onset_response": 0.3, "shutdown": 0.1, "outliers": 0.03, "outlier_sd": 2.5}
)


def forecast(problem, fit=None, saved=None, executor=SERIAL, horizon=2):
    engine = FieldTracker(fit, 1, executor)
    state, _ = catch_up(engine, problem, fit, 1, saved)
    return engine.predict(problem, state.checkpoints[-1], horizon), state


def quick_fit(problem):
    return fit_problem(problem, seed=1, executor=SERIAL, chains=2, draws=100)


def test_without_blooms_the_forecast_is_the_normal_conditional():
    """Site 3 is never sampled, and the last samples are two weeks old."""
    rows = [row for row in simulated_rows(4, 30, 1, **CALM, **DRIFTING) if row[1] < 3]
    problem = up_to(weekly_study(4, rows, **CALM, **DRIFTING), 32)
    ensemble, observed = forecast(problem)[0], problem.observed
    week, site = np.indices((3, 4)).reshape(2, -1)
    joint = normal_covariance(np.r_[31 + week, observed.step], np.r_[site, observed.site], DRIFTING)
    gain = np.linalg.solve(joint[12:, 12:] + 0.25 * np.eye(len(rows)), joint[12:, :12]).T
    mean, covariance = gain @ (observed.log_value - np.log(100)), joint[:12, :12] - gain @ joint[12:, :12]
    drawn = np.log(ensemble.concentration / 100).reshape(-1, 12)
    error = covariance.max() ** 0.5 / len(drawn) ** 0.5
    assert np.abs(drawn.mean(axis=0) - mean).max() < 4 * error
    assert np.abs(np.cov(drawn.T) - covariance).max() < 8 * error * covariance.max() ** 0.5
    expected = stats.norm.sf(np.log(3), mean, np.sqrt(covariance.diagonal() + 0.25))[4:8]
    assert ensemble.p_result_exceeds(1, 300) == pytest.approx(expected, abs=0.04)
    assert ensemble.past.shape == (5, 12, 4)
    last_samples = np.log([row[2] for row in rows[-3:]])
    assert np.log(ensemble.past[2, -2, :3]) == pytest.approx(last_samples, abs=0.8)


@pytest.mark.slow
def test_forecasts_of_simulated_counts_are_calibrated():
    terms = EVERYTHING | {"count_unit": 20.0, "crowding": 2.0, "capacity": 1000.0, "crowding_pivot": 100.0}
    rows, rng = simulated_rows(12, 80, 1, limit=19.9, **terms), np.random.default_rng(1)
    study, state, ranks = weekly_study(12, rows, **terms), None, []
    for weeks in range(10, 80, 2):
        ensemble, state = forecast(up_to(study, weeks), saved=state, horizon=1)
        _, _, value, censor = np.array(rows[12 * weeks : 12 * weeks + 12]).T
        below = partial(ensemble.observation.cdf, ensemble.result_means(1))
        low = np.where(censor, 0, below(value).mean(axis=0))
        ranks.append(rng.uniform(low, below(np.where(censor, 20, value + 20)).mean(axis=0)))
    # Sites move together, so 420 results are worth about 200 independent ones.
    assert np.mean(np.abs(np.array(ranks) - 0.5) < 0.4) == pytest.approx(0.8, abs=0.08)
    assert np.mean(ranks) == pytest.approx(0.5, abs=0.06)
    drawn = ensemble.draw_log_results(1, rng) >= np.log(200)
    assert drawn.mean(axis=0) == pytest.approx(ensemble.p_result_exceeds(1, 200), abs=0.05)


@pytest.mark.slow
def test_saving_and_resuming_on_other_threads_changes_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("habsmc.engines.field.tracker.FEWEST_CELLS_FOR_THREADS", 0)
    rows = [row for row in simulated_rows(4, 30, 1, **EVERYTHING) if row[0] > 5 * row[1] and row[0] % 4]
    effects = {"covariate_effect": 0.5, "shutdown_effect": 1.0}
    study = weekly_study(4, rows, covariates=np.sin(np.arange(32)), **EVERYTHING | effects)
    save_state(forecast(up_to(study, 9))[1], tmp_path / "state.nc")
    resumed = forecast(up_to(study, 32), saved=load_state(tmp_path / "state.nc"), executor=Threads(2))[0]
    unbroken = forecast(up_to(study, 32))[0]
    for name in ("concentration", "past", "source_site", "source_step"):
        assert np.array_equal(getattr(resumed, name), getattr(unbroken, name))


def test_a_bloom_is_traced_to_its_onset_and_carried_downstream():
    terms = CALM | BLOOMS | {"tau": 25.0, "beta": 1.0, "onset_rate": 0.05, "size": 5000.0}
    rows = [(week, site, 100.0) for week in range(6) for site in range(3)]
    rows += [(6, 0, 100.0), (6, 1, 5000.0), (6, 2, 100.0), (7, 1, 7000.0)]
    ensemble = forecast(up_to(weekly_study(3, rows, **terms), 8))[0]
    assert np.mean((ensemble.source_site[:, 2] == 1) & (ensemble.source_step[:, 2] == 6)) > 0.9
    upstream, _, downstream = ensemble.p_result_exceeds(0, 1000)
    assert upstream < 0.05 and downstream > 0.9


def test_a_high_result_that_is_taken_for_an_outlier_gets_a_warning_while_it_is_recent():
    terms = CALM | {"patchiness": 0.5, "patchiness_days": 7.0, "outliers": 0.05, "outlier_sd": 3.0}
    rows = [(week, site, 100.0) for week in range(5) for site in range(2)] + [(5, 0, 250.0), (5, 1, 1e5)]
    study = weekly_study(2, rows, threshold=200.0, **terms)
    (warning,) = forecast(up_to(study, 6))[0].diagnostics["warnings"]
    assert "at S2 on 2024-02-05." in warning
    assert not forecast(up_to(study, 8))[0].diagnostics["warnings"]


def test_a_forecast_holds_a_covariate_at_its_last_value():
    study = weekly_study(1, [(0, 0, 100.0)], covariates=[0.0, 1.0, 2.0, 9.0], covariate_effect=0.5, **CALM)
    assert forecast(up_to(study, 3))[0].concentration[0, :, 0] == pytest.approx([100 * np.e] * 3)


def test_a_forecast_says_that_a_covariate_has_ended_and_uses_its_norm():
    study = weekly_study(1, [(0, 0, 100.0)], covariates=[0.0, 1.0, 2.0, 9.0], covariate_effect=0.5, **CALM)
    ensemble = forecast(up_to(study, 30))[0]
    # No value is from this time of year, so the norm is the mean of them all: 3.
    assert ensemble.concentration[0, :, 0] == pytest.approx([100 * np.exp(0.5 * 3)] * 3, rel=0.01)
    assert "seasonal norm" in ensemble.diagnostics["warnings"][0]


@pytest.mark.slow
def test_the_forecast_carries_the_parameters_uncertainty():
    study = weekly_study(1, [(0, 0, 100.0)], **CALM | {"background": Prior("lognormal", np.log(100), 2.0)})
    with pytest.raises(InputError, match="background"):
        forecast(up_to(study, 1))
    ensemble = forecast(up_to(study, 1), quick_fit(up_to(study, 1)))[0]
    assert np.log(ensemble.concentration[:, 1]).std() == pytest.approx((4 + 0.25) ** -0.5, rel=0.35)


@pytest.mark.slow
def test_a_short_season_without_positives_then_a_winter_a_new_site_and_a_bloom():
    rows = [(week, site, 20.0, -1) for week in range(8) for site in range(3)]
    problem = up_to(weekly_study(3, rows, preset="field"), 8)
    fit = quick_fit(problem)
    quiet = forecast(problem, fit)[0].p_result_exceeds(1, 200)
    assert np.all((quiet > 0.001) & (quiet < 0.05))

    rows += [(week, site, 2000.0) for week in range(45, 49) for site in range(1, 4)]
    study = weekly_study(4, rows, preset="field")
    after_winter = forecast(up_to(study, 45, fit.defaults), fit)[0].p_result_exceeds(1, 200)
    assert np.all((after_winter > quiet.max()) & (after_winter < 0.5))
    assert np.all(forecast(up_to(study, 49, fit.defaults), fit)[0].p_result_exceeds(1, 200)[1:] > 0.6)


def test_sites_without_positions_share_a_regional_factor():
    terms = CALM | {"regional": 1.0, "regional_days": 50.0}
    study = weekly_study(3, [(0, 0, 2000.0), (0, 1, 2000.0)], **terms)
    ensemble = forecast(up_to(replace(study, sites=replace(study.sites, xy=None)), 1))[0]
    assert np.log(ensemble.concentration[:, 0, 2] / 100).mean() == pytest.approx(np.log(20) / 1.75, abs=0.05)
