"""The bootstrap filter and the block filter on a user's model.

Gordon, Salmond and Smith (1993), "Novel approach to nonlinear/non-Gaussian Bayesian state estimation", IEE
Proceedings F 140. Both filters resample at every step that has samples, so particles never carry weights.
"""

from collections.abc import Mapping

import numpy as np

from habsmc.engines.custom.dynamics import Dynamics, Particles, quiet_arithmetic
from habsmc.engines.custom.observation import Weigher
from habsmc.engines.custom.selection import (
    block_ancestors,
    blocks_of,
    bootstrap_ancestors,
    resample_blocks,
)
from habsmc.engines.custom.setting import Setting
from habsmc.runtime.arrays import Array


class FilterRun:
    """One run of a filter at one set of parameter values.

    `seeds` [step + 1] come from `draw_seeds`. As steps are taken in, the run fills in two arrays:

    terms  [visit] the log predictive density of each visit, given those before it. Unless `by_visit`, the
           bootstrap filter saves time by giving a step's total as that of its last visit
    ess    [visit] the effective sample size of the weights that the visit was part of
    """

    def __init__(
        self, setting: Setting, values: Mapping[str, float], method: str, seeds: Array, by_visit: bool = True
    ) -> None:
        self._setting, self._method, self._by_visit = setting, method, by_visit
        self._dynamics, self._weigher = Dynamics(setting, values), Weigher(setting, values)
        self._seeds = seeds.tolist()
        self.terms, self.ess = np.zeros((2, len(setting.visits.site)))

    def start(self, count: int) -> Particles:
        return self._dynamics.start(count, self._seeds[0])

    def move(self, particles: Particles, step: int) -> Particles:
        """Take the particles into `step`. The arrays that are given may be overwritten."""
        return self._dynamics.move(particles, step, self._seeds[step + 1])

    def take_in(self, particles: Particles, step: int) -> Particles:
        """Resample on the samples of `step`. Any array [particle, site, ...] may be added to `particles`."""
        visits, seed = self._setting.visits, self._seeds[step + 1]
        first, stop = visits.first_visit[step : step + 2]
        if first == stop:
            return particles
        x, first_sample = particles[0], visits.first_sample[first : stop + 1]
        log_densities = self._weigher.log_densities(x, step)
        terms, ess = self.terms[first:stop], self.ess[first:stop]
        if self._method == "bootstrap":
            ancestors = bootstrap_ancestors(log_densities, first_sample, seed, self._by_visit, terms, ess)
            return [part.take(ancestors, axis=0, mode="clip") for part in particles]  # "clip" is the quickest
        sites = visits.site[first:stop]
        ancestors = block_ancestors(log_densities, first_sample, sites, x, seed, terms, ess)
        block_of = blocks_of(self._setting.problem.flow, step, sites)
        return [resample_blocks(part, ancestors, block_of) for part in particles]

    def over_all_steps(self, count: int) -> "FilterRun":
        """Run `count` particles through the whole problem, and return the run."""
        with quiet_arithmetic():
            particles = self.start(count)
            for step in range(self._setting.problem.steps):
                particles = self.take_in(self.move(particles, step), step)
        return self
