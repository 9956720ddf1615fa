import numpy as np
import pytest
from scipy import stats

from habsmc.engines.convergence import verdict
from habsmc.engines.events.samplers.classic import Classic
from habsmc.engines.fitting import fit_problem
from habsmc.mcmc.chains import run_chains
from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.model.priors import free_parameters
from habsmc.runtime.errors import InputError
from habsmc.runtime.executors import SERIAL
from habsmc.simulation.classic_experiment import simulate_classic
from habsmc.study.distributions import Prior
from habsmc.study.problem import make_problem
from tests.builders import START, build_study
from tests.exact import exact, plain_forward, plain_log_likelihood

pytestmark = pytest.mark.slow

MATRIX = [[0.6, 0.3], [0.1, 0.8]]
ROWS = [(0, 1, 0.3, -1), (1, 0, 0.9), (2, 0, 1.6), (2, 1, 0.3), (3, 0, 1.5, 1), (3, 1, 0.8)]


def sample(problem, event_count, draws):
    return run_chains(Classic(problem, event_count), 1, SERIAL, chains=1, draws=draws)


def assert_mean(values, expected, precision):
    """Within four standard errors, by batch means, which are at most `precision`."""
    batches = np.reshape(values, (40, -1)).mean(axis=1)
    error = batches.std(ddof=1) / np.sqrt(40)
    assert abs(batches.mean() - expected) <= 4 * error <= 4 * precision


def test_without_samples_it_returns_the_prior():
    """The durations fail this without their Hastings term, and the sites without their weights."""
    priors = {"duration": Prior("negative_binomial", 3, 0.5), "size": Prior("gamma", 3, 10)}
    problem = make_problem(build_study(MATRIX, weights=[3, 1], **priors), START + np.timedelta64(5, "D"))
    run = sample(problem, 2, 80_000)
    for name, mean in {"alpha": 2, "beta": 0.5, "tau": 1}.items():
        assert_mean(run.draws[name], mean, 0.03)
    for column, mean in {SITE: 0.25, ONSET: 2.5, DURATION: 3, SIZE: 0.3}.items():
        assert_mean(run.latent[..., column], mean, 0.02 * mean)
    for duration in range(9):  # beyond the six steps too
        assert_mean(run.latent[..., DURATION] == duration, stats.nbinom.pmf(duration, 3, 0.5), 0.004)


@pytest.mark.parametrize(
    ("event_count", "priors"),
    [(1, {"tau": 2, "size": Prior("gamma", 6, 10)}), (2, {"alpha": 0.9, "beta": 0.7, "size": 0.6})],
)
def test_it_finds_the_exact_posterior(event_count, priors):
    study = build_study(MATRIX, ROWS, volume=[1, 2], weights=[1, 2], delta=0.2, **priors)
    study.samples.loc[2, "error"] = 0.4
    problem = make_problem(study)
    answer, run = exact(problem, event_count, nodes=24), sample(problem, event_count, 240_000)
    for name in free_parameters(problem.model):
        assert_mean(run.draws[name], answer.mean[name], 0.02 * answer.sd[name])
    site, onset, duration, size = np.moveaxis(run.latent[0], -1, 0)
    for step, where in [(0, 0), (1, 0), (1, 1), (2, 0), (3, 0)]:
        starts = (site == where) & (onset == step)
        assert_mean((starts * size).sum(axis=1), answer.seeded[step, where], 0.01)
        grows = (site == where) & (onset <= step) & (step <= onset + duration)
        assert_mean(grows.any(axis=1), answer.growing[step, where], 0.01)


def test_a_fit_records_its_statistics_and_admits_that_it_has_not_converged():
    truth = simulate_classic(seed=1, hide_sources=True)
    problem = make_problem(truth.study)
    options = {"event_count": len(truth.events), "full_grid": truth.full_grid, "draws": 1000}
    fit = fit_problem(problem, "mh", seed=0, executor=SERIAL, **options)

    for draw in (0, 999):
        alpha, beta, tau = (fit.draws[name][2, draw] for name in ("alpha", "beta", "tau"))
        mass = plain_forward(problem.flow, alpha, beta, fit.events[2, draw], problem.steps)
        observed = plain_log_likelihood(problem.observed, mass, tau, 1e-10)
        full = stats.norm.logpdf(np.log(truth.full_grid), np.log(1e-10 + mass), tau**-0.5).sum()
        assert fit.stats["log_likelihood"][2, draw] == pytest.approx(observed)
        assert fit.stats["full_grid_log_likelihood"][2, draw] == pytest.approx(full)
    deviance = -2 * fit.stats["log_likelihood"]
    assert fit.details["dic"] == pytest.approx(deviance.mean() + deviance.var() / 2)
    assert fit.details["acceptance"]["tau"] == pytest.approx(
        np.mean(np.diff(fit.draws["tau"]) != 0), abs=1e-3
    )
    moved = np.mean(np.diff(fit.events[..., SIZE], axis=1) != 0)
    assert fit.details["acceptance"]["size"] == pytest.approx(moved, abs=1e-3)
    assert not verdict(fit).converged


def test_what_it_cannot_do_is_refused():
    problem = make_problem(build_study(MATRIX, ROWS))
    with pytest.raises(InputError, match="number of events"):
        Classic(problem, None)
    with pytest.raises(InputError, match="4 steps by 2 sites"):
        Classic(problem, 1, np.ones((3, 2)))
    with pytest.raises(InputError, match="model.delta"):
        Classic(make_problem(build_study(MATRIX, ROWS, delta=Prior("gamma", 1, 1))), 1)
