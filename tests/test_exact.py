"""The exact reference must itself be right, so it is checked against brute force."""

import numpy as np
import pytest

from habsmc.study.distributions import Prior
from habsmc.study.problem import make_problem
from tests.builders import build_study
from tests.exact import exact, plain_log_likelihood, plain_mass


@pytest.mark.parametrize("event_count", [None, 2])
def test_enumeration_agrees_with_draws_from_the_prior(event_count):
    rows = [(0, 0, 0.3, -1), (1, 0, 1.5), (2, 0, 2.5)]
    study = build_study([[0.9]], rows, alpha=Prior("gamma", 2, 2), beta=0.7, tau=2, delta=0.1, onset_rate=0.6)
    problem, rng, draws = make_problem(study), np.random.default_rng(0), 200_000
    counts = rng.poisson(0.6 * 3, draws) if event_count is None else np.full(draws, event_count)
    owner = np.repeat(np.arange(draws), counts)
    onset, duration = rng.integers(3, size=len(owner)), rng.negative_binomial(6, 0.75, len(owner))
    seeded, growing = np.zeros((2, draws, 3, 1))
    np.add.at(seeded, (owner, onset, 0), rng.exponential(size=len(owner)))
    for step in range(3):
        growing[owner[(onset <= step) & (step <= onset + duration)], step] = 1
    alpha = rng.gamma(2, 0.5, draws)
    mass = plain_mass(problem.flow, alpha[:, None], 0.7, seeded, growing)
    weight = np.exp(plain_log_likelihood(problem.observed, mass, 2, 0.1))

    answer = exact(problem, event_count)

    error = 4 * np.sqrt((weight**2).sum()) / weight.sum()  # four standard errors, per unit of SD
    assert answer.log_likelihood == pytest.approx(np.log(weight.mean()), abs=error)
    assert answer.mean["alpha"] == pytest.approx(np.average(alpha, weights=weight), abs=error * alpha.std())
    assert answer.onsets.sum() == pytest.approx(np.average(counts, weights=weight), abs=error)
    assert answer.growing == pytest.approx(np.average(growing, 0, weight), abs=error / 2)
