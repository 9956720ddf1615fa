"""Exact answers for very small problems, by enumeration and quadrature. Nothing here calls a kernel.

The cost is the number of histories times `nodes` to the power of the free parameters. With fixed sizes,
6 cells (sites times steps) give about 100,000 histories; with gamma sizes, 3 cells give about 50,000 and
4 cells 1.5 million. A fixed duration gives far fewer.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from habsmc.model.priors import PARAMETERS, base_prior

SIZE_NODES = 24
NEGLIGIBLE = 1e-5


class Exact(NamedTuple):
    """The log evidence, and posterior moments.

    mean, sd       by name, for each parameter
    onsets         [step, site] the expected number of onsets
    seeded         [step, site] the expected B
    growing        [step, site] the probability that A is 1
    concentration  [step, site] the expected M / V
    """

    log_likelihood: float
    mean: dict
    sd: dict
    onsets: np.ndarray
    seeded: np.ndarray
    growing: np.ndarray
    concentration: np.ndarray


def scipy_prior(prior):
    a, b = prior.first, prior.second
    return {
        "fixed": lambda: stats.rv_discrete(values=([a], [1.0])),
        "gamma": lambda: stats.gamma(a, scale=1 / b),
        "beta": lambda: stats.beta(a, b),
        "lognormal": lambda: stats.lognorm(b, scale=np.exp(a)),
        "normal": lambda: stats.norm(a, b),
        "half_normal": lambda: stats.halfnorm(scale=a),
        "uniform": lambda: stats.uniform(a, b - a),
        "negative_binomial": lambda: stats.nbinom(a, b),
        "poisson": lambda: stats.poisson(a),
    }[prior.dist]()


def plain_mass(flow, alpha, beta, seeded, growing):
    """The mass equation in plain numpy. All arrays are [..., step, site]."""
    mass = np.array(seeded, float)
    for step in range(1, mass.shape[-2]):
        before = mass[..., step - 1, :]
        mass[..., step, :] += alpha * growing[..., step, :] * before
        mass[..., step, :] += beta * before @ flow.matrix(step).toarray()
    return mass


def plain_forward(flow, alpha, beta, events, steps):
    """The twin of `dynamics.forward`."""
    seeded, growing = np.zeros((2, steps, flow.matrix(0).shape[0]))
    for site, onset, duration, size in events:
        seeded[int(onset), int(site)] += size
        growing[int(onset) : int(onset + duration) + 1, int(site)] = 1
    return plain_mass(flow, alpha, beta, seeded, growing)


def plain_log_likelihood(observed, concentration, tau, delta):
    """[...] from concentration [..., step, site]."""
    total = np.zeros(concentration.shape[:-2])
    for step, site, log_value, censor, variance in zip(*observed[:5], strict=True):
        sd = np.sqrt(1 / tau + variance)
        z = (log_value - np.log(delta + concentration[..., step, site])) / sd
        total += special.log_ndtr(-censor * z) if censor else -0.5 * z**2 - np.log(sd * np.sqrt(2 * np.pi))
    return total


def _parameter_nodes(prior, nodes):
    """Gauss-Legendre over the prior's normal scores, which reaches into its tails."""
    if prior.is_fixed:
        return [(prior.first, 1.0)]
    score, weight = np.polynomial.legendre.leggauss(nodes)
    weight = weight * stats.norm.pdf(4 * score)
    return list(zip(scipy_prior(prior).ppf(stats.norm.cdf(4 * score)), weight / weight.sum(), strict=True))


def _size_nodes(prior, counts):
    """Values [node] of the summed size of `counts` events, and their weights [count, node]."""
    if prior.is_fixed:
        return prior.first * counts, np.eye(len(counts))
    assert prior.dist == "gamma", "sizes must be fixed or gamma"
    sums = stats.gamma(prior.first * counts[:, None], scale=1 / prior.second)
    values = np.geomspace(sums.ppf(1e-4).min(), sums.isf(1e-3).max(), SIZE_NODES)
    weight = sums.pdf(values) * values  # the trapezoid rule in the log
    return values, weight / weight.sum(axis=1, keepdims=True)


def _cell_states(problem, step, site, count_weight):
    """Rows of (weight, onsets, B, A) for what can start in a cell, given weights for 1, 2, ... onsets.

    Only the summed size and the longest duration matter, and the latter only up to the last step.
    """
    counts = np.arange(1, len(count_weight) + 1)
    sizes, size_weight = _size_nodes(base_prior(problem.model, "size"), counts)
    below = scipy_prior(base_prior(problem.model, "duration")).cdf(np.arange(problem.steps - step - 1))
    longest = np.diff(np.r_[0, below, 1] ** counts[:, None], axis=1)
    states = []
    for duration, node in itertools.product(range(longest.shape[1]), range(len(sizes))):
        weight = count_weight * longest[:, duration] * size_weight[:, node]
        if weight.sum() > 0:
            grids = np.zeros((3, problem.steps, len(problem.sites)))
            grids[:2, step, site] = weight @ counts / weight.sum(), sizes[node]
            grids[2, step : step + duration + 1, site] = 1
            states.append((weight.sum(), grids))
    return states


def _combined(problem, factors, most):
    """Weights [history] and grids [3, history, step, site] of each choice of one state from each factor."""
    weight, grids = np.ones(1), np.zeros((1, 3, problem.steps, len(problem.sites)))
    for states in factors:
        weight = np.outer(weight, [state[0] for state in states]).ravel()
        grids = (grids[:, None] + np.array([state[1] for state in states])).reshape(-1, *grids.shape[1:])
        kept = grids[:, 0].sum(axis=(1, 2)) <= most
        weight, grids = weight[kept], grids[kept]
    grids[:, 2] = grids[:, 2] > 0
    return weight, np.moveaxis(grids, 1, 0)


def _histories(problem, onset_rate, event_count):
    cells = list(itertools.product(range(problem.steps), enumerate(problem.sites.onset_weight)))
    if event_count is not None:
        one = []
        for step, (site, share) in cells:
            one += _cell_states(problem, step, site, np.array([share / problem.steps]))
        return _combined(problem, [one] * event_count, np.inf)
    factors, nothing = [], np.zeros((3, problem.steps, len(problem.sites)))
    for step, (site, share) in cells:
        count = stats.poisson(onset_rate * share)
        weight = count.pmf(np.arange(int(count.isf(NEGLIGIBLE)) + 2))
        factors.append([(weight[0], nothing), *_cell_states(problem, step, site, weight[1:])])
    return _combined(problem, factors, stats.poisson(onset_rate * problem.steps).isf(NEGLIGIBLE) + 2)


def exact(problem, event_count=None, nodes=16):
    """The posterior of a base-model problem; given `event_count`, with exactly that many events."""
    grid = {name: _parameter_nodes(base_prior(problem.model, name), nodes) for name in PARAMETERS}
    evidence, moments, means = 0.0, 0.0, 0.0
    for onset_rate, rate_weight in grid["onset_rate"]:
        prior, grids = _histories(problem, onset_rate, event_count)
        for (alpha, alpha_weight), (beta, beta_weight) in itertools.product(grid["alpha"], grid["beta"]):
            concentration = plain_mass(problem.flow, alpha, beta, grids[1], grids[2]) / problem.sites.volume
            summed = 0.0
            for (tau, tau_weight), (delta, delta_weight) in itertools.product(grid["tau"], grid["delta"]):
                joint = prior * np.exp(plain_log_likelihood(problem.observed, concentration, tau, delta))
                joint *= rate_weight * alpha_weight * beta_weight * tau_weight * delta_weight
                theta = np.array([alpha, beta, tau, delta, onset_rate])
                moments = moments + joint.sum() * np.array([theta, theta**2])
                summed = summed + joint
            evidence += summed.sum()
            means = means + np.array([np.tensordot(summed, part, 1) for part in (*grids, concentration)])
    mean, square = moments / evidence
    sd = np.sqrt(np.maximum(square - mean**2, 0))
    by_name = (dict(zip(PARAMETERS, values, strict=True)) for values in (mean, sd))
    return Exact(float(np.log(evidence)), *by_name, *(means / evidence))
