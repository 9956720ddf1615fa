"""The classic sampler in plain numpy and scipy, with two forward runs for each update. No habsmc kernel.

It is for the default priors, uniform onsets, one transport matrix and samples that are all counts.
"""

import numpy as np
from scipy import stats

from habsmc.model.priors import base_prior
from habsmc.study.problem import Problem


class PlainClassic:
    """The state holds `alpha`, `beta` and `tau` [1], and `site`, `onset`, `duration` and `size` [event]."""

    def __init__(self, problem: Problem, event_count: int, rng: np.random.Generator):
        self.observed, self.steps, self.volume = problem.observed, problem.steps, problem.sites.volume
        self.matrix, self.delta = problem.flow.matrix(0).toarray(), base_prior(problem.model, "delta").first
        self.rng, self.duration_prior = rng, stats.nbinom(6, 0.75)
        self.positive_priors = {"alpha": stats.gamma(2), "size": stats.gamma(1), "tau": stats.gamma(1)}
        self.state = {  # in the order of a sweep
            "alpha": rng.gamma(2, size=1),
            "beta": rng.random(1),
            "site": rng.integers(len(self.volume), size=event_count),
            "onset": rng.integers(self.steps, size=event_count),
            "duration": rng.negative_binomial(6, 0.75, event_count),
            "size": rng.gamma(1, size=event_count),
            "tau": rng.gamma(1, size=1),
        }

    def log_likelihood(self, state) -> float:
        mass, growth = np.zeros((2, self.steps, len(self.volume)))
        for site, onset, duration, size in zip(
            *(state[k] for k in ("site", "onset", "duration", "size")), strict=True
        ):
            mass[onset, site] += size
            growth[onset : onset + duration + 1, site] = state["alpha"][0]
        carried = state["beta"][0] * self.matrix
        for step in range(1, self.steps):
            mass[step] += growth[step] * mass[step - 1] + mass[step - 1] @ carried
        mean = np.log(self.delta + (mass / self.volume)[self.observed.step, self.observed.site])
        return stats.norm.logpdf(self.observed.log_value, mean, state["tau"][0] ** -0.5).sum()

    def propose(self, name, old):
        """A new value, and the log ratio of priors with any Hastings term."""
        rng, steps = self.rng, self.steps
        if name == "beta":
            return rng.random(), 0.0
        if name in ("site", "onset"):
            return rng.integers(len(self.volume) if name == "site" else steps), 0.0
        if name == "duration":
            new = rng.binomial(steps, (1 + old) / (2 + steps))
            back, forth = stats.binom.logpmf([old, new], steps, (1 + np.array([new, old])) / (2 + steps))
            return new, np.subtract(*self.duration_prior.logpmf([new, old])) + back - forth
        new = rng.normal(old, {"alpha": 4.0, "size": 0.1, "tau": 0.5}[name])
        return new, np.subtract(*self.positive_priors[name].logpdf([new, old]))

    def sweep(self) -> None:
        for name in list(self.state):
            for position in range(len(self.state[name])):
                proposal = self.state | {name: self.state[name].copy()}
                proposal[name][position], log_ratio = self.propose(name, self.state[name][position])
                if log_ratio == -np.inf:
                    continue
                log_ratio += self.log_likelihood(proposal) - self.log_likelihood(self.state)
                if np.log(self.rng.random()) < log_ratio:
                    self.state = proposal
