"""The block filter's log-likelihood as the samplers take it: a function of normal scores and seeds."""

from dataclasses import dataclass

import numpy as np

from habsmc.engines.field.block_filter import BlockFilter, draw_seeds
from habsmc.mcmc.normal_scores import from_score
from habsmc.runtime.arrays import Array

MOST_PARTS = 400

STEEPNESS, MOST_DOUBLINGS = 1.5, 4  # the particles go with this power of the variance, whose tail is heavy
MOST_AT_A_POINT = 1024


@dataclass(frozen=True, eq=False)
class BlockEstimator:
    """An `Estimator`. A point has a score for each of the model's free parameters.

    The estimate is far noisier where blooms are large and last long, and a lucky one there can hold a chain
    for hundreds of steps. So the particles double as the variance grows, by the `noise_trend` (see
    `Trials`). Their number depends on the point alone, so a chain still has a fixed target. Finer steps would
    do harm: two runs with the same seeds share their noise only if they have as many particles.
    """

    block: BlockFilter
    particles: int
    noise_trend: Array | None = None

    def particles_at(self, point: Array) -> int:
        if self.noise_trend is None:
            return self.particles
        variance = max((self.noise_trend @ np.append(1, point)) ** 3, 1.0)
        doublings = min(int(STEEPNESS * np.log2(variance)), MOST_DOUBLINGS)
        return min(self.particles << doublings, max(self.particles, MOST_AT_A_POINT))

    def values(self, point: Array) -> dict[str, float]:
        """Return the values of all the parameters at a point, fixed ones too."""
        model = self.block.setting.model
        scores = dict(zip(model.free, point.tolist(), strict=True))
        return {
            name: float(from_score(prior, scores[name])) if name in scores else prior.first
            for name, prior in model.priors.items()
        }

    def draw_seeds(self, rng: np.random.Generator) -> Array:
        return draw_seeds(rng, self.block.setting.problem.steps)

    def terms(self, point: Array, seeds: Array) -> Array:
        """Return the log-likelihood, summed over equal runs of samples.

        It leaves out the default surges, which is an approximation. No fit changes them, and they are so rare
        and so large that they would treble the estimate's noise.
        """
        values = self.values(point)
        if "surge_rate" not in self.block.setting.problem.model.priors:
            values["surge_rate"] = 0.0
        by_sample = self.block.whole_run(values, self.particles_at(point), seeds).by_sample
        count = max(len(by_sample), 1)
        return np.bincount(np.arange(len(by_sample)) * min(count, MOST_PARTS) // count, by_sample, 1)

    def work(self, particles: float) -> float:
        """Return roughly the work of a run, from the problem's size alone.

        A unit takes about 0.4 microseconds.
        """
        problem = self.block.setting.problem
        sites, links = len(problem.sites), len(problem.flow.inward.share) / len(problem.flow.inward.first)
        step = 20 + 0.6 * sites + particles * (sites + links / 10) / 100
        return 3000 + problem.steps * step + (1.5 + 0.075 * particles) * len(problem.samples)
