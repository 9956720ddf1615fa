import numpy as np
import pytest

from habsmc.mcmc.adaptive import AdaptiveProposal, acceptance_probability, noisy_target
from habsmc.mcmc.diagnostics import r_hat_and_ess
from habsmc.study.distributions import Prior, fixed
from tests.exact import scipy_prior


def walk(proposal, values, log_likelihood, warmup, steps):
    rng, state, kept = np.random.default_rng(0), proposal.start(values), []
    for step in range(warmup + steps):
        proposed = proposal.propose(state, values, rng)
        gain = log_likelihood(proposed.values) - log_likelihood(values)
        acceptance = acceptance_probability(proposed.log_ratio + gain)
        values = proposed.values if rng.random() < acceptance else values
        if step < warmup:
            state = proposal.adapt(state, proposed, acceptance, values)
        kept.append((*values, acceptance))
    return np.array(kept[warmup:]), state


@pytest.mark.slow
def test_without_a_likelihood_the_walk_returns_each_prior():
    free = Prior("gamma", 2, 3), Prior("beta", 2, 5), Prior("uniform", 1, 4), Prior("normal", -1, 2)
    draws, _ = walk(
        AdaptiveProposal((*free, fixed(7))), np.array([1, 0.5, 2, 0, 7.0]), lambda _: 0, 1000, 12000
    )
    assert np.all(draws[:, 4] == 7)
    for prior, values in zip(free, draws.T, strict=False):
        scores, ess = scipy_prior(prior).cdf(values), r_hat_and_ess(values.reshape(2, -1))[1]
        assert ess > 400
        assert abs(scores.mean() - 0.5) < 4 * np.sqrt(1 / 12 / ess)
        assert abs(scores.var() - 1 / 12) < 4 * np.sqrt(1 / 180 / ess)


def test_it_learns_a_narrow_ridge_from_a_distant_start():
    def ridge(values):
        return -0.5 * ((values[0] - values[1]) / 0.01) ** 2

    proposal = AdaptiveProposal((Prior("normal", 0, 1),) * 2)
    draws, state = walk(proposal, np.array([2.0, -2.0]), ridge, 2000, 2000)
    (first, between), (_, second) = state.covariance
    assert between / np.sqrt(first * second) > 0.999
    assert draws[:, 2].mean() == pytest.approx(0.234, abs=0.06)


@pytest.mark.parametrize(("noise", "ceiling"), [(0.0, 1.0), (1.0, 0.48), (1.8, 0.2)])
def test_the_target_is_within_reach_of_a_noisy_chain(noise, ceiling):
    assert 0 < noisy_target(noise) < 0.6 * ceiling


def test_two_impossible_states_give_a_rejection():
    assert acceptance_probability(float("-inf") - float("-inf")) == 0
