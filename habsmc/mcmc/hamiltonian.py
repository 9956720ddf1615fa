"""Proposals that follow Hamiltonian dynamics on a surrogate, and are accepted on the real posterior.

Leapfrog steps are reversible and keep volume whatever force drives them, so a wrong surrogate slows a chain
but cannot bias it. Rasmussen (2003), "Gaussian processes to speed up hybrid Monte Carlo for expensive
Bayesian integrals", Bayesian Statistics 7.

One path seldom gets from an arm of the posterior to its body. So a proposal may be a whole chain of paths on
the surrogate: the surrogate transition method of Liu (2001), Monte Carlo Strategies in Scientific Computing.
"""

import math
from typing import NamedTuple

import numpy as np

from habsmc.mcmc.surrogate import Surrogate
from habsmc.runtime.arrays import Array

LONGEST_PATH = 7.0  # about pi / 2 gives an independent draw of a normal, but a curved ridge needs more
WALK_SHARE = 0.05  # of proposals ignore the surrogate, so that no error in it can hold a chain
CHAINED_SHARE = 0.7  # of the others, where chains of paths are allowed
DIVERGENCE = 10.0  # a larger change of the surrogate's own energy is refused without a run
STEP_SIZES = (0.4, 0.28, 0.2, 0.14, 0.1, 0.07, 0.05)
GOOD_ENERGY_ERROR = 0.5
LEAST_CURVATURE = 0.7  # the prior's is 1


class Hamiltonian(NamedTuple):
    """`covariance_root` [parameter, parameter] times its transpose is roughly the posterior's covariance.

    The target is the posterior to the power 1 / `temperature`. A proposal chains up to `most_paths` paths.
    """

    surrogate: Surrogate
    covariance_root: Array
    step_size: float
    temperature: float = 1.0
    most_paths: int = 1

    def _path(self, point: Array, length: float, rng: np.random.Generator) -> tuple[Array, float, float]:
        """Follow a path.

        Return its end, the kinetic energy lost on the way, and the error in the total energy.
        """
        steps = max(math.ceil(length / self.step_size), 1)
        step_size, there = length / steps, point
        first = math.sqrt(self.temperature) * rng.standard_normal(len(point))
        momentum = first + 0.5 * step_size * self.surrogate.gradient(there) @ self.covariance_root
        for left in range(steps - 1, -1, -1):
            there = there + step_size * self.covariance_root @ momentum
            momentum += (
                (step_size if left else 0.5 * step_size)
                * self.surrogate.gradient(there)
                @ self.covariance_root
            )
        lost = 0.5 * (first @ first - momentum @ momentum)
        before, after = self.surrogate.log_density(np.array([point, there]))
        return there, lost / self.temperature, (before - after - lost) / self.temperature

    def _any_path(self, point: Array, rng: np.random.Generator) -> tuple[Array, float, float]:
        """Follow a path of random length. Short ones serve where the surrogate is poor."""
        return self._path(point, LONGEST_PATH * rng.random() ** 1.5, rng)

    def _chained_paths(self, point: Array, rng: np.random.Generator) -> tuple[Array, float]:
        """Follow several paths in a row.

        Each is accepted or refused on the surrogate, so together they are reversible for it.
        """
        here = point
        for _ in range(rng.integers(2, self.most_paths + 1)):
            there, _, error = self._any_path(here, rng)
            here = there if rng.exponential() > error else here
        before, after = self.surrogate.log_density(np.array([point, here]))
        return here, (before - after) / self.temperature

    def propose(self, point: Array, rng: np.random.Generator) -> tuple[Array, float]:
        """Return a point and the log of its Hastings term."""
        if rng.random() < WALK_SHARE:
            scale = 2.4 * rng.random() / math.sqrt(max(len(point), 1))
            return point + scale * self.covariance_root @ rng.standard_normal(len(point)), 0.0
        if self.most_paths > 1 and rng.random() < CHAINED_SHARE:
            return self._chained_paths(point, rng)
        there, lost, error = self._any_path(point, rng)
        return there, lost if abs(error) < DIVERGENCE else -math.inf  # the reverse path's is as large


def _mean_curvature(surrogate: Surrogate, points: Array, gap: float = 1e-4) -> Array:
    slopes = np.array(
        [[surrogate.gradient(there) for there in (x, *(x + gap * np.eye(len(x))))] for x in points]
    ).mean(axis=0)
    curvature = (slopes[0] - slopes[1:]) / gap
    return (curvature + curvature.T) / 2


def tune_hamiltonian(surrogate: Surrogate, points: Array, rng: np.random.Generator) -> Hamiltonian:
    """Return a proposal scaled to the curvature at `points`, with the largest accurate step size."""
    values, vectors = np.linalg.eigh(_mean_curvature(surrogate, points))
    covariance_root = vectors / np.sqrt(np.maximum(np.abs(values), LEAST_CURVATURE))
    for step_size in STEP_SIZES:
        proposal = Hamiltonian(surrogate, covariance_root, step_size)
        errors = np.array([proposal._path(point, 6 * step_size, rng)[2] for point in points])
        if np.mean(np.abs(errors) < GOOD_ENERGY_ERROR) >= 0.8:
            break
    return proposal
