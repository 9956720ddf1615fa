"""The toxin model's fit: a normal approximation at the peak of the posterior, on the smooth likelihood.

The curvature comes from outer products of each result's scores (BHHH): Berndt, Hall, Hall and Hausman (1974),
"Estimation and inference in nonlinear structural models", Annals of Economic and Social Measurement 3.
"""

import numpy as np

from habsmc.engines.fit_job import FitJob
from habsmc.engines.posterior import LAPLACE, Fit
from habsmc.engines.toxin.gaussian_sum import smooth_log_likelihood
from habsmc.engines.toxin.parameters import held_values, scale_toxin_model
from habsmc.engines.toxin.system import ToxinSetting
from habsmc.mcmc.chains import Chains
from habsmc.runtime.arrays import Array
from habsmc.runtime.executors import Executor
from habsmc.runtime.progress import track
from habsmc.runtime.streams import stream
from habsmc.study.problem import Problem

DRAWS = 250
GAP = 1e-5  # of a difference, in prior SDs
FURTHEST = 6.0  # from the prior's centre, likewise
MOST_ROUNDS = 40
SHARES = np.array([0.1, 0.3, 0.6, 1.0, 1.6, 2.5])  # of Newton's step, to try
LEAST_GAIN = 0.1  # a round that gains less log posterior than this has reached the peak


class ToxinPosterior:
    """The log posterior of the free parameters' standard scores under the prior."""

    def __init__(self, problem: Problem) -> None:
        self.model, self.held = scale_toxin_model(problem), held_values(problem)
        self.free = tuple(name for name in self.model.names if name not in self.held)
        self._setting = ToxinSetting(self.model, problem, np.unique(problem.observed.site))
        self._steps = problem.steps

    def terms(self, point: Array) -> Array:
        """Return [result] the log-likelihood."""
        values = self.model.values(np.clip(point, -FURTHEST, FURTHEST), self.held)
        named = {name: float(value) for name, value in values.items()}
        terms = smooth_log_likelihood(self._setting.system(named, self._steps), self._setting.results(named))
        return np.nan_to_num(terms, nan=-1e3, neginf=-1e3)

    def scores(self, point: Array, executor: Executor) -> tuple[float, Array]:
        """Return the log posterior, and the derivatives [parameter, result] of the log-likelihood."""
        here, *moved = executor.map(self.terms, [point, *(point + GAP * np.eye(len(point)))])
        return here.sum() - point @ point / 2, (np.array(moved) - here) / GAP

    def root(self, point: Array, executor: Executor) -> Array:
        """Return a square root of the covariance that the curvature there implies."""
        scores = self.scores(point, executor)[1]
        return np.linalg.inv(np.linalg.cholesky(np.eye(len(point)) + scores @ scores.T)).T

    def height(self, point: Array) -> float:
        return float(self.terms(point).sum() - point @ point / 2)

    def climb(self, point: Array, executor: Executor) -> tuple[Array, float, float]:
        """Return the best point along one step of Newton's method, its height, and the height gained."""
        height, scores = self.scores(point, executor)
        centred = scores - scores.mean(axis=1, keepdims=True)
        step = np.linalg.solve(np.eye(len(point)) + centred @ centred.T, scores.sum(axis=1) - point)
        tried = point + np.outer(SHARES, step / np.abs(step).max(initial=1.0))
        heights = np.array([height, *executor.map(self.height, list(tried))])
        return (
            np.vstack([point, tried])[heights.argmax()],
            float(heights.max()),
            float(heights.max() - height),
        )


def fit_toxin(job: FitJob) -> Fit:
    posterior = ToxinPosterior(job.problem)
    peak = np.zeros(len(posterior.free))
    for _ in track(range(MOST_ROUNDS), "Fitting the toxin model"):
        peak, height, gain = posterior.climb(peak, job.executor)
        if reached := gain < LEAST_GAIN:
            break
    # Each draw is followed by its mirror image, so that any leading few are centred on the peak.
    count = job.draws or DRAWS
    normal = stream(job.seed, "toxin fit").standard_normal((job.chains, (count + 1) // 2, 1, len(peak)))
    normal = (normal * [[1], [-1]]).reshape(job.chains, -1, len(peak))[:, :count]
    draws = posterior.model.values(peak + normal @ posterior.root(peak, job.executor).T, posterior.held)
    reason = "The draws are from a normal approximation to the posterior, on an approximate likelihood."
    details = {"toxin_model": posterior.model.as_json(), "reached_peak": reached, "log_posterior": height}
    return job.result(LAPLACE, reason, Chains(draws, {}, None), posterior.free, details, approximate=True)
