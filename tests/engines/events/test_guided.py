import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, special

from habsmc.engines.events.filters.bootstrap import BootstrapFilter
from habsmc.engines.events.filters.guided import GuidedFilter, run_domain, whole_domain
from habsmc.engines.events.filters.guided_clusters import split_into_clusters
from habsmc.engines.events.filters.guided_pilot import study_pilot
from habsmc.engines.events.filters.guided_proposal import make_onset_proposal
from habsmc.engines.events.samplers.guiding import filter_from_pilot, guided_filter
from habsmc.io.readers.study_file import load_study
from habsmc.model.dynamics import forward
from habsmc.model.priors import draw_theta
from habsmc.runtime.executors import SERIAL
from habsmc.study.distributions import Prior
from habsmc.study.problem import make_problem
from habsmc.study.transport import Transport
from tests.builders import START, build_study
from tests.exact import exact
from tests.pilots import sifted_pilot, stubborn_pilot

pytestmark = pytest.mark.slow

THETA = np.array([0.8, 0.7, 3.0, 0.05, 0.6])
FIXED = dict(zip(("alpha", "beta", "tau", "delta", "onset_rate"), THETA, strict=True))
LOPSIDED = [[0.6, 0.3], [0.05, 0.7]]
DAY = np.timedelta64(1, "D")


def two_sites(**priors):
    """Unequal volumes and onset weights, a change of matrix, and all three kinds of result."""
    rows = [(0, 1, 0.1, -1), (1, 0, 1.8), (1, 1, 0.3), (2, 0, 2.0, 1), (2, 1, 0.9)]
    study = build_study(LOPSIDED, rows, volume=[1, 2], weights=[1, 3], **FIXED | priors)
    matrices = tuple(sparse.csr_array(np.array(matrix)) for matrix in (LOPSIDED, [[0.2, 0.7], [0.4, 0.3]]))
    return make_problem(replace(study, transport=Transport(matrices, START + DAY * np.array([0, 2]))))


def one_site(**priors):
    return make_problem(build_study([[0.9]], [(0, 0, 0.8), (1, 0, 3.0), (2, 0, 2.5)], **FIXED | priors))


def far_apart():
    """Two blooms, each seen at its own site, with a little exchange that the clusters leave out."""
    rows = [(0, 0, 1.0), (1, 0, 1.4), (1, 1, 0.1, -1), (2, 1, 1.1)]
    return make_problem(build_study([[0.8, 0.02], [0.02, 0.8]], rows, **FIXED, size=1.0))


def assert_unbiased(estimator, log_likelihood, particles, theta=THETA, repeats=1500):
    rng = np.random.default_rng(1)
    estimates = [estimator(theta, particles, rng) for _ in range(repeats)]
    ratio = np.exp([estimate.log_likelihood - log_likelihood for estimate in estimates])
    error = ratio.std() / np.sqrt(repeats)
    assert error < 0.03, "the test has lost its power"
    assert abs(ratio.mean() - 1) < 4 * error + 0.002  # the reference is a quadrature
    return estimates, ratio


@pytest.mark.parametrize(
    "problem",
    [
        two_sites(size=1.0),
        two_sites(size=1.0, duration=1),
        one_site(),
        one_site(size=Prior("gamma", 3, 2), duration=Prior("poisson", 0.7)),
    ],
)
def test_estimate_is_unbiased_and_histories_follow_the_posterior(problem):
    reference = exact(problem)
    estimator = filter_from_pilot(problem, sifted_pilot(problem), SERIAL)
    estimates, ratio = assert_unbiased(estimator, reference.log_likelihood, 30)

    masses = np.array([forward(problem.flow, *THETA[:2], estimate.events, 3) for estimate in estimates])
    gaps = ratio[:, None, None] * (masses / problem.sites.volume - reference.concentration)
    assert np.all(np.abs(gaps.mean(axis=0)) < 4 * gaps.std(axis=0) / np.sqrt(len(gaps)) + 0.005)


def test_estimate_is_unbiased_where_sharp_samples_force_resampling():
    problem, theta = two_sites(size=1.0, tau=12.0), np.r_[THETA[:2], 12.0, THETA[3:]]
    estimator = filter_from_pilot(problem, sifted_pilot(problem), SERIAL)
    _, population = run_domain(estimator.domain, theta, 60, np.random.default_rng(0))
    assert population.store.copies.all(), "nothing was resampled"
    assert_unbiased(estimator, exact(problem).log_likelihood, 60, theta, 4000)


@pytest.mark.parametrize("events", [[], [[0, 1, 0, 9.0]], [[0, 0, 2, 0.5], [0, 0, 0, 0.5]]])
def test_a_wrong_pilot_costs_precision_only(events):
    problem = one_site()
    estimator = filter_from_pilot(problem, stubborn_pilot([2.0, 0.2, 1.0, 0.05, 0.1], events), SERIAL)
    assert_unbiased(estimator, exact(problem).log_likelihood, 400, repeats=600)


@pytest.mark.parametrize("size", [1.0, Prior("gamma", 2, 2), Prior("uniform", 0.7, 1.2)])
def test_weights_average_to_one_with_several_onsets_in_a_cell(size):
    """With no samples the likelihood is 1. At this rate most cells hold more than one onset."""
    seen = one_site(size=size)
    proposal = make_onset_proposal(seen, *study_pilot(seen, *stubborn_pilot(THETA, [[0, 0, 2, 1.0]]), SERIAL))
    unseen = make_problem(build_study([[0.9]], **FIXED, size=size), START + 2 * DAY)
    assert proposal.chance.max() > 0.8
    assert_unbiased(GuidedFilter(whole_domain(unseen, proposal)), 0.0, 200, np.r_[THETA[:4], 2.5], 600)


def test_a_study_without_samples_has_a_likelihood_of_one():
    problem = make_problem(build_study(LOPSIDED, **FIXED), START + 4 * DAY)
    estimator = filter_from_pilot(problem, sifted_pilot(problem, 20, 20), SERIAL)
    assert estimator(THETA, 50, np.random.default_rng(0)).log_likelihood == 0


def test_clusters_with_their_joint_correction_are_unbiased():
    problem = far_apart()
    pilot = stubborn_pilot(THETA, [[0, 0, 1, 1.0], [1, 2, 0, 1.0]])
    estimator = split_into_clusters(problem, *study_pilot(problem, *pilot, SERIAL))
    assert len(estimator.parts) == 3
    assert_unbiased(pickle.loads(pickle.dumps(estimator)), exact(problem).log_likelihood, 150)


def test_clusters_on_parts_of_a_network_agree_with_the_bootstrap_filter():
    """Each cluster keeps only the sites and steps that it reaches, and renumbers them."""
    matrix = 0.3 * np.eye(6) + 0.1 * np.eye(6, k=1)
    rows = [(1, 0, 1.0), (1, 1, 0.15), (2, 4, 1.2), (3, 5, 0.1, -1), (5, 2, 0.1, -1), (7, 0, 0.1, -1)]
    theta = np.r_[THETA[:4], 0.3]
    study = build_study(matrix, rows, volume=[1, 1, 2, 1, 0.7, 1], weights=[3, 1, 1, 1, 2, 1], **FIXED)
    problem = make_problem(study)
    pilot = stubborn_pilot(theta, [[0, 0, 1, 1.0], [4, 2, 0, 1.0]])
    estimator = split_into_clusters(problem, *study_pilot(problem, *pilot, SERIAL))
    assert any(part.sites[0] > 0 and len(part.domain.onset_share) < problem.steps for part in estimator.parts)
    reference = BootstrapFilter(problem)(theta, 3_000_000, np.random.default_rng(0)).log_likelihood
    assert_unbiased(estimator, reference, 600, theta, 1200)


def test_proposed_sizes_follow_alpha():
    """After three steps of growth, the size that fits falls as (alpha + beta) to the power 3."""
    rows = [(step, 0, 1.5**3 * 0.7 ** (step - 3)) for step in range(3, 12)]
    problem = make_problem(build_study([[1.0]], rows, **FIXED | {"delta": 1e-6}))
    theta = np.r_[THETA[:3], 1e-6, 0.1]
    sightings, _ = study_pilot(problem, *stubborn_pilot(theta, [[0, 0, 3, 1.0]]), SERIAL)
    assert sightings.slope[0, 0] == pytest.approx(-3 * 0.8 / 1.5, rel=0.03)


def test_reference_likelihood_of_tiny(reference_data):
    folder = reference_data / "studies" / "tiny"
    problem, rng = make_problem(load_study(folder / "study-fixed.toml")), np.random.default_rng(0)
    theta = draw_theta(problem.model, rng, 1)[0]
    estimator = guided_filter(problem, 0, SERIAL, theta)
    estimates = np.array([estimator(theta, 1000, rng).log_likelihood for _ in range(500)])
    expected = json.loads((folder / "expected.json").read_text())["log_likelihood"]
    assert special.logsumexp(estimates) - np.log(len(estimates)) == pytest.approx(expected, abs=0.03)
    assert estimates.std() < 0.25
