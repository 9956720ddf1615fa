import numpy as np
import pytest

from habsmc.engines.estimate import Estimate
from habsmc.engines.events.filters.bootstrap import BootstrapFilter
from habsmc.engines.events.samplers.guiding import filter_from_pilot
from habsmc.engines.events.samplers.pmmh import TARGET_NOISE, ParticleMarginal, Tuning, tune_particles
from habsmc.mcmc.chains import run_chains
from habsmc.mcmc.diagnostics import r_hat_and_ess
from habsmc.runtime.executors import SERIAL
from habsmc.study.distributions import Prior
from habsmc.study.problem import make_problem
from tests.builders import build_study
from tests.exact import exact
from tests.pilots import sifted_pilot

FIXED = {"alpha": 0.8, "beta": 0.7, "tau": 3.0, "delta": 0.05, "onset_rate": 0.6, "size": 1.0}


def assert_mean(values, expected):
    ess = r_hat_and_ess(values)[1]
    assert ess > 300
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(ess)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("guided", "priors"),
    [
        (True, {"alpha": Prior("gamma", 2, 1), "beta": Prior("beta", 2, 2)}),
        (True, {"delta": Prior("lognormal", -2, 1), "onset_rate": Prior("gamma", 3, 6)}),
        (True, {}),
        (False, {"tau": Prior("gamma", 2, 1)}),
    ],
)
def test_posterior_is_exact_even_with_a_misleading_pilot(guided, priors):
    rows = [(0, 0, 0.3), (1, 0, 1.2), (2, 0, 2.5), (2, 0, 3.0)]
    problem = make_problem(build_study([[0.9]], rows, **FIXED | priors))
    pilot, reference = sifted_pilot(problem), exact(problem, nodes=12)
    estimator = filter_from_pilot(problem, pilot, SERIAL) if guided else BootstrapFilter(problem)
    sampler = ParticleMarginal(problem, estimator, Tuning(32, 1.0), 0.8 * pilot.theta)
    run = run_chains(sampler, 0, SERIAL, chains=2, draws=3000)
    for name in priors:
        assert_mean(run.draws[name], reference.mean[name])
    assert_mean(run.stats["event_count"], reference.onsets.sum())


def noisy(theta, particles, rng):
    return Estimate(rng.normal(0, np.sqrt(2000 / particles)), np.zeros(1), np.zeros((0, 4)))


def test_tuning_finds_the_count_at_which_the_noise_is_on_target():
    tuning = tune_particles(noisy, 100_000, np.zeros((50, 5)), 0, SERIAL)
    assert 0.5 < tuning.particles * TARGET_NOISE**2 / 2000 < 2
    assert tuning.noise <= TARGET_NOISE


def test_tuning_stops_at_the_limit_and_reports_the_noise_there():
    assert tune_particles(noisy, 200, np.zeros((50, 5)), 0, SERIAL) == (200, pytest.approx(3.16, rel=0.3))
