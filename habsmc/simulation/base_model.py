"""Draws from the base model: events, the concentrations that they give, and laboratory results."""

import numpy as np

from habsmc.model.dynamics import forward
from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.model.priors import ALPHA, BETA, DELTA, TAU, base_prior
from habsmc.runtime.arrays import Array
from habsmc.study.problem import Problem


def draw_events(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """`count` events from the prior, by onset."""
    events = np.empty((count, 4))
    events[:, SITE] = rng.choice(len(problem.sites), count, p=problem.sites.onset_weight)
    events[:, ONSET] = np.sort(rng.integers(problem.steps, size=count))
    events[:, DURATION] = base_prior(problem.model, "duration").draw(rng, count)
    events[:, SIZE] = base_prior(problem.model, "size").draw(rng, count)
    return events


def true_concentration(problem: Problem, theta: Array, events: Array) -> Array:
    """[step, site] cells/L."""
    return forward(problem.flow, theta[ALPHA], theta[BETA], events, problem.steps) / problem.sites.volume


def draw_log_results(concentration: Array, theta: Array, error: Array, rng: np.random.Generator) -> Array:
    """A log laboratory result for each concentration; `error` is its known SD."""
    sd = np.sqrt(1 / theta[TAU] + error**2)
    return np.log(theta[DELTA] + concentration) + sd * rng.standard_normal(concentration.shape)
