"""Each site's background, as a factor on the region's: a running estimate from the results so far.

The factor is the posterior mean of a gamma-Poisson model that compares a site's results with those that the
region's background would have given. A result counts only as far as no bloom explains it.
"""

from typing import NamedTuple

import numpy as np

from habsmc.model.observation import ObservationModel
from habsmc.model.whole_cells import reaches
from habsmc.runtime.arrays import Array
from habsmc.study.samples import NON_DETECT, Observations

PRIOR_WEIGHT = 3.0  # the region's background counts as much as this many results at the detection limit
MOST_RISE = 3.0  # a result counts for at most this many times its expected level, plus the limit


class Backgrounds(NamedTuple):
    """[site] sums of results, with non-detects as 0: as seen, and as expected with a factor of 1."""

    seen: Array
    expected: Array

    def factors(self, limit: float) -> Array:
        return (PRIOR_WEIGHT * limit + self.seen) / (PRIOR_WEIGHT * limit + self.expected)

    def with_results(
        self,
        new: Observations,
        model: ObservationModel,
        blooms: Array,
        limit: float,
        rng: np.random.Generator,
    ) -> "Backgrounds":
        """Return the backgrounds after learning from a step's results.

        `blooms` [particle, sample] are concentrations, and `model` has the particles' delta and tau.
        """
        factors = self.factors(limit)[new.site]
        background = model.delta * factors
        level = background + blooms
        share, most = (background / level).mean(axis=0), MOST_RISE * np.median(level, axis=0) + limit
        drawn = model.draw(np.log(level), rng, new.variance)
        expected = np.minimum(np.exp(drawn) * reaches(drawn, limit, model.count_unit), most).mean(axis=0)
        seen = np.minimum(np.exp(new.log_value) * (new.censor != NON_DETECT), most)
        return Backgrounds(
            self.seen + np.bincount(new.site, share * seen, len(self.seen)),
            self.expected + np.bincount(new.site, share * expected / factors, len(self.seen)),
        )
