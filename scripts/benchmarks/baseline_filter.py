"""The base model as a careful user of `particles` would write it. It calls none of habsmc's kernels.

Everything is vectorised over particles, onsets are drawn only where they occur, and only sampled sites are
evaluated. The library expects a particle to be a row of an array, as in `RowModel`. `ColumnModel` works round
that with a class of its own, because scipy's sparse product is several times quicker on columns.
"""

import numpy as np
import particles
from scipy.special import log_ndtr

from habsmc.model.priors import base_prior
from habsmc.study.problem import Problem

DENSE_UP_TO = 50  # sites; below this a dense product beats a sparse one


class State:
    """Mass and the step at which growth ends, both [site, particle]. The library resamples by indexing."""

    def __init__(self, mass, ends):
        self.mass, self.ends = mass, ends

    def __getitem__(self, ancestors):
        return State(self.mass.take(ancestors, axis=1), self.ends.take(ancestors, axis=1))


class ColumnModel(particles.FeynmanKac):
    """For one transport matrix, uniform onsets, gamma sizes and negative binomial durations."""

    def __init__(self, problem: Problem, theta, rng):
        super().__init__(problem.steps)
        self.alpha, beta, self.tau, self.delta, self.onset_rate = theta
        self.rng, self.observed, self.volume = rng, problem.observed, problem.sites.volume
        self.size, self.duration = (base_prior(problem.model, name) for name in ("size", "duration"))
        carried = (beta * problem.flow.matrix(0).T).tocsr()
        self.carried = carried.toarray() if len(self.volume) <= DENSE_UP_TO else carried

    def M0(self, N):
        shape = (len(self.volume), N)
        return self.M(0, State(np.zeros(shape), np.zeros(shape, np.int16)))

    def M(self, t, xp):
        rng, (sites, count) = self.rng, xp.mass.shape
        onsets = rng.poisson(self.onset_rate * count)
        cells = rng.integers(sites * count, size=onsets)
        durations = rng.negative_binomial(self.duration.first, self.duration.second, onsets)
        np.maximum.at(xp.ends.ravel(), cells, (t + 1 + durations).astype(np.int16))
        mass = self.carried @ xp.mass
        growing = np.flatnonzero(xp.ends > t)
        mass.ravel()[growing] += self.alpha * xp.mass.ravel()[growing]
        np.add.at(mass.ravel(), cells, rng.gamma(self.size.first, 1 / self.size.second, onsets))
        return State(mass, xp.ends)

    def logG(self, t, xp, x):
        rows = slice(*self.observed.first[t : t + 2])
        site, counted = self.observed.site[rows], self.observed.censor[rows] == 0
        mean = np.log(self.delta + x.mass[site] / self.volume[site, None])
        z = (self.observed.log_value[rows, None] - mean) * np.sqrt(self.tau)
        constant = 0.5 * counted.sum() * np.log(self.tau / (2 * np.pi))
        return constant - 0.5 * np.square(z[counted]).sum(axis=0) + log_ndtr(z[~counted]).sum(axis=0)


class RowModel(ColumnModel):
    """The same in the library's usual form: a particle is a row, here of masses and then ends of growth."""

    def M0(self, N):
        return self.M(0, np.zeros((N, 2 * len(self.volume))))

    def M(self, t, xp):
        rng, sites, x = self.rng, len(self.volume), xp.copy()
        before, mass, ends = xp[:, :sites], x[:, :sites], x[:, sites:]
        onsets = rng.poisson(self.onset_rate * len(x))
        cells = rng.integers(len(x), size=onsets), rng.integers(sites, size=onsets)
        np.maximum.at(
            ends, cells, t + 1.0 + rng.negative_binomial(self.duration.first, self.duration.second, onsets)
        )
        mass[:] = before @ self.carried.T + self.alpha * (ends > t) * before
        np.add.at(mass, cells, rng.gamma(self.size.first, 1 / self.size.second, onsets))
        return x

    def logG(self, t, xp, x):
        return super().logG(t, None, State(x.T, None))


def baseline_estimate(model: ColumnModel, count: int) -> float:
    """The log-likelihood from the library's bootstrap filter with its default settings."""
    np.random.seed(model.rng.integers(2**32))  # noqa: NPY002 (the library resamples with the global generator)
    run = particles.SMC(fk=model, N=count, collect="off")
    run.run()
    return run.logLt
