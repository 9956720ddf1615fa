"""Adaptive Metropolis: a random walk that learns its own scale and covariance, on log and logit scales.

Haario, Saksman and Tamminen (2001), "An adaptive Metropolis algorithm", Bernoulli 7; with the global scaling
of Andrieu and Thoms (2008), "A tutorial on adaptive MCMC", Statistics and Computing 18.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from habsmc.runtime.arrays import Array
from habsmc.study.distributions import Prior

EXACT_TARGET = 0.234
DIAGONAL_STEPS = 100
DIAGONAL_SHARE = 0.05
PILOT_WORTH = 400  # a pilot's covariance counts as this many steps of adaptation
FARTHEST = 700.0  # exp overflows soon after


def noisy_target(noise: float) -> float:
    """Return the acceptance rate to aim for when the log-likelihood estimate has standard deviation `noise`.

    Even a step of zero is then accepted at only 2 Phi(-noise / sqrt 2), so a fixed target could shrink the
    step to nothing. Half of that ceiling is near the optimum, and always within reach.
    """
    return min(EXACT_TARGET, max(0.5 * math.erfc(noise / 2), 0.02))


def to_line(prior: Prior, value: float) -> float:
    """Return a value in the prior's support, as a point on the real line."""
    low, high = prior.support
    if math.isinf(low):
        return value
    above = math.log(max(value - low, 1e-300))
    return above if math.isinf(high) else above - math.log(max(high - value, 1e-300))


def from_line(prior: Prior, point: float) -> float:
    low, high = prior.support
    if math.isinf(low):
        return point
    grown = math.exp(min(point, FARTHEST))
    return low + (grown if math.isinf(high) else (high - low) * (grown / (1 + grown)))


def _log_jacobian(prior: Prior, value: float) -> float:
    """Return log |d value / d point|, up to a constant."""
    gaps = [abs(value - bound) for bound in prior.support if math.isfinite(bound)]
    return sum(math.log(gap) if gap > 0 else -math.inf for gap in gaps)


class Proposed(NamedTuple):
    """Accept `values` if log(u) < the log-likelihood ratio + `log_ratio`.

    `log_ratio` holds the priors and the Jacobians. Where it is minus infinity, reject without a look.
    """

    values: Array
    log_ratio: float
    diagonal: bool


class Adaptation(NamedTuple):
    """What the walk has learned in `steps` steps. A chain keeps it inside its own state.

    mean, covariance  [free] and [free, free] of the chain, on the scales on which it walks
    log_scales        [2] the log of the factor on the variance: of diagonal steps, then of full ones
    """

    steps: int
    mean: Array
    covariance: Array
    log_scales: Array


@dataclass(frozen=True)
class AdaptiveProposal:
    """Proposes a vector with one value for each prior; fixed ones keep theirs."""

    priors: tuple[Prior, ...]
    target: float = EXACT_TARGET

    @cached_property
    def _free(self) -> list[int]:
        return [index for index, prior in enumerate(self.priors) if not prior.is_fixed]

    def to_line(self, values: Array) -> Array:
        """Return [free] the free values, on the scales on which they walk."""
        return np.array([to_line(self.priors[index], values[index]) for index in self._free])

    def from_line(self, point: Array) -> Array:
        """Return [prior] the inverse of `to_line`, with the fixed values filled in."""
        values = np.array([prior.first for prior in self.priors], float)
        for index, coordinate in zip(self._free, point, strict=True):
            values[index] = from_line(self.priors[index], coordinate)
        return values

    def log_prior(self, values: Array) -> float:
        """Return the log density of `to_line(values)` under the priors, up to a constant."""
        pairs = ((self.priors[index], values[index]) for index in self._free)
        return sum(prior.log_density(value) + _log_jacobian(prior, value) for prior, value in pairs)

    def covariance_of(self, draws: Array) -> Array:
        """Return [free, free] the covariance of [draw, prior] pilot draws, as `start` takes it."""
        points = np.array([self.to_line(values) for values in draws])
        centred = points - points.mean(axis=0)
        return centred.T @ centred / len(points)

    def start(self, values: Array, covariance: Array | None = None) -> Adaptation:
        """Return the state of a chain at `values`.

        With a pilot's covariance, the diagonal phase is skipped.
        """
        size = max(len(self._free), 1)
        return Adaptation(
            steps=0 if covariance is None else PILOT_WORTH,
            mean=self.to_line(values),
            covariance=0.1**2 * np.eye(len(self._free)) if covariance is None else covariance,
            log_scales=np.log([0.1**2 / size, 2.38**2 / size]),
        )

    def propose(self, state: Adaptation, values: Array, rng: np.random.Generator) -> Proposed:
        diagonal = bool(state.steps < DIAGONAL_STEPS or rng.random() < DIAGONAL_SHARE)
        step = rng.standard_normal(len(self._free))
        if not diagonal:
            covariance = state.covariance
            ridge = np.diag(1e-6 * covariance.diagonal() + 1e-14)  # a stuck chain's covariance is singular
            step = np.linalg.cholesky(covariance + ridge) @ step
        log_scale = state.log_scales[0 if diagonal else 1]
        proposed = self.from_line(self.to_line(values) + math.exp(log_scale / 2) * step)
        # The walk is symmetric on the line, so the ratio is that of the prior's densities there.
        log_prior = self.log_prior(proposed)
        log_ratio = log_prior - self.log_prior(values) if log_prior > -math.inf else -math.inf
        return Proposed(proposed, log_ratio, diagonal)

    def adapt(self, state: Adaptation, proposed: Proposed, acceptance: float, values: Array) -> Adaptation:
        """Return the new state, given a step's acceptance probability and where the chain now is."""
        steps = state.steps + 1
        gain = (1 + steps) ** -0.6
        log_scales = state.log_scales.copy()
        if not proposed.diagonal:
            log_scales[1] += gain * (acceptance - self.target)
        elif steps <= DIAGONAL_STEPS:
            log_scales[0] += gain * (acceptance - self.target)
        # That gain remembers only steps^0.6 draws, too few for a covariance that is about to be frozen.
        gain = min(gain, 4 / steps)
        deviation = self.to_line(values) - state.mean
        covariance = state.covariance
        return Adaptation(
            steps=steps,
            mean=state.mean + gain * deviation,
            covariance=covariance + gain * (np.outer(deviation, deviation) - covariance),
            log_scales=log_scales,
        )


def acceptance_probability(log_ratio: float) -> float:
    """Return min(1, exp(log_ratio)); 0 where both likelihoods were zero and the ratio is undefined."""
    return 0.0 if math.isnan(log_ratio) else math.exp(min(log_ratio, 0.0))
