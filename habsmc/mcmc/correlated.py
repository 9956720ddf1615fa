"""A step of correlated pseudo-marginal Metropolis-Hastings.

The likelihood's estimate depends on one seed for each step of time. A proposal renews the seeds of one
stretch of time and keeps the rest, so that the noise in two estimates largely cancels. Tran, Kohn, Quiroz and
Villani (2016), "The block pseudo-marginal sampler", arXiv:1603.02485; Deligiannidis, Doucet and Pitt (2018),
"The correlated pseudomarginal method", JRSS B 80.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from habsmc.mcmc.adaptive import acceptance_probability
from habsmc.mcmc.hamiltonian import Hamiltonian
from habsmc.runtime.arrays import Array

RENEWAL_VARIANCE = 0.6  # the noise that new seeds may add to the log of the acceptance ratio
LEAST_RENEWED, MOST_RENEWED = 0.02, 0.25  # even in little noise, a chain should be able to keep a lucky seed


class Estimator(Protocol):
    """A picklable estimate of the log-likelihood at a point in normal scores."""

    def draw_seeds(self, rng: np.random.Generator) -> Array: ...

    def terms(self, point: Array, seeds: Array) -> Array:
        """Return the log-likelihood [part] of each part of the data, given the earlier parts."""


class Walker(NamedTuple):
    """A chain's state. The estimate is never drawn again, even when it was lucky: that would bias it."""

    point: Array
    seeds: Array
    log_likelihood: float

    @property
    def height(self) -> float:
        return self.log_likelihood - 0.5 * self.point @ self.point


class Move(NamedTuple):
    """`tried` is the proposed point and its terms, if they were estimated."""

    walker: Walker
    accepted: bool
    tried: tuple[Array, Array] | None


def renewed_share(noise: float) -> float:
    """Return the mean share of the seeds to renew, where the log-likelihood's estimate has this SD."""
    return float(np.clip(RENEWAL_VARIANCE / max(2 * noise**2, RENEWAL_VARIANCE), LEAST_RENEWED, MOST_RENEWED))


def move(
    estimator: Estimator, proposal: Hamiltonian, renewed: float, walker: Walker, rng: np.random.Generator
) -> Move:
    point, log_hastings = proposal.propose(walker.point, rng)
    if log_hastings == -math.inf:
        return Move(walker, False, None)
    # Seeds are renewed from their own distribution, so they add nothing to the ratio.
    place = (np.arange(len(walker.seeds)) / len(walker.seeds) + rng.random()) % 1
    seeds = np.where(place < 2 * renewed * rng.random(), estimator.draw_seeds(rng), walker.seeds)
    terms = estimator.terms(point, seeds)
    proposed = Walker(point, seeds, float(terms.sum()))
    rise = (proposed.height - walker.height) / proposal.temperature
    accepted = rng.random() < acceptance_probability(rise + log_hastings)
    return Move(proposed if accepted else walker, accepted, (point, terms))
