"""Chooses the few draws of a fit that a forecast follows.

A risk is nearly linear in the parameters. So draws whose mean and spread match the whole fit's give nearly
the whole fit's risks, where draws taken at random would move them by a few points.
"""

import numpy as np
from scipy.special import ndtri

from habsmc.runtime.arrays import Array

DRAWS = 12
TRACKED = "tracked_draws"  # the key of a fit's details that holds their positions
MOST_CANDIDATES, EXCHANGE_ROUNDS = 512, 4
SPREAD_WEIGHT = 0.1  # of an error in the variance, beside one in the mean
EVENLY_SPACED_SETS = 20


def balanced_draws(draws: Array) -> list[int]:
    """Return rows of [draw, parameter], found by exchanging one at a time for the best there is."""
    rows = np.linspace(0, len(draws) - 1, min(len(draws), MOST_CANDIDATES)).astype(int)
    values = draws[rows][:, draws.min(axis=0) < draws.max(axis=0)]
    scores = ndtri((values.argsort(axis=0).argsort(axis=0) + 0.5) / len(rows))
    moments = np.hstack([scores, np.sqrt(SPREAD_WEIGHT) * (scores**2 - (scores**2).mean(axis=0))])
    chosen = np.linspace(0, len(rows) - 1, DRAWS).astype(int)
    for place in EXCHANGE_ROUNDS * list(range(DRAWS)) if len(rows) > DRAWS else []:
        others = np.delete(chosen, place)
        error = np.square(moments[others].sum(axis=0) + moments).sum(axis=1)
        error[others] = np.inf
        chosen[place] = error.argmin()
    return rows[chosen].tolist()


def evenly_spaced_draws(draws: Array) -> Array:
    """Return the rows for a fit that names none: the evenly spaced set nearest to all in mean and spread.

    States that were saved with such a fit hold these very draws.
    """
    rows = np.linspace(0, len(draws) - 1, DRAWS * EVENLY_SPACED_SETS).astype(int).reshape(DRAWS, -1)
    values = draws[rows][..., draws.min(axis=0) < draws.max(axis=0)]
    scores = (values - values.mean(axis=(0, 1))) / np.maximum(values.std(axis=(0, 1)), 1e-300)
    return rows[:, (scores.mean(axis=0) ** 2 + (scores.std(axis=0) - 1) ** 2).sum(axis=1).argmin()]
