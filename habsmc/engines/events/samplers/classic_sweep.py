"""One sweep of the classic sampler: alpha, beta, each site, each onset, each duration, each size, then tau.

Proposals are normal for alpha (SD 4), sizes (0.1) and tau (0.5), and uniform for beta, sites and onsets. That
of a duration W is Binomial(steps, (1 + W) / (2 + steps)).

Every update accepts when log u < the log-likelihood ratio + `log_ratio`, which holds the ratio of priors and
any Hastings term. The log-likelihood is a function of tau less the samples' misfits, none of them negative.
With u drawn first, a proposal can be dropped as soon as its misfit so far is too large: the decision is
the one that a full forward run would give.
"""

import math
from typing import NamedTuple

import numpy as np

from habsmc.model.censored_normal import log_result_density
from habsmc.model.dynamics import lay_out, propagate
from habsmc.model.events import DURATION, ONSET, SITE
from habsmc.model.priors import ALPHA, BETA, DELTA, TAU
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.runtime.copying import copy_values
from habsmc.study.distributions import FIXED, LOG_ROOT_TWO_PI, log_prior
from habsmc.study.samples import COUNTED, Observations
from habsmc.study.transport import Flow

UPDATES = ("alpha", "beta", "tau", "site", "onset", "duration", "size")  # theta's order, then an event's
FIRST_EVENT_UPDATE = 3
ALPHA_SD, SIZE_SD, TAU_SD = 4.0, 0.1, 0.5
CURRENT, PROPOSED = 0, 1


class ClassicPosterior(NamedTuple):
    """The posterior.

    priors          [update, 3] each update's `Prior.code`; those of site and onset only say "not fixed"
    log_weight      [site] the log onset weights
    log_durations   [steps + 1] the duration's log prior; the last stands for `steps` or more
    """

    flow: Flow
    observed: Observations
    volume: Array
    priors: Array
    log_weight: Array
    log_durations: Array


class Chain(NamedTuple):
    """A chain's position and what follows from it. An axis of 2 is for `CURRENT` and `PROPOSED`.

    mass             [2, step + 1, site] row 0 is before the first step
    gap              [2, sample] the log result less its expected value
    misfit           [2, step + 1] summed over the steps before each
    root             [2, sample] the square root of the result's precision
    growing, seeded  [step, site] working space
    """

    theta: Array
    events: Array
    mass: Array
    gap: Array
    misfit: Array
    root: Array
    growing: Array
    seeded: Array


@inplace_kernel
def _misfit(z: float, censor: int) -> float:
    """Return how far a standardised result's log density is below the most that it could be."""
    return -log_result_density(z, censor, 0.0, 1.0) - (LOG_ROOT_TWO_PI if censor == COUNTED else 0.0)


@inplace_kernel
def run_forward(target: ClassicPosterior, chain: Chain, first: int, most_misfit: float) -> bool:
    """Rerun the model from step `first`, and make the run current if its misfit is under `most_misfit`."""
    observed, theta, steps = target.observed, chain.theta, len(chain.growing)
    mass, gap, misfit = chain.mass[PROPOSED], chain.gap[PROPOSED], chain.misfit[PROPOSED]
    total = chain.misfit[CURRENT, first]
    if not total < most_misfit:
        return False
    lay_out(target.flow, chain.events, first, chain.growing[first:], chain.seeded[first:])
    copy_values(chain.mass[CURRENT, first], mass[first])
    for step in range(first, steps):
        growing, seeded = chain.growing[step : step + 1], chain.seeded[step : step + 1]
        propagate(target.flow, theta[ALPHA], theta[BETA], step, growing, seeded, mass[step:])
        for sample in range(observed.first[step], observed.first[step + 1]):
            site = observed.site[sample]
            expected = math.log(theta[DELTA] + mass[step + 1, site] / target.volume[site])
            gap[sample] = observed.log_value[sample] - expected
            total += _misfit(gap[sample] * chain.root[CURRENT, sample], observed.censor[sample])
        if not total < most_misfit:
            return False
        misfit[step + 1] = total
    for step in range(first, steps):
        copy_values(mass[step + 1], chain.mass[CURRENT, step + 1])
    copy_values(gap[observed.first[first] :], chain.gap[CURRENT, observed.first[first] :])
    copy_values(misfit[first + 1 :], chain.misfit[CURRENT, first + 1 :])
    return True


@inplace_kernel
def score(observed: Observations, chain: Chain, tau: float, side: int) -> float:
    """Return the log-likelihood of the current run at `tau`. Fills one side of `root` and `misfit`."""
    known, root, log_root, constant, total = math.nan, 0.0, 0.0, 0.0, 0.0
    for step in range(len(chain.growing)):
        for sample in range(observed.first[step], observed.first[step + 1]):
            if observed.variance[sample] != known:
                known = observed.variance[sample]
                root = 1.0 / math.sqrt(1.0 / tau + known)
                log_root = math.log(root)
            chain.root[side, sample] = root
            total += _misfit(chain.gap[CURRENT, sample] * root, observed.censor[sample])
            if observed.censor[sample] == COUNTED:
                constant += log_root - LOG_ROOT_TWO_PI  # in all, (count / 2) log tau and a constant
        chain.misfit[side, step + 1] = total
    return constant - total


@inplace_kernel
def _draw_binomial(trials: int, chance: float, rng: np.random.Generator) -> int:
    """Draw from a binomial, by the geometric gaps between successes."""
    rate, successes, tried = -math.log1p(-chance), -1, 0.0
    while tried <= trials:
        successes += 1
        tried += math.floor(rng.standard_exponential() / rate) + 1
    return successes


@inplace_kernel
def _log_duration_proposal(to: float, start: float, steps: int) -> float:
    """log q(to | start), for Binomial(steps, (1 + start) / (2 + steps)), less the constant log(steps!)."""
    chance = (1 + start) / (2 + steps)
    ways = -math.lgamma(to + 1) - math.lgamma(steps - to + 1)
    return ways + to * math.log(chance) + (steps - to) * math.log1p(-chance)


@inplace_kernel
def _propose(
    target: ClassicPosterior, update: int, old: float, rng: np.random.Generator
) -> tuple[float, float]:
    """Return a new value, and the log ratio of its prior and proposal densities to the old one's."""
    steps, column = len(target.log_durations) - 1, update - FIRST_EVENT_UPDATE
    if column == SITE:
        site = int(rng.random() * len(target.volume))
        return float(site), target.log_weight[site] - target.log_weight[int(old)]
    if column == ONSET:
        return float(int(rng.random() * steps)), 0.0
    if column == DURATION:
        new = float(_draw_binomial(steps, (1 + old) / (2 + steps), rng))
        hastings = _log_duration_proposal(old, new, steps) - _log_duration_proposal(new, old, steps)
        return new, target.log_durations[int(new)] - target.log_durations[int(old)] + hastings
    # The rest are symmetric. A value outside the support has a prior of minus infinity, and is rejected.
    if update == BETA:
        new = rng.random()
    else:
        new = (
            old
            + (ALPHA_SD if update == ALPHA else TAU_SD if update == TAU else SIZE_SD) * rng.standard_normal()
        )
    return new, log_prior(target.priors[update], new) - log_prior(target.priors[update], old)


@inplace_kernel
def _update_mass(
    target: ClassicPosterior,
    chain: Chain,
    update: int,
    values: Array,
    position: int,
    rng: np.random.Generator,
) -> bool:
    """Update `values[position]`, an entry of theta or of one event, on which the mass depends."""
    old, of_event = values[position], update >= FIRST_EVENT_UPDATE
    new, log_ratio = _propose(target, update, old, rng)
    if new == old:
        return True
    first = values[ONSET] if of_event else 0.0
    if of_event and position == ONSET:
        first = min(old, new)
    if of_event and position == DURATION:
        first = min(first + min(old, new) + 1, len(chain.growing))
    values[position] = new
    # log u < old misfit - new misfit + log_ratio, where -log u is exponential
    most_misfit = chain.misfit[CURRENT, -1] + log_ratio + rng.standard_exponential()
    if run_forward(target, chain, int(first), most_misfit):
        return True
    values[position] = old
    return False


@inplace_kernel
def sweep(target: ClassicPosterior, chain: Chain, accepted: Array, rng: np.random.Generator) -> float:
    """Count what is accepted in `accepted` [update], and return the log-likelihood afterwards."""
    for update in range(len(accepted)):
        if update == TAU or target.priors[update, 0] == FIXED:
            continue
        if update < FIRST_EVENT_UPDATE:
            accepted[update] += _update_mass(target, chain, update, chain.theta, update, rng)
            continue
        for event in range(len(chain.events)):
            column = update - FIRST_EVENT_UPDATE
            accepted[update] += _update_mass(target, chain, update, chain.events[event], column, rng)

    log_likelihood = score(target.observed, chain, chain.theta[TAU], int(CURRENT))
    if target.priors[TAU, 0] == FIXED:
        return log_likelihood
    tau, log_ratio = _propose(target, int(TAU), chain.theta[TAU], rng)
    if log_ratio == -math.inf:
        return log_likelihood
    proposed = score(target.observed, chain, tau, int(PROPOSED))
    if not -rng.standard_exponential() < proposed - log_likelihood + log_ratio:
        return log_likelihood
    chain.theta[TAU] = tau
    copy_values(chain.root[PROPOSED], chain.root[CURRENT])
    copy_values(chain.misfit[PROPOSED], chain.misfit[CURRENT])
    accepted[TAU] += 1
    return proposed
