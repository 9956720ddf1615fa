import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from habsmc.engines.resampling import effective_size, log_mean_exp, normalise, systematic, systematic_counts

WEIGHT = np.array([0.0, 0.31, 0.04, 0.0, 0.45, 0.2, 0.0])


@pytest.mark.parametrize("shift", [-5000.0, 0.0, 5000.0])
def test_weights_match_scipy_on_any_scale(shift):
    log_weight, weight = np.array([0.3, -np.inf, -2.0, 1.5]) + shift, np.empty(4)
    expected = logsumexp(log_weight) - np.log(4)
    assert log_mean_exp(log_weight) == pytest.approx(expected)
    assert normalise(log_weight, weight) == pytest.approx(expected)
    assert weight == pytest.approx(softmax(log_weight))
    assert effective_size(7 * weight) == pytest.approx(1 / np.sum(weight**2))


def test_impossible_particles_give_minus_infinity_and_equal_weights():
    log_weight, weight = np.full(4, -np.inf), np.empty(4)
    assert log_mean_exp(log_weight) == normalise(log_weight, weight) == -np.inf
    assert weight.tolist() == [0.25] * 4


def test_systematic_resampling_is_unbiased_and_its_two_forms_agree():
    ancestors, counts, total = np.empty(10, np.int64), np.empty(7, np.int64), 0
    for uniform in (np.arange(1000) + 0.5) / 1000:
        systematic(WEIGHT, 0.0, uniform, ancestors)
        systematic_counts(WEIGHT, uniform, 10, counts)
        assert np.bincount(ancestors, minlength=7).tolist() == counts.tolist()
        assert np.all(np.abs(counts - 10 * WEIGHT) < 1)
        total = total + counts
    assert total / 1000 == pytest.approx(10 * WEIGHT)


@pytest.mark.parametrize("uniform", [0.0, np.nextafter(1, 0)])
def test_rounding_never_picks_a_particle_without_weight(uniform):
    weight, ancestors, counts = WEIGHT * (1 - 1e-15), np.empty(10, np.int64), np.empty(7, np.int64)
    systematic(weight, 0.0, uniform, ancestors)
    systematic_counts(weight, uniform, 10, counts)
    assert np.all(weight[ancestors] > 0)
    assert counts.sum() == 10 and not counts[weight == 0].any()
