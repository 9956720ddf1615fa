"""Surges: rare onsets that can be of any size, so that a bloom can explain any count.

A quiet record says little about how large a bloom can be, so a fit leaves their rate and sizes as they are.
A surge comes alone, or in an outbreak that strikes each site with the same chance, its reach.
"""

import math
from typing import NamedTuple

import numpy as np

from habsmc.model.crowding import Crowding
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inline_kernel

SURGE_RATE = 0.04  # at a site in a year

# The reach of each kind of outbreak, and the share of all surges that each kind brings. The rest come alone.
REACHES, OUTBREAK_SHARE = np.array([0.03, 0.15, 0.75]), 0.25
LONE_SHARE = 1 - OUTBREAK_SHARE * len(REACHES)

# The log of a surge's concentration, over a typical count, is `LEAST_RISE` plus an exponential variable of
# mean `MEAN_RISE`. That is cut off at `LONGEST_TAIL` times its mean, which is 10^8 times a typical count.
LEAST_RISE, MEAN_RISE, LONGEST_TAIL = 1.0, 4.0, 4.5
WITHIN_TAIL = -math.expm1(-LONGEST_TAIL)


class Surges(NamedTuple):
    """The number of surges to expect at a site in a day, and the distribution of their sizes.

    A size is the log of the concentration that the surge adds, on the uncrowded scale. It is `least` plus an
    exponential variable with this `scale`.
    """

    daily_rate: float
    least: float
    scale: float


def make_surges(yearly_rate: float, typical: float, crowding: Crowding) -> Surges:
    """Scale the surges to a `typical` concentration. Crowding shrinks large blooms, so they are stretched."""
    log_typical = math.log(max(typical, 1e-300))
    stretch = float(crowding.slope(log_typical + LEAST_RISE + MEAN_RISE))
    return Surges(yearly_rate / 365.25, log_typical + LEAST_RISE, MEAN_RISE * stretch)


@inline_kernel
def share_below(surges: Surges, log_size: float) -> float:
    """Return the distribution function of the sizes."""
    return min(-math.expm1(min(surges.least - log_size, 0.0) / surges.scale) / WITHIN_TAIL, 1.0)


@inline_kernel
def log_size_at(surges: Surges, share: float) -> float:
    """Return the quantile of the sizes, which is the inverse of `share_below`."""
    return surges.least - surges.scale * math.log1p(-share * WITHIN_TAIL)


def outbreak_chances(expected: float) -> Array:
    """Return the chance [kind] of an outbreak in a time in which a site expects this many surges."""
    chances = expected * OUTBREAK_SHARE / REACHES
    return chances / max(1.0, 2 * chances.sum())


def draw_surges(
    surges: Surges, days: float, members: int, sites: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Draw the surges of some days. Returns the member, the site and the added concentration of each."""
    expected = surges.daily_rate * days
    kind = np.searchsorted(np.cumsum(outbreak_chances(expected)), rng.random(members), "right")
    struck = np.flatnonzero(kind < len(REACHES))
    row, site = np.nonzero(rng.random((len(struck), sites)) < REACHES[kind[struck], None])
    lone = rng.integers(members * sites, size=rng.poisson(LONE_SHARE * expected * members * sites))
    member, site = np.append(struck[row], lone // sites), np.append(site, lone % sites)
    return member, site, np.exp([log_size_at(surges, share) for share in rng.random(len(site))])


def chances_given_others(expected: Array, evidence: Array) -> Array:
    """Return each visited site's chance of a surge, given the results of the other visited sites.

    `expected` [visit] is the chance before any result. `evidence` [visit] is the likelihood of the visit's
    results with a surge, over that without one. Given the kind of outbreak, the sites are independent.
    """
    outbreaks = outbreak_chances(float(expected.mean()))
    prior = np.append(1 - outbreaks.sum(), outbreaks)
    chance = 1 - (1 - LONE_SHARE * expected) * (1 - np.append(0.0, REACHES)[:, None])  # [kind, visit]
    log_likelihood = np.log1p(chance * (evidence - 1))
    others = np.log(prior)[:, None] + log_likelihood.sum(axis=1, keepdims=True) - log_likelihood
    return np.average(chance, axis=0, weights=np.exp(others - others.max(axis=0)))
