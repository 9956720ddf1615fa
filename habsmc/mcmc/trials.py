"""Runs of a noisy likelihood before the chains begin: side by side, and saved a round at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from habsmc.mcmc.correlated import Estimator
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.executors import Executor
from habsmc.runtime.streams import stream

LOWEST_TERM = -1e100
TREND_PENALTY = 3.0  # of the ridge regression on normal scores


def _run(estimator: Estimator, task: tuple[Array, Array]) -> Array:
    return np.nan_to_num(estimator.terms(*task), nan=LOWEST_TERM, neginf=LOWEST_TERM)


@dataclass(frozen=True)
class Trials:
    """`remember(name, work)` returns what was saved under the name, or else does the work and saves that."""

    estimator: Estimator
    seed: int
    executor: Executor
    remember: Callable[[str, Callable[[], Arrays]], Arrays]

    def seeds(self, purpose: str, index: int) -> Array:
        return self.estimator.draw_seeds(stream(self.seed, purpose, index))

    def terms(self, points: Array, seeds: list[Array]) -> Array:
        """Return the log-likelihood's terms [point, part], from one run at each point."""
        return np.array(
            list(self.executor.map(partial(_run, self.estimator), zip(points, seeds, strict=True)))
        )

    def noise(self, name: str, points: Array, runs: int) -> float:
        """Return the SD of the log-likelihood, from this many runs at each of [point, parameter]."""

        def measure() -> Arrays:
            seeds = [self.seeds("noise", index) for index in range(runs * len(points))]
            terms = self.terms(np.repeat(points, runs, axis=0), seeds).reshape(len(points), runs, -1)
            return {"variance": terms.sum(axis=2).var(axis=1, ddof=1)}

        return float(np.sqrt(self.remember(name, measure)["variance"].mean()))

    def noise_trend(self, name: str, points: Array) -> Array:
        """Return [1 + parameter] the intercept and slopes of the cube root of the variance, over its mean.

        Two runs at a point give its variance, since they differ in each of many terms. Its cube root is
        nearly normal: Wilson and Hilferty (1931), "The distribution of chi-square", PNAS 17.
        """

        def measure() -> Arrays:
            seeds = [self.seeds("noise trend", index) for index in range(2 * len(points))]
            terms = self.terms(np.repeat(points, 2, axis=0), seeds)
            return {"variance": ((terms[::2] - terms[1::2]) ** 2).sum(axis=1) / 2}

        variance, centre = self.remember(name, measure)["variance"], points.mean(axis=0)
        root, offsets = np.cbrt(variance), points - centre
        slopes = np.linalg.solve(offsets.T @ offsets + TREND_PENALTY * np.eye(len(centre)), offsets.T @ root)
        mean = np.mean(np.maximum(root.mean() + offsets @ slopes, 0) ** 3)
        return np.append(root.mean() - slopes @ centre, slopes) / np.cbrt(max(mean, 1e-300))
