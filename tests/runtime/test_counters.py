"""Counter-based random numbers."""

import numpy as np
from scipy import stats

from habsmc.runtime.counters import fill_normals


def test_normals_are_standard_and_independent_within_and_between_seeds():
    draws = np.empty((4, 100_000))
    fill_normals(1, draws[0], draws[1])
    fill_normals(2, draws[2], draws[3])
    assert all(stats.kstest(row, "norm").pvalue > 0.001 for row in draws)
    correlations = np.corrcoef([*draws, np.roll(draws[0], 1)])
    assert np.abs(correlations - np.eye(5)).max() < 4 / np.sqrt(draws.shape[1])
