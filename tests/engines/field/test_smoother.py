import itertools

import numpy as np
import pytest
from scipy import stats

from habsmc.engines.field import suitability_smoother
from habsmc.engines.field.block_filter import BlockFilter, draw_seeds
from habsmc.engines.field.simulation import World, log_uncrowded, run_forward
from habsmc.engines.field.smoother import bloom_lag, smooth
from habsmc.engines.field.tracker import ROUNDS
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


def smoothed(problem, scores, particles=4, first=0):
    """[member, step, site] the log of the concentration over the background, from step `first` on."""
    setting, values = setting_of(problem)
    block, rng = BlockFilter(setting), np.random.default_rng(0)
    prepared, span = block.prepare(values), range(first, problem.steps)
    start = block.start(prepared.system, particles)
    if first:
        start = block.run(prepared, start, 0, draw_seeds(rng, first)).state
    members = smooth(block, prepared, start, first, span, np.array(scores), bloom_lag(problem), ROUNDS, rng)
    return np.log(members / 100)


def mean_and_sd(problem, first=0):
    """Without blooms, each [step * site]."""
    mean, above = smoothed(problem, [0.0, 1.0], first=first).reshape(2, -1)
    return mean, above - mean


def normal_conditional(observed, week, site, terms):
    """The exact gain [cell, sample] and variance [cell] of suitability, given the samples."""
    joint, cells = normal_covariance(np.r_[week, observed.step], np.r_[site, observed.site], terms), len(week)
    noise = 0.25 * np.eye(len(observed.step))
    gain = np.linalg.solve(joint[cells:, cells:] + noise, joint[cells:, :cells]).T
    return gain, (joint[:cells, :cells] - gain @ joint[cells:, :cells]).diagonal()


# Only the drift of shared effects at several sites is approximate. The tolerance is in SDs.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("sites", "terms", "tolerance"), [(4, STEADY, 1e-4), (1, DRIFTING, 1e-4), (4, DRIFTING, 0.25)]
)
def test_without_blooms_it_is_the_normal_conditional(sites, terms, tolerance, monkeypatch):
    """Sites join late, have gaps and replicates, and the fourth is never sampled."""
    monkeypatch.setattr(suitability_smoother, "KEPT_BYTES", 0)
    rows = [
        row for row in simulated_rows(sites, 40, 1, **CALM, **terms) if row[1] < 3 and row[0] > 4 * row[1]
    ]
    rows = [rows[k] for k in np.random.default_rng(1).integers(len(rows), size=len(rows))]
    warmth = np.sin(np.arange(42))
    study = weekly_study(sites, rows, covariates=warmth, covariate_effect=0.5, **CALM, **terms)
    observed, (week, site) = up_to(study, 42).observed, np.indices((42, sites)).reshape(2, -1)
    gain, variance = normal_conditional(observed, week, site, terms)
    shift = 0.5 * (warmth - warmth.mean())
    exact_mean = shift[week] + gain @ (observed.log_value - np.log(100) - shift[observed.step])
    exact_sd = variance**0.5
    mean, sd = mean_and_sd(up_to(study, 42))
    assert np.abs((mean - exact_mean) / exact_sd).max() < tolerance
    assert sd == pytest.approx(exact_sd, rel=tolerance / 4)


@pytest.mark.parametrize("first", [15, 30])
def test_sites_last_sampled_before_the_span_still_get_the_normal_conditional(first):
    """The first and third sites' samples end in week 9, and the others' in week 29."""
    rows = [row for row in simulated_rows(4, 30, 1, **CALM, **STEADY) if row[1] % 2 or row[0] < 10]
    problem = up_to(weekly_study(4, rows, **CALM, **STEADY), 32)
    observed, (week, site) = problem.observed, np.indices((32, 4))[:, first:].reshape(2, -1)
    gain, variance = normal_conditional(observed, week, site, STEADY)
    mean, sd = mean_and_sd(problem, first)
    assert mean == pytest.approx(gain @ (observed.log_value - np.log(100)), abs=1e-4)
    assert sd**2 == pytest.approx(variance, rel=1e-3)


@pytest.mark.parametrize("counts", [[1, 1, 1, 200, 200, 200, 200], [1, 1, 1, 40, 1, 1, 1]])
def test_later_samples_decide_whether_a_jump_was_an_outlier(counts):
    """The exact mean is a sum over which results are wild."""
    terms = {"patchiness": 1.5, "patchiness_days": 60.0, "outliers": 0.025, "outlier_sd": 3.0}
    prior, results, weights, means = (
        normal_covariance(np.arange(7), np.zeros(7), terms),
        np.log(counts),
        [],
        [],
    )
    for wild in itertools.product([False, True], repeat=7):
        covariance = prior + np.diag(np.where(wild, 9.0, 0.25))
        weights.append(stats.multivariate_normal.pdf(results, cov=covariance) * (0.025 / 0.975) ** sum(wild))
        means.append(prior @ np.linalg.solve(covariance, results))
    study = weekly_study(1, [(week, 0, 100.0 * count) for week, count in enumerate(counts)], **CALM, **terms)
    assert mean_and_sd(up_to(study, 7))[0] == pytest.approx(np.average(means, 0, weights), abs=0.3)


def test_a_bloom_that_began_between_visits_matches_brute_force():
    """The reference weighs simulations from the prior. The ten weeks span two stretches of the lag."""
    terms = CALM | {"alpha": 1.5, "beta": 1.0, "onset_rate": 0.15, "size": 300.0, "process_noise": 0.3}
    terms |= {"tau": 2.0, "patchiness": 0.7, "patchiness_days": 20.0}
    rows = [(0, 0, 100.0), (1, 0, 100.0), (4, 0, 1500.0), (5, 0, 4000.0), (6, 0, 2500.0), (9, 0, 300.0)]
    problem, rng, count = up_to(weekly_study(1, rows, **terms), 10), np.random.default_rng(0), 200_000
    setting, values = setting_of(problem)
    system, nothing = setting.system(values), np.zeros((count, 1))
    start = World(np.zeros((count, 0)), rng.standard_normal((count, 1, 1)), nothing, nothing, nothing)
    worlds = run_forward(setting, system, setting.forcing(values, 0, 10), start, rng)
    prior = np.hstack([log_uncrowded(system, world.mass, world.suitability) for world, _ in worlds])
    weight = np.exp(-((prior[:, problem.observed.step] - problem.observed.log_value) ** 2).sum(axis=1))
    drawn = smoothed(problem, rng.standard_normal(4000), 4000)[..., 0] + np.log(100)
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    found = [np.average(prior < quantile, 0, weight) for quantile in np.quantile(drawn, levels, axis=0)]
    assert weight.sum() ** 2 / (weight**2).sum() > 1000
    assert np.abs(np.transpose(found) - levels).max() < 0.06  # four of the reference's standard errors
