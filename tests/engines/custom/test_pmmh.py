"""PMMH on a user's model, against exact posteriors."""

import json

import numpy as np
import pytest
from scipy import stats

import habsmc
from tests.custom_cases import LOPSIDED, base_initial, base_step, kalman, linear_model, linear_rows, study_of

pytestmark = pytest.mark.slow


def assert_posterior(fit, name, mean, sd):
    found = fit.summary.loc[name]
    assert found["ess"] > 150
    assert abs(found["mean"] - mean) < 4 * sd / np.sqrt(found["ess"])
    assert found["sd"] == pytest.approx(sd, rel=0.2)


def test_the_posterior_is_that_of_the_kalman_likelihood():
    priors = {"kept": {"dist": "beta", "a": 8, "b": 2}, "tau": {"dist": "gamma", "shape": 4, "rate": 1}}
    study = study_of(linear_rows(LOPSIDED, 8), LOPSIDED, linear_model(**priors))
    kept, tau = np.meshgrid(np.linspace(0.5, 0.995, 24), np.linspace(0.4, 14, 18))
    log_likelihood = np.vectorize(lambda a, b: kalman(study, kept=a, tau=b).terms.sum())(kept, tau)
    weight = np.exp(log_likelihood) * stats.beta(8, 2).pdf(kept) * stats.gamma(4).pdf(tau)
    fit = habsmc.fit(study, draws=400, threads=1)
    assert not fit.as_dict()["approximate"]
    for name, grid in (("kept", kept), ("tau", tau)):
        mean = np.average(grid, weights=weight)
        assert_posterior(fit, name, mean, np.sqrt(np.average((grid - mean) ** 2, weights=weight)))


@pytest.mark.filterwarnings("ignore::habsmc.HabsmcWarning")
def test_the_base_model_has_the_reference_posterior_on_tiny(reference_data):
    priors = {
        "alpha": {"dist": "gamma", "shape": 2, "rate": 1},
        "beta": {"dist": "beta", "a": 1, "b": 1},
        "tau": {"dist": "gamma", "shape": 1, "rate": 1},
    }
    model = habsmc.Model(priors | {"delta": 0.05, "onset_rate": 0.3}, base_initial, base_step)
    folder = reference_data / "studies/tiny"
    fit = habsmc.fit(habsmc.load_study(folder, model=model), draws=400, threads=1)
    for name, expected in json.loads((folder / "expected.json").read_text())["posterior"].items():
        assert_posterior(fit, name, **expected)


@pytest.mark.filterwarnings("ignore:The fit has NOT")
def test_threads_do_not_change_a_fit():
    model = linear_model(kept={"dist": "beta", "a": 8, "b": 2})
    study = study_of(linear_rows(LOPSIDED, 4), LOPSIDED, model)
    fits = [habsmc.fit(study, chains=2, draws=10, filter="block", threads=threads) for threads in (1, 3)]
    np.testing.assert_equal(fits[0].draws, fits[1].draws)
    assert fits[0].as_dict()["approximate"]


@pytest.mark.parametrize("options", [{"method": "rjmcmc"}, {"filter": "guided"}, {"engine": "particles"}])
def test_other_samplers_are_refused(options):
    with pytest.raises(habsmc.InputError, match="fitted by PMMH"):
        habsmc.fit(study_of([(0, 0, 3.0)], LOPSIDED, linear_model()), **options)
