"""A fault in a user's function gets an error that names the function and the step."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import habsmc
from tests.custom_cases import LOPSIDED, linear_model, study_of

pytestmark = pytest.mark.slow

ROWS = [(0, 0, 5.0), (4, 1, 7.0)]
JOBS = {
    "filter": habsmc.run_filter,
    "forecast": habsmc.forecast,
    "fit": habsmc.fit,
    "simulate": habsmc.simulate,
}
FAULTS = {
    r"shape \(\d+, 2\), not \(\d+, 3\)": lambda x: x[:, :2],
    "a negative concentration, -1, at site S2": lambda x: np.where([0, 1, 0], -1.0, x),
    "NaN at site S3": lambda x: np.where([0, 0, 1], np.nan, x),
    "returned NoneType": lambda x: None,
    "an array of complex128": lambda x: x + 0j,
    "2 array.s. for 1": lambda x: (x, x),
    "raised ZeroDivisionError": lambda x: 1 / 0,
}


@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("words", FAULTS)
def test_a_fault_in_a_step(words, job):
    def grow(theta, x, rng, now):
        return FAULTS[words](x) if now.date == np.datetime64("2024-01-03") else x

    with pytest.raises(
        habsmc.InputError, match=rf"`step` function \(grow\), at step 3 \(2024-01-03\).*{words}"
    ):
        JOBS[job](study_of(ROWS, LOPSIDED, linear_model(step=grow)))


@pytest.mark.parametrize(
    ("initial", "words"),
    [
        (lambda theta, rng, shape: np.ones(shape[::-1]), "concentrations of shape"),
        (lambda theta, rng, shape: -np.ones(shape), "a negative concentration"),
        (lambda theta, rng, shape: (np.ones(shape), np.ones(shape[0])), "hidden state of shape"),
        (lambda theta, rng, shape: (np.ones(shape), np.full(shape, np.nan)), "NaN in its hidden state"),
        (lambda theta, rng, shape: np.full(shape, theta["level"]), "KeyError: 'level'"),
    ],
)
def test_a_fault_before_the_first_step(initial, words):
    with pytest.raises(habsmc.InputError, match=f"`initial` function, before step 1.*{words}"):
        habsmc.run_filter(study_of(ROWS, LOPSIDED, linear_model(initial)))


@pytest.mark.parametrize(
    ("observation", "words"),
    [(lambda theta, x: x, "scipy.stats distribution"), (lambda theta, x: stats.lognorm(-1, scale=x), "NaN")],
)
def test_a_fault_in_the_observation_model(observation, words):
    with pytest.raises(habsmc.InputError, match=f"`observation` function, at step 1.*{words}"):
        habsmc.run_filter(study_of(ROWS, LOPSIDED, linear_model(observation=observation)))


def test_a_covariate_that_has_no_value_yet_is_named():
    model = linear_model(step=lambda theta, x, rng, now: x * now.covariates["light"])
    covariates = pd.DataFrame({"date": ["2024-01-02"], "light": [1.0]})
    with pytest.raises(habsmc.InputError, match="at step 1.*no value of light"):
        habsmc.run_filter(study_of(ROWS, LOPSIDED, model, covariates=covariates))


def test_random_numbers_from_elsewhere_get_a_warning():
    own = np.random.default_rng(0)
    model = linear_model(step=lambda theta, x, rng, now: x * own.lognormal(0, 0.3, x.shape))
    with pytest.warns(habsmc.HabsmcWarning, match="`step` function gave two results from one seed"):
        habsmc.Tracker().update(study_of(ROWS, LOPSIDED, model))
