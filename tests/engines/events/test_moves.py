from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats

from habsmc.engines.events.moves.detections import find_detections
from habsmc.engines.events.moves.marks import NO_MARKS, MarkPrior
from habsmc.engines.events.moves.patches import find_patches
from habsmc.engines.events.moves.sweep import MIX, Effort, Histories, sweep
from habsmc.engines.events.moves.target import Extension, make_target
from habsmc.engines.events.projection import continue_events
from habsmc.engines.simulating import simulate
from habsmc.model.dynamics import forward
from habsmc.model.events import DURATION, EXTENT, EXTENTS, GROWTH, ONSET, SITE, SIZE, count_events, unpadded
from habsmc.model.observation import ObservationModel, log_likelihood
from habsmc.model.priors import base_prior, draw_theta
from habsmc.simulation.fjords import fjord_study
from habsmc.study.distributions import Prior
from habsmc.study.problem import make_problem
from tests.builders import build_study
from tests.exact import scipy_prior

# A hub and three spokes, so that sites differ in their number of links.
STAR = [[0.5, 0.2, 0.1, 0.1], [0.3, 0.6, 0, 0], [0.1, 0, 0.8, 0], [0.2, 0, 0, 0.7]]
DETECTIONS = [(3, 0, 1.0), (5, 1, 2.0), (5, 2, 0.5), (4, 3, 0.3)]
MARKS = MarkPrior(0.5, np.cumsum([0.2, 0.5, 0.3]))


def extended(problem):
    """The problem and an extension with marks, patches, uneven backgrounds and a rough observation model."""
    patches = find_patches(problem.flow.matrix(0), 1)
    observation = ObservationModel(1.0, 1.0, 0.05, 2.5, 0.1, 0.1)
    extension = Extension(observation, np.linspace(0.5, 2, len(problem.sites)), MARKS, patches)
    return replace(problem, flow=problem.flow._replace(nearest=patches.nearest)), extension


def prior_histories(problem, count, rng, marks=NO_MARKS):
    theta = draw_theta(problem.model, rng, count)
    nothing = np.empty((count, 0, 4 if marks is NO_MARKS else 6))
    events = continue_events(problem, theta, nothing, 0, problem.steps, rng, marks)
    return Histories(theta, events, np.zeros((count, len(problem.sites))))


def moved_without_likelihood(problem, effort, count=20_000, extension=None):
    """Independent draws from the prior, before and after moves that should leave the prior as it is."""
    rng = np.random.default_rng(1)
    target = make_target(problem, 0, problem.steps, extension=extension)
    start = prior_histories(problem, count, rng, target.marks if extension else NO_MARKS)
    return start, sweep(target, find_detections(target, 2), start, np.zeros(1), effort, rng)


def assert_events_follow_prior(problem, events, rate):
    """Under a Poisson process, a sum over events has mean rate * E[f] and variance rate * E[f^2]."""
    model, expected = problem.model, rate * problem.steps
    duration, size = base_prior(model, "duration"), base_prior(model, "size")
    checks = [(events[..., SITE] >= 0, 1.0), (events[..., ONSET] < 2, 2 / problem.steps)]
    checks += [(events[..., SITE] == site, share) for site, share in enumerate(problem.sites.onset_weight)]
    checks += [
        (events[..., DURATION] <= k, stats.nbinom.cdf(k, duration.first, duration.second)) for k in (0, 2)
    ]
    if not size.is_fixed:
        quantile = scipy_prior(size).ppf
        checks += [(events[..., SIZE] < quantile(level), level) for level in (0.2, 0.5, 0.8)]
    if events.shape[-1] > GROWTH:
        checks += [(events[..., GROWTH] < np.exp(0.5 * z), stats.norm.cdf(z)) for z in (-1, 0, 1.5)]
        checks += [(events[..., EXTENT] == extent, share) for extent, share in enumerate([0.2, 0.5, 0.3])]
    for hit, share in checks:
        mean = expected * share * len(events)
        assert abs(hit.sum() - mean) < 4 * np.sqrt(mean)


@pytest.mark.slow
@pytest.mark.parametrize("move", MIX)
@pytest.mark.parametrize("size", [Prior("lognormal", -0.5, 0.7), 0.7], ids=["drawn size", "fixed size"])
def test_each_move_keeps_the_prior(move, size):
    study = build_study(
        STAR, DETECTIONS, weights=[1, 2, 3, 4], alpha=0.5, beta=0.8, onset_rate=0.4, size=size
    )
    problem = make_problem(study)
    start, moved = moved_without_likelihood(problem, Effort(40, mix={move: 1.0}))
    assert_events_follow_prior(problem, moved.events[:, 0], 0.4)
    changed = np.nansum(moved.events[:, 0], axis=(1, 2)) != pytest.approx(
        np.nansum(start.events, axis=(1, 2))
    )
    assert changed != (move == "split_or_merge" and size == 0.7)


@pytest.mark.slow
@pytest.mark.parametrize("move", MIX)
def test_each_move_keeps_the_prior_of_marked_events(move):
    priors = {"alpha": 0.5, "beta": 0.8, "onset_rate": 0.4, "size": Prior("lognormal", -0.5, 0.7)}
    line = 0.6 * np.eye(6) + 0.25 * np.eye(6, k=1) + 0.1 * np.eye(6, k=-1)
    problem, extension = extended(make_problem(build_study(line, DETECTIONS, **priors)))
    _, moved = moved_without_likelihood(problem, Effort(40, mix={move: 1.0}), extension=extension)
    assert_events_follow_prior(problem, moved.events[:, 0], 0.4)


@pytest.mark.slow
def test_marked_events_have_the_mass_and_likelihood_that_their_definition_gives():
    truth = simulate(fjord_study(sites=40, seed=1), steps=50, seed=2, parameters={"onset_rate": 0.1})
    (problem, extension), rng = extended(make_problem(truth.study)), np.random.default_rng(3)
    target = make_target(problem, 0, problem.steps, extension=extension)
    start = prior_histories(problem, 6, rng, MARKS)
    moved = sweep(target, find_detections(target, 10), start, np.full(1, 0.3), Effort(2000), rng)
    assert np.nansum(moved.events[..., EXTENT]) > 0
    observed, matrix = problem.observed, problem.flow.matrix(0).toarray()
    for theta, events, fit in zip(moved.theta[:, 0], moved.events[:, 0], moved.fit, strict=True):
        growth, mass = np.zeros((2, problem.steps + 1, 40))
        for site, onset, duration, size, factor, extent in unpadded(events):
            where = np.s_[
                int(onset) : int(onset + duration) + 1,
                problem.flow.nearest[int(site), : EXTENTS[int(extent)]],
            ]
            growth[where] = np.maximum(growth[where], factor)
            mass[int(onset), int(site)] += size
        for step in range(1, problem.steps):
            mass[step] += theta[0] * growth[step] * mass[step - 1] + theta[1] * mass[step - 1] @ matrix
        model = extension.observation._replace(
            delta=theta[3] * extension.background[observed.site], tau=theta[2]
        )
        mean = model.mean((mass / problem.sites.volume)[observed.step, observed.site])
        below = model.cdf(mean, np.exp(observed.log_value))
        np.testing.assert_allclose(fit[observed.censor < 0], np.log(below[observed.censor < 0]), atol=0.01)


def test_a_patch_is_the_source_and_then_where_its_water_goes():
    patches = find_patches(sparse.csr_array(0.7 * np.eye(14) + 0.3 * np.eye(14, k=1)), 7)
    assert patches.nearest[3].tolist() == [3, 4, 5, *[3] * 9]
    np.testing.assert_allclose(patches.weight[3, 1, :4], np.array([2.19, 0.72, 0.09, 0]) / 3)


@pytest.mark.slow
def test_parameter_moves_keep_the_prior():
    free = {"delta": Prior("lognormal", -2, 1), "onset_rate": Prior("gamma", 4, 10)}
    problem = make_problem(build_study(STAR, DETECTIONS, **free))
    start, moved = moved_without_likelihood(problem, Effort(0, parameter_moves=25), 10_000)
    laws = [
        stats.gamma(2),
        stats.uniform(),
        stats.expon(),
        stats.lognorm(1, scale=np.exp(-2)),
        stats.gamma(4, scale=0.1),
    ]
    for values, before, law in zip(moved.theta[:, 0].T, start.theta.T, laws, strict=True):
        assert np.mean(values != before) > 0.95
        assert stats.kstest(values, law.cdf).pvalue > 1e-3
    sizes = moved.events[:, 0, :, SIZE]
    assert stats.kstest(sizes[~np.isnan(sizes)], stats.expon().cdf).pvalue > 1e-3


def test_local_recomputation_agrees_with_the_forward_model():
    truth = simulate(fjord_study(sites=120, seed=1), steps=90, seed=2, parameters={"onset_rate": 0.1})
    problem, rng = make_problem(truth.study), np.random.default_rng(3)
    target = make_target(problem, 0, problem.steps)
    start = prior_histories(problem, 4, rng)
    moved = sweep(target, find_detections(target, 10), start, np.full(1, 0.3), Effort(3000), rng)
    assert count_events(moved.events).min() > 0
    for theta, events, last_mass, fit in zip(
        moved.theta[:, 0], moved.events[:, 0], moved.last_mass[:, 0], moved.fit, strict=True
    ):
        alpha, beta, tau, delta, _ = theta
        mass, volume = forward(problem.flow, alpha, beta, events, problem.steps), problem.sites.volume
        assert fit.sum() == pytest.approx(
            log_likelihood(problem.observed, mass, volume, tau, delta), abs=0.01
        )
        np.testing.assert_allclose(delta + last_mass / volume, delta + mass[-1] / volume, rtol=1e-2)


def test_events_before_the_window_stay_as_they_are():
    problem = make_problem(
        build_study(STAR, DETECTIONS, alpha=0.5, beta=0.8, tau=2, delta=0.1, onset_rate=0.4)
    )
    old = np.array([[0.0, 1, 3, 1.5]])
    mass = forward(problem.flow, 0.5, 0.8, old, 3)[-1]
    start = Histories(np.array([[0.5, 0.8, 2, 0.1, 0.4]]), old[None], mass[None])
    target = make_target(problem, 3, problem.steps)
    moved = sweep(
        target, find_detections(target, 2), start, np.ones(1), Effort(50, rounds=20), np.random.default_rng(4)
    )
    for events, last_mass in zip(moved.events[0], moved.last_mass[0], strict=True):
        np.testing.assert_array_equal(events[events[:, ONSET] < 3], old)
        np.testing.assert_allclose(
            last_mass, forward(problem.flow, 0.5, 0.8, events, problem.steps)[-1], rtol=1e-4
        )
    assert count_events(moved.events).max() > 1
