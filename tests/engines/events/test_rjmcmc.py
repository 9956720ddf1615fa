import json

import numpy as np
import pytest

from habsmc.engines.events.samplers.rjmcmc import ReversibleJump, pilot_draws
from habsmc.io.readers.study_file import load_study
from habsmc.mcmc.chains import run_chains
from habsmc.mcmc.diagnostics import r_hat_and_ess
from habsmc.model.events import ONSET, SITE
from habsmc.model.priors import free_parameters
from habsmc.runtime.executors import SERIAL
from habsmc.study.distributions import Prior
from habsmc.study.problem import make_problem
from tests.builders import build_study
from tests.exact import exact

pytestmark = pytest.mark.slow

MATRIX = [[0.5, 0.4], [0.1, 0.7]]


def assert_mean(values, expected):
    error = values.std() / np.sqrt(r_hat_and_ess(values)[1])
    assert abs(values.mean() - expected) < 4 * error


@pytest.mark.parametrize(
    ("rows", "model"),
    [
        ([(0, 0, 0.3, -1), (1, 0, 1.1), (2, 1, 0.4), (2, 0, 2.0, 1)], {"size": 1.0, "tau": 3.0}),
        ([(0, 0, 0.8), (1, 0, 2.5), (1, 1, 0.2), (1, 1, 0.3)], {"beta": 0.7, "tau": 3.0, "duration": 1}),
        (
            [(1, 0, 1.1), (2, 1, 0.4)],
            {"size": 1.0, "alpha": 0.5, "beta": 0.7, "onset_rate": Prior("gamma", 6, 20)},
        ),
    ],
    ids=["alpha and beta", "gamma sizes", "tau and onset rate"],
)
def test_posterior_is_the_exact_one(rows, model):
    study = build_study(
        MATRIX, rows, volume=[1, 2], weights=[2, 1], **{"delta": 0.1, "onset_rate": 0.3} | model
    )
    problem = make_problem(study)
    reference, run = exact(problem, nodes=10), run_chains(ReversibleJump(problem), 1, SERIAL, draws=1000)
    for name in free_parameters(problem.model):
        assert_mean(run.draws[name], reference.mean[name])
    for (step, site), expected in np.ndenumerate(reference.onsets):
        if expected > 0.02:
            here = (run.latent[..., ONSET] == step) & (run.latent[..., SITE] == site)
            assert_mean(here.sum(axis=-1), expected)


def test_pilot_holds_the_parameters_that_it_is_given():
    problem, theta = make_problem(build_study(MATRIX, [(2, 0, 5.0)])), np.array([1.0, 0.5, 2.0, 1e-10, 0.05])
    thetas, events = pilot_draws(problem, np.random.default_rng(0), theta, effort=0.25)
    assert (thetas == theta).all()
    assert (events[:, 0, SITE] >= 0).all()


def test_reference_posterior(reference_data):
    folder = reference_data / "studies" / "tiny"
    run = run_chains(ReversibleJump(make_problem(load_study(folder))), 2, SERIAL, draws=2500)
    for name, expected in json.loads((folder / "expected.json").read_text())["posterior"].items():
        assert abs(run.draws[name].mean() - expected["mean"]) < 0.1 * expected["sd"]
