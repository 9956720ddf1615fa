"""The mass equation, the priors and the observation densities, against plain numpy and scipy."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats

from habsmc.engines.simulating import simulate
from habsmc.io.readers.small_tables import read_events
from habsmc.io.readers.study_file import load_study
from habsmc.io.tables.csv_output import read_csv
from habsmc.model.censored_normal import log_result_density
from habsmc.model.dynamics import MASS_CEILING, forward
from habsmc.model.observation import log_likelihood
from habsmc.simulation.base_model import draw_events
from habsmc.study.distributions import FAMILIES, Prior, fixed
from habsmc.study.problem import make_problem
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT
from habsmc.study.transport import Transport
from tests.builders import START, build_study
from tests.exact import plain_forward, scipy_prior

ARGUMENTS = {
    "gamma": (2.5, 0.7),
    "beta": (0.8, 3.0),
    "lognormal": (0.4, 1.3),
    "normal": (-1.0, 2.0),
    "half_normal": (1.7,),
    "uniform": (0.2, 3.5),
    "negative_binomial": (5.5, 0.3),
    "poisson": (3.2,),
}


def test_forward_by_hand():
    flow = make_problem(build_study([[0.5, 0.25], [0.0, 1.0]]), START + np.timedelta64(3, "D")).flow
    events = np.array([[0, 0, 1, 8.0], [0, 1, 0, 1.0], [np.nan] * 4])  # both grow at step 1, but only once
    expected = [[8, 0], [2 * 8 + 2 + 1, 1], [4.75, 2.875]]
    assert forward(flow, 2.0, 0.5, events, 3).tolist() == expected


def test_forward_matches_its_numpy_twin_under_dated_transport():
    rng = np.random.default_rng(0)
    shares = rng.random((3, 7, 7)) * (rng.random((3, 7, 7)) < 0.4) / 7
    transport = Transport(
        tuple(map(sparse.csr_array, shares)), START + np.array([0, 6, 13], "timedelta64[D]")
    )
    problem = make_problem(
        replace(build_study(np.eye(7)), transport=transport), START + np.timedelta64(19, "D")
    )
    events = draw_events(problem, 40, rng)
    assert np.array_equal(problem.flow.matrix(6).toarray(), shares[1])
    expected = plain_forward(problem.flow, 1.3, 0.8, events, 20)
    assert forward(problem.flow, 1.3, 0.8, events, 20) == pytest.approx(expected, rel=1e-12)


def test_runaway_growth_stops_at_the_ceiling():
    flow = make_problem(build_study([[1.0]]), START).flow
    assert forward(flow, 1e40, 1.0, np.array([[0, 0, 99, 1.0]]), 30)[-1, 0] == MASS_CEILING


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tiny", "small-1", "small-2", "small-3", "small-hidden"])
def test_replaying_the_true_events_gives_the_true_concentration(reference_data, name):
    folder = reference_data / "studies" / name
    study, expected = load_study(folder / "study.toml"), read_csv(folder / "study-true-concentration.csv")
    events, truth = (
        read_events(folder / "study-true-events.csv", study),
        json.loads((folder / "expected.json").read_text()),
    )
    replay = simulate(study, steps=len(expected), events=events, parameters=truth["truth"])
    np.testing.assert_allclose(replay.concentration, expected[list(study.sites.names)], rtol=1e-6, atol=0)


@pytest.mark.parametrize("family", sorted(set(FAMILIES) - {"fixed"}))
def test_priors_match_scipy(family):
    prior = Prior(family, *ARGUMENTS[family])
    reference, draws = scipy_prior(prior), prior.draw(np.random.default_rng(0), 20_000)
    density = reference.logpmf if hasattr(reference.dist, "pmf") else reference.logpdf
    values = [*draws[:50], -1.0, 4.0, 300.0]
    assert [prior.log_density(value) for value in values] == pytest.approx(density(values))
    points = reference.ppf(np.linspace(0.01, 0.99, 50))
    gap = np.abs((draws[:, None] <= points).mean(axis=0) - reference.cdf(points)).max()
    assert gap < stats.kstwo(len(draws)).isf(0.001)


def test_a_fixed_prior_allows_one_value():
    assert fixed(2).draw(np.random.default_rng(0), 2).tolist() == [2, 2]
    assert [fixed(2).log_density(value) for value in (2, 2.1)] == [0, -np.inf]


@pytest.mark.parametrize("z", [-1e4, -45.0, -30.01, -29.99, -3.0, 0.0, 1.0, 8.0, 8.5, 45.0])
def test_observation_densities_match_scipy_far_into_the_tails(z):
    result, reference = 1.0 + 0.5 * z, stats.norm(1.0, 0.5)
    for censor, expected in {
        COUNTED: reference.logpdf,
        NON_DETECT: reference.logcdf,
        ABOVE: reference.logsf,
    }.items():
        assert log_result_density(result, censor, 1.0, 0.25) == pytest.approx(
            expected(result), rel=1e-10, abs=1e-15
        )


def test_likelihood_adds_replicates_non_detects_and_known_errors():
    study = build_study(np.eye(2), [(0, 1, 2.0), (0, 1, 3.0), (1, 0, 0.5, NON_DETECT)], volume=[2, 4])
    study.samples.loc[1, "error"] = 0.5
    problem, mass = make_problem(study), np.array([[99.0, 8.0], [1.0, 99.0]])
    expected = stats.norm.logpdf(np.log([2, 3]), np.log(2.1), np.sqrt([0.25, 0.5])).sum()
    expected += stats.norm.logcdf(np.log(0.5), np.log(0.6), 0.5)
    assert log_likelihood(problem.observed, mass, problem.sites.volume, 4.0, 0.1) == pytest.approx(expected)
