"""Poisson-Gamma site rates, for onsets without geography.

    count[i] ~ Poisson(exposure * rate[i]),  rate[i] ~ Gamma(a, b[i]),  b[i] ~ Gamma(c, d)

With c = a + 2 and d = (c - 1) / a, rates have mean 1 and the one number `a`, the evenness, says how alike
they are. It is learned, so even counts give even weights. The exposure has the prior 1 / exposure, which
leaves the sites of the onsets, and not their number, as the evidence.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from habsmc.mcmc.sampler import Plan
from habsmc.runtime.arrays import Array, Arrays
from habsmc.seasons.onsets import Onsets, stack_records

# log(evenness) is normal with mean 0: from nearly all onsets at a few sites, to all sites alike.
LOG_EVENNESS_SD = 2.5
DRAWS, SWEEPS_A_DRAW = 100, 5


def _shape_and_rate_of_b(evenness: float) -> tuple[float, float]:
    return evenness + 2, (evenness + 1) / evenness


def _centre_and_sd_of_log_b(evenness: float) -> tuple[float, float]:
    shape, rate = _shape_and_rate_of_b(evenness)
    return digamma(shape) - math.log(rate), math.sqrt(polygamma(1, shape))


def _log_density(evenness: float, b: Array, exposure: float, counts: Array) -> float:
    """Return the log density of log(evenness) and log(b), with the rates integrated out."""
    shape, rate = _shape_and_rate_of_b(evenness)
    log_b, log_total = np.log(b), np.log(b + exposure)
    ways = gammaln(counts[counts > 0] + evenness) - math.lgamma(evenness)
    likelihood = ways.sum() + np.sum(evenness * log_b - (evenness + counts) * log_total)
    prior = np.sum(shape * (math.log(rate) + log_b) - rate * b) - len(b) * math.lgamma(shape)
    return likelihood + prior - 0.5 * (math.log(evenness) / LOG_EVENNESS_SD) ** 2


def _move_evenness(
    evenness: float, b: Array, exposure: float, counts: Array, rng: np.random.Generator
) -> tuple[float, Array]:
    """Take a step of a random walk on log(evenness).

    The b would pin it, so they move too, at fixed z-scores in logs.
    """
    proposed = evenness * math.exp(rng.choice([0.1, 0.5, 2.0]) * rng.standard_normal())
    (centre, sd), (new_centre, new_sd) = _centre_and_sd_of_log_b(evenness), _centre_and_sd_of_log_b(proposed)
    moved = np.exp(new_centre + (np.log(b) - centre) * new_sd / sd)
    log_jacobian = len(b) * math.log(new_sd / sd)
    gain = _log_density(proposed, moved, exposure, counts) - _log_density(evenness, b, exposure, counts)
    return (proposed, moved) if -rng.standard_exponential() < gain + log_jacobian else (evenness, b)


class SiteRatesState(NamedTuple):
    """`b` and `rate` are [site]."""

    evenness: float
    b: Array
    rate: Array


@dataclass(frozen=True, eq=False)
class SiteRates:
    """A `Sampler` that records `weight` [draw, site] and `evenness`."""

    seasons: tuple[Onsets, ...]
    state_type = SiteRatesState
    free = ("evenness",)
    plan = Plan(warmup=1, least=5, most=20)

    def start(self, chain: int, rng: np.random.Generator) -> SiteRatesState:
        evenness, ones = np.exp(rng.standard_normal()), np.ones(len(self.seasons[0].assumed))
        return SiteRatesState(evenness, evenness * ones, ones)

    def advance(
        self, state: SiteRatesState, rng: np.random.Generator, warmup: bool
    ) -> tuple[SiteRatesState, Arrays]:
        evenness, b, rate = state
        records = []
        for _ in range(DRAWS):
            weight = np.zeros(len(rate))
            for _ in range(SWEEPS_A_DRAW):
                sites = np.concatenate([season.draw(rate / rate.sum(), rng) for season in self.seasons])
                counts = np.bincount(sites, minlength=len(rate))
                exposure = rng.standard_gamma(len(sites)) / rate.sum()
                evenness, b = _move_evenness(evenness, b, exposure, counts, rng)
                rate = np.maximum(rng.standard_gamma(evenness + counts) / (b + exposure), 1e-300)
                # exposure * rate / onsets has the same mean as rate / sum(rate), and `rate` can be averaged
                # out of it, which removes most of the Monte Carlo noise.
                expected = (evenness + counts) / (b + exposure)
                weight += exposure * expected / len(sites) if len(sites) else rate / rate.sum()
                shape_of_b, rate_of_b = _shape_and_rate_of_b(evenness)
                b = rng.standard_gamma(shape_of_b + evenness, len(rate)) / (rate_of_b + rate)
            records.append({"weight": (weight / SWEEPS_A_DRAW).astype(np.float32), "evenness": evenness})
        return SiteRatesState(evenness, b, rate), stack_records(records)
