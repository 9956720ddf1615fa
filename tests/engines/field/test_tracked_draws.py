"""The few draws that a forecast follows."""

import numpy as np

from habsmc.engines.field.tracked_draws import DRAWS, balanced_draws


def test_their_means_are_far_nearer_the_fits_than_those_of_random_draws():
    draws = np.random.default_rng(0).standard_normal((256, 25))
    rows = balanced_draws(np.column_stack([draws, np.ones(256)]))
    error = draws[rows].mean(axis=0) - draws.mean(axis=0)
    assert len(set(rows)) == DRAWS
    assert np.sqrt(np.mean(error**2)) < 0.5 / np.sqrt(DRAWS)
    assert 0.85 < draws[rows].std() < 1.1


def test_a_fit_with_too_few_draws_repeats_them():
    assert set(balanced_draws(np.arange(3.0)[:, None])) == {0, 1, 2}
