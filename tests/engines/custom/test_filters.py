"""The filters on a user's model, against exact answers."""

from dataclasses import replace

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import habsmc
from habsmc.engines.custom.observation import Weigher
from habsmc.engines.custom.setting import Setting
from habsmc.model.observation import ObservationModel, log_density
from habsmc.study.problem import make_problem
from tests.builders import build_study
from tests.custom_cases import (
    LOPSIDED,
    assert_unbiased,
    base_initial,
    base_step,
    kalman,
    linear_model,
    linear_rows,
    linear_step,
    study_of,
)
from tests.exact import exact

pytestmark = pytest.mark.slow

BASE = {"alpha": 0.8, "beta": 0.7, "tau": 2.0, "delta": 0.05, "onset_rate": 0.3}
SECOND_DAY = np.datetime64("2024-01-02")


def estimates(study, method=None, particles=1000, repeats=100):
    return habsmc.run_filter(study, method, particles=particles, repeats=repeats, threads=1).log_likelihood


def test_the_bootstrap_likelihood_is_the_kalman_filters():
    study = study_of(linear_rows(LOPSIDED, 15), LOPSIDED, linear_model())
    found = habsmc.run_filter(study, particles=1000, repeats=100, threads=1)
    assert (found.method, found.approximate) == ("bootstrap", False)
    assert_unbiased(found.log_likelihood, kalman(study).terms.sum())


def test_the_block_likelihood_is_exact_for_unconnected_sites():
    study = study_of(linear_rows(np.eye(8), 6), np.eye(8), linear_model())
    assert habsmc.run_filter(study, particles=100).method == "block"
    assert_unbiased(estimates(study, particles=400), kalman(study).terms.sum())


def test_with_many_linked_sites_the_block_filter_is_near_and_the_bootstrap_collapses():
    ring = 0.7 * np.eye(40) + 0.3 * np.roll(np.eye(40), 1, axis=1)
    study = study_of(linear_rows(ring, 15), ring, linear_model())
    terms = kalman(study).terms
    assert abs(np.mean(estimates(study, "block", 500, 5)) - terms.sum()) < 0.01 * len(terms)
    with pytest.warns(habsmc.HabsmcWarning, match="collapsed on 2024-01"):
        assert np.mean(estimates(study, "bootstrap", 500, 5)) < terms.sum() - 0.05 * len(terms)


def test_the_base_model_from_its_parts_has_the_exact_likelihood():
    matrix, volume = np.array([[0.6, 0.3], [0.05, 0.8]]), [1.0, 2.5]
    rows = [(0, 0, 0.1, -1), (1, 0, 1.2, 0), (1, 1, 0.3, 1)]
    rare = BASE | {"onset_rate": 0.05}  # so that the histories can be counted
    built_in = build_study(matrix, rows, volume=volume, weights=[3, 1], **rare)
    own = study_of([(0, 0, 1.0)], matrix, habsmc.Model(rare, base_initial, base_step))
    study = replace(built_in, model=own.model)
    assert_unbiased(estimates(study, particles=2000), exact(make_problem(built_in)).log_likelihood)


@pytest.mark.filterwarnings("ignore:The study's .model. section")
def test_the_base_model_has_the_reference_likelihood_on_tiny(reference_data):
    model = habsmc.Model(BASE, base_initial, base_step)
    study = habsmc.load_study(reference_data / "studies/tiny/study-fixed.toml", model=model)
    assert_unbiased(estimates(study, particles=20_000, repeats=40), -14.983)


def warmed_step(theta, state, rng, now):
    x, steps_left = state
    seeded, steps_left = habsmc.draw_onsets(steps_left, rng, now, theta["onset_rate"], 1.0, 2.0)
    warmth = now.covariates["temperature"] / 10 + (now.date > SECOND_DAY) * now.step_days
    mixed = 0.5 * (x * now.volumes) @ now.transport / now.volumes
    return habsmc.mass_equation(x, now, warmth * (steps_left > 0), theta["beta"]) + mixed + seeded, steps_left


def test_compiled_functions_give_the_results_of_plain_ones():
    covariates = pd.DataFrame({"date": ["2024-01-01", "2024-01-03"], "temperature": [4.0, 9.0]})
    sites = pd.DataFrame({"site": ["S1", "S2", "S3"], "volume": [1.0, 2.0, 0.5]})
    options = {"covariates": covariates, "sites": sites, "settings": {"sites.volume_unit": "L"}}
    found = []
    for compile in (lambda function: function, numba.njit):
        model = habsmc.Model(BASE, compile(base_initial), compile(warmed_step))
        study = study_of([(1, 0, 0.3), (3, 1, 0.4), (4, 2, "<0.2")], LOPSIDED, model, **options)
        found.append(estimates(study, particles=500, repeats=3))
    assert found[1] == pytest.approx(found[0], rel=1e-9)


@pytest.mark.parametrize("outliers", [0.0, 0.05])
def test_results_have_the_density_of_the_one_observation_model(outliers):
    values = {"tau": 3.0, "delta": 0.5, "outliers": outliers, "outlier_sd": 2.5}
    study = study_of([(0, 0, 4.0), (0, 1, "<2"), (0, 2, ">50")], LOPSIDED, linear_model(**values))
    study.samples["error"] = [0.3, 0.0, 0.2]
    problem, x = make_problem(study), np.tile(np.append(0, np.geomspace(1e-3, 1e30, 40))[:, None], 3)
    model = ObservationModel(**values)
    expected = [
        [log_density(model, problem.observed, sample, np.log(0.5 + level)) for level in x[:, 0]]
        for sample in range(3)
    ]
    found = Weigher(Setting(problem), values).log_densities(x, 0)
    assert found == pytest.approx(np.array(expected), rel=1e-8, abs=1e-9)


def test_an_own_observation_model_equal_to_the_built_in_one_gives_its_likelihood():
    rows = [*linear_rows(LOPSIDED, 5), (2, 1, "<8"), (3, 0, ">5")]
    own = linear_model(observation=lambda theta, x: stats.lognorm(theta["tau"] ** -0.5, scale=x))
    found = [estimates(study_of(rows, LOPSIDED, model), repeats=2) for model in (own, linear_model())]
    assert found[0] == pytest.approx(found[1], rel=1e-8)


def test_an_own_observation_model_may_count_whole_cells():
    model = habsmc.Model(
        {},
        lambda theta, rng, shape: np.full(shape, 3.0),
        lambda theta, x, rng, now: x,
        lambda theta, x: stats.poisson(x),
    )
    study, counts = study_of([(0, 0, 2), (1, 0, "<2"), (2, 0, ">4")], np.eye(1), model, 5), stats.poisson(3)
    assert estimates(study, repeats=1) == pytest.approx(
        [counts.logpmf(2) + counts.logcdf(1) + counts.logsf(3)]
    )
    assert habsmc.forecast(study, 1).table["p_sample_exceed"].tolist() == pytest.approx(
        [counts.sf(4)] * 2, abs=1e-3
    )


def test_runaway_growth_is_capped():
    model = linear_model(step=lambda theta, x, rng, now: linear_step(theta, x, rng, now) * 1e300 * 1e300)
    with pytest.warns(habsmc.HabsmcWarning, match="collapsed"):
        assert np.isfinite(estimates(study_of(linear_rows(LOPSIDED, 4), LOPSIDED, model), repeats=1)).all()
