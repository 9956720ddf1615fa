"""How much the currents count: the weight of the event tracker in a linear pool with the field tracker.

Each visit's results are taken to come from one tracker's forecast or the other's, with an unknown chance, the
weight. Its posterior is updated on a grid as results arrive, so it uses only the past. Geweke and Amisano
(2011), "Optimal prediction pools", Journal of Econometrics 164.
"""

import numpy as np

from habsmc.runtime.arrays import Array

GRID = (np.arange(50) + 0.5) / 50
# Beta(3, 1). The user trusts the matrix enough to give it, and where there is no station, which no score
# can check, the field tracker has little to go on.
PRIOR = GRID**2
MEMORY_DAYS = 365.0  # older evidence fades over this time


def with_scores(evidence: Array, days: float, events: Array, field: Array) -> Array:
    """Return the log-likelihood [grid] `days` later, after visits with these log scores [visit]."""
    pooled = np.logaddexp(np.log(GRID)[:, None] + events, np.log1p(-GRID)[:, None] + field)
    updated = np.exp(-days / MEMORY_DAYS) * evidence + pooled.sum(axis=1)
    return updated - updated.max()


def events_weight(evidence: Array) -> float:
    """Return the posterior mean of the event tracker's weight."""
    return float(np.average(GRID, weights=PRIOR * np.exp(evidence)))
