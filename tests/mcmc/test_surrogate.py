from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from habsmc.mcmc.correlated import move
from habsmc.mcmc.diagnostics import r_hat_and_ess
from habsmc.mcmc.normal_scores import from_score, to_score
from habsmc.mcmc.peak import Peak, climb
from habsmc.mcmc.trials import Trials
from habsmc.mcmc.warmup import Round, warm_up
from habsmc.runtime.blas import one_blas_thread
from habsmc.runtime.executors import SERIAL
from habsmc.study.distributions import Prior

pytestmark = pytest.mark.slow

DATA = 2.0 * np.random.default_rng(0).standard_normal(200)


def exact_terms(first, second):
    """The data fix only the sum of two variances, so the posterior is a curved ridge."""
    variance = (np.exp(first) + np.exp(second))[..., None]
    return -0.5 * (np.log(variance) + DATA**2 / variance)


@dataclass(frozen=True)
class Ridge:
    """An unbiased estimate whose noise grows with the first parameter."""

    noise: float

    def draw_seeds(self, rng):
        return rng.standard_normal(len(DATA))

    def terms(self, point, seeds):
        sd = self.noise * (1 + np.tanh(point[0])) / 2 / np.sqrt(len(DATA))
        return exact_terms(*point) + sd * seeds - sd**2 / 2


@one_blas_thread()  # as in a fit, since other rounding gives another surrogate
def warmed(noise, *more_rounds):
    trials = Trials(Ridge(noise), 0, SERIAL, lambda name, work: work())
    peak = climb(trials, "climb", 2)
    starts = peak.point + peak.spread * np.random.default_rng(0).standard_normal((16, 8, 2))
    return warm_up(trials, starts, [Round(8), Round(8), Round(12), *more_rounds], 0.2)


def run_chains(estimator, proposal, walkers, count):
    """[chain, draw, parameter]"""
    draws, rng = np.empty((4, count, 2)), np.random.default_rng(1)
    for chain, walker in zip(draws, walkers, strict=False):
        for draw in chain:
            walker = move(estimator, proposal, 0.2, walker, rng).walker
            draw[:] = walker.point
    return draws


@pytest.fixture(scope="module")
def grid():
    """[point, parameter] and the exact log posterior there."""
    points = np.stack(np.meshgrid(*2 * [np.linspace(-4, 3, 141)]), axis=-1).reshape(-1, 2)
    return points, exact_terms(*points.T).sum(axis=1) - 0.5 * (points**2).sum(axis=1)


def test_the_surrogate_follows_a_curved_ridge(grid):
    points, height = grid
    surrogate, weight = warmed(0.0).proposal.surrogate, np.exp(height - height.max())
    error = surrogate.log_density(points) - height
    assert np.cov(error, aweights=weight) < 0.3**2

    point, gaps = np.array([1.0, 0.3]), 1e-6 * np.eye(2)
    differences = (surrogate.log_density(point + gaps) - surrogate.log_density(point - gaps)) / 2e-6
    assert surrogate.gradient(point) == pytest.approx(differences, abs=1e-5)


def test_a_climb_goes_on_from_where_another_ended(grid):
    def climbed(start):
        rounds = []
        trials = Trials(Ridge(0.0), 0, SERIAL, lambda name, work: rounds.append(name) or work())
        return climb(trials, "climb", 2, start), len(rounds)

    points, height = grid
    on_the_ridge = points[np.where(points[:, 1] < -1, height, -np.inf).argmax()]
    peak, rounds = climbed(Peak(on_the_ridge, np.full(2, 0.1)))
    assert rounds == 2 < climbed(None)[1] and peak.point[0] > peak.point[1] + 0.5


def test_the_trend_of_the_noise_is_found():
    points = 0.5 * np.random.default_rng(0).standard_normal((128, 2))
    trend = Trials(Ridge(1.5), 0, SERIAL, lambda name, work: work()).noise_trend("trend", points)
    found, exact = np.maximum(trend[0] + points @ trend[1:], 0) ** 3, (1 + np.tanh(points[:, 0])) ** 2
    assert found.mean() == pytest.approx(1) and np.median(np.abs(found - exact / exact.mean())) < 0.1


@pytest.mark.parametrize(("wrong", "most_paths"), [(False, 1), (True, 1), (True, 3)])
def test_a_noisy_chain_is_exact_even_with_a_wrong_surrogate(grid, wrong, most_paths):
    proposal, walkers, _ = warmed(1.5)
    proposal = proposal._replace(most_paths=most_paths)
    if wrong:
        right = proposal.surrogate
        moved = right._replace(centre=right.centre + [0.15, -0.05], quadratic=0.6 * right.quadratic)
        proposal = proposal._replace(surrogate=moved)
    count = 12_000 if wrong else 4000  # a wrong surrogate holds the chains for long spells
    draws = run_chains(Ridge(1.5), proposal, walkers, count)

    points, height = grid
    for summary in (lambda x: x[..., 0], lambda x: x[..., 1], lambda x: np.log(np.exp(x).sum(axis=-1))):
        found, exact = summary(draws), np.average(summary(points), weights=np.exp(height - height.max()))
        assert (
            abs(found.mean() - exact) < 4 * found.std() / r_hat_and_ess(found)[1] ** 0.5 < 0.35 * found.std()
        )


def test_a_tempered_chain_follows_a_power_of_the_posterior(grid):
    proposal, walkers, _ = warmed(0.0, Round(12, temperature=2.0))
    draws = run_chains(Ridge(0.0), proposal._replace(temperature=2.0), walkers, 1000)

    points, height = grid
    across, weight = np.logaddexp(*points.T), np.exp((height - height.max()) / 2)
    centre = np.average(across, weights=weight)
    squares, exact = (
        (np.logaddexp(*draws.T).T - centre) ** 2,
        np.average((across - centre) ** 2, weights=weight),
    )
    assert abs(squares.mean() - exact) < 4 * squares.std() / r_hat_and_ess(squares)[1] ** 0.5 < 0.25 * exact


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (Prior("gamma", 2, 0.5), stats.gamma(2, scale=2)),
        (Prior("beta", 6, 4), stats.beta(6, 4)),
        (Prior("lognormal", 1, 2), stats.lognorm(2, scale=np.e)),
        (Prior("normal", -1, 3), stats.norm(-1, 3)),
        (Prior("half_normal", 2), stats.halfnorm(scale=2)),
        (Prior("uniform", 1, 4), stats.uniform(1, 3)),
    ],
)
def test_a_score_has_its_values_quantile(prior, exact):
    scores = np.linspace(-5, 5, 21)
    values = np.array([from_score(prior, score) for score in scores])
    assert values == pytest.approx(exact.ppf(stats.norm.cdf(scores)), rel=1e-6)
    assert to_score(prior, values) == pytest.approx(scores, abs=0.01)
    assert np.isfinite([from_score(prior, -1e3), from_score(prior, 1e3)]).all()
