from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from habsmc.engines.field.block_drift import MOVING
from habsmc.engines.field.block_effects import SHARED
from habsmc.engines.field.block_filter import BlockFilter, block_estimator, draw_seeds
from habsmc.engines.field.block_particles import _sort_few, _sort_many, empty_candidates
from habsmc.runtime.errors import InputError
from habsmc.study.distributions import Prior
from habsmc.study.problem import make_problem
from tests.builders import build_study
from tests.exact import exact
from tests.field_cases import (
    CALM,
    DRIFTING,
    STEADY,
    normal_covariance,
    setting_of,
    simulated_rows,
    up_to,
    weekly_study,
)

BLOOMS = {
    "alpha": 0.8,
    "beta": 0.6,
    "onset_rate": 0.3,
    "size": 300.0,
    "process_noise": 0.4,
    "size_spread": 1.0,
}


def estimates(problem, particles=1, repeats=1):
    estimate, rng = block_estimator(problem), np.random.default_rng(1)
    return np.array([estimate(particles, rng).log_likelihood for _ in range(repeats)])


# With steady shared effects the filter is exact. Drift drops a little dependence between sites.
@pytest.mark.slow
@pytest.mark.parametrize(("terms", "tolerance"), [(STEADY, 1e-6), (DRIFTING, 0.5)])
def test_without_blooms_it_gives_the_normal_density(terms, tolerance):
    rows, rng = simulated_rows(5, 70, 1, **CALM, **terms), np.random.default_rng(2)
    study = weekly_study(5, [rows[k] for k in rng.integers(len(rows), size=200)], **CALM, **terms)
    problem = make_problem(replace(study, samples=study.samples.assign(error=rng.random(200))))
    observed = problem.observed
    covariance = normal_covariance(observed.step, observed.site, terms) + np.diag(0.25 + observed.variance)
    expected = stats.multivariate_normal.logpdf(observed.log_value - np.log(100), cov=covariance)
    assert estimates(problem)[0] == pytest.approx(expected, abs=tolerance)


def test_one_site_is_exact_however_long_the_gaps_between_its_samples():
    """With one site, drift drops nothing. The filter crosses most of each gap in one jump."""
    weeks = [0, 1, 4, 5, 11, 30, 31, 69]
    rows = [row for row in simulated_rows(1, 70, 1, **CALM, **DRIFTING) if row[0] in weeks]
    problem = make_problem(weekly_study(1, rows, **CALM, **DRIFTING))
    observed = problem.observed
    covariance = normal_covariance(observed.step, observed.site, DRIFTING) + 0.25 * np.eye(len(weeks))
    expected = stats.multivariate_normal.logpdf(observed.log_value - np.log(100), cov=covariance)
    assert estimates(problem)[0] == pytest.approx(expected, abs=1e-5)


def test_the_effects_of_a_large_region_fit_the_padding():
    setting, values = setting_of(up_to(weekly_study(120, **CALM, **DRIFTING, area_effect=0.5), 1))
    keep = setting.system(values).shared.keep
    assert 56 < len(keep) <= SHARED and 16 < np.count_nonzero(keep < 1) <= MOVING


@pytest.mark.parametrize("censor", [-1, 0, 1])
def test_a_censored_or_wild_result_moves_the_next_forecast_by_bayes_rule(censor):
    terms = {"patchiness": 1.5, "patchiness_days": np.inf, "outliers": 0.2, "outlier_sd": 2.0}
    problem = make_problem(weekly_study(1, [(0, 0, 20.0, censor)], **CALM, **terms))
    setting, values = setting_of(problem)
    found = BlockFilter(setting).whole_run(values, 4, np.array([1]))
    effect, prior = special.roots_hermitenorm(200)
    law = stats.norm(np.log(100) + 1.5 * effect, [[0.5], [2.0]])
    weight = prior / prior.sum() * ([0.8, 0.2] @ (law.cdf, law.pdf, law.sf)[censor + 1](np.log(20)))
    mean = np.average(effect, weights=weight)
    assert found.log_likelihood[0] == pytest.approx(np.log(weight.sum()), abs=1e-6)
    assert found.state.belief.own_mean[0, 0] == pytest.approx(mean, abs=1e-6)
    variance = np.average((effect - mean) ** 2, weights=weight)
    assert found.state.belief.own_covariance[0, 0, 0] == pytest.approx(variance, abs=1e-6)


@pytest.mark.parametrize(
    ("matrix", "rows", "extra"),
    [
        ([[0.8]], [(0, 0, 0.5, -1), (2, 0, 2.0), (2, 0, 1.5), (3, 0, 2.5, 1)], {"size": 1.0}),
        ([[0.8]], [(0, 0, 0.7), (2, 0, 2.0)], {}),
        (
            [[0.3, 0.6], [0, 0.7]],
            [(2, 1, 0.4), (2, 1, 0.3, 1)],
            {"size": 1.0, "volume": [1, 2], "weights": [3, 1]},
        ),
    ],
)
def test_where_blocks_lose_nothing_it_gives_the_base_likelihood(matrix, rows, extra):
    settings = {"alpha": 0.6, "beta": 0.8, "tau": 3.0, "delta": 0.05, "onset_rate": 0.4}
    problem = make_problem(build_study(matrix, rows, **settings, **extra))
    found = estimates(problem, 2000, 20)
    assert found.std() < 0.1
    assert found.mean() == pytest.approx(exact(problem).log_likelihood, abs=0.01 + 4 * found.std() / 20**0.5)


@pytest.fixture(scope="module")
def blooming():
    terms = CALM | DRIFTING | BLOOMS | {"onset_response": 0.3}
    setting, values = setting_of(
        make_problem(weekly_study(6, simulated_rows(6, 80, 1, limit=50, **terms), **terms))
    )
    return BlockFilter(setting), values


def test_a_run_in_parts_equals_a_whole_one(blooming):
    block, values = blooming
    prepared, seeds = block.prepare(values), draw_seeds(np.random.default_rng(1), 80)
    early = block.run(prepared, block.start(prepared.system, 16), 0, seeds[:33])
    whole = block.run(prepared, block.start(prepared.system, 16), 0, seeds).log_likelihood
    for _ in range(2):  # the state that it starts from stays as it was
        assert np.array_equal(block.run(prepared, early.state, 33, seeds[33:]).log_likelihood, whole[33:])


def test_common_random_numbers_make_a_ratio_less_noisy():
    """Blooms are rare here, as in real counts. Where they are frequent, much less is gained."""
    terms = CALM | DRIFTING | BLOOMS | {"onset_rate": 0.03, "size": 50.0}
    setting, values = setting_of(make_problem(weekly_study(6, simulated_rows(6, 80, 1, **terms), **terms)))
    block = BlockFilter(setting)
    runs = [draw_seeds(np.random.default_rng(seed), 80) for seed in range(30)]
    here, there = (
        np.array([block.whole_run(values | {"tau": tau}, 16, seeds).log_likelihood.sum() for seeds in runs])
        for tau in (4.0, 4.1)
    )
    assert np.std(here - there) < 0.5 * np.std(here - np.roll(there, 1))


def test_a_site_whose_particles_have_all_run_away_recovers(blooming):
    block, values = blooming
    prepared, seeds = block.prepare(values), draw_seeds(np.random.default_rng(1), 80)
    start = block.start(prepared.system, 16)
    start.blooms.mass[2], start.blooms.growth_left[2] = 1e15, 30
    lost = (
        block.whole_run(values, 16, seeds).log_likelihood
        - block.run(prepared, start, 0, seeds).log_likelihood
    )
    assert lost.sum() < 40


@pytest.mark.parametrize(("sort", "particles"), [(_sort_few, 80), (_sort_many, 500)])
def test_candidates_are_sorted_by_mass_to_four_digits(sort, particles):
    rng, room = np.random.default_rng(0), empty_candidates(particles)
    mass = np.exp(rng.normal(0, 5, len(room.mass))) * (rng.random(len(room.mass)) < 0.8)
    sort(mass, room.keys, room.order)
    assert sorted(room.order) == list(range(len(mass)))
    assert mass[room.order] == pytest.approx(np.sort(mass), rel=1e-4)


def test_free_parameters_are_named():
    with pytest.raises(InputError, match="model.season"):
        block_estimator(up_to(weekly_study(2, **CALM, season=Prior("gamma", 1, 1)), 3))


@pytest.mark.parametrize("delta", [1e-10, 5.0])
def test_with_no_algae_results_are_lognormal_about_delta(delta):
    terms = CALM | STEADY | {"background": 0.0, "delta": delta, "patchiness": 2.0}
    problem = make_problem(weekly_study(4, simulated_rows(4, 15, 1, **terms), **terms))
    expected = stats.norm.logpdf(problem.observed.log_value, np.log(delta), 0.5).sum()
    assert estimates(problem, 8)[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("value", "censor"), [(60.0, -1), (40.0, 0), (120.0, 0), (3000.0, 0), (500.0, 1)])
def test_where_delta_and_the_algae_both_matter_it_is_near_bayes_rule(value, censor):
    terms = CALM | {"patchiness": 1.5, "patchiness_days": np.inf, "delta": 60.0}
    setting, values = setting_of(make_problem(weekly_study(1, [(0, 0, value, censor)], **terms)))
    found = BlockFilter(setting).whole_run(values, 4, np.array([1]))
    effect, prior = special.roots_hermitenorm(300)
    law = stats.norm(np.log(60 + 100 * np.exp(1.5 * effect)), 0.5)
    weight = prior / prior.sum() * (law.cdf, law.pdf, law.sf)[censor + 1](np.log(value))
    mean = np.average(effect, weights=weight)
    assert found.log_likelihood[0] == pytest.approx(np.log(weight.sum()), abs=0.02)
    assert found.state.belief.own_mean[0, 0] == pytest.approx(mean, abs=0.02)
    variance = np.average((effect - mean) ** 2, weights=weight)
    assert found.state.belief.own_covariance[0, 0, 0] == pytest.approx(variance, abs=0.02)
