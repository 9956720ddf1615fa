"""Draws from the base model: events, the concentrations that they give, and laboratory results."""

import numpy as np
import pandas as pd

from habsmc.model.dynamics import forward
from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.model.observation import ObservationModel
from habsmc.model.priors import ALPHA, BETA, DELTA, ONSET_RATE, PARAMETERS, TAU, base_prior, draw_theta
from habsmc.runtime.arrays import Array
from habsmc.simulation.studies import Truth
from habsmc.study.limits import check_limit
from habsmc.study.problem import Problem

MOST_EVENTS = 10_000_000


def draw_events(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """Draw `count` events from the prior, by onset."""
    events = np.empty((count, 4))
    events[:, SITE] = rng.choice(len(problem.sites), count, p=problem.sites.onset_weight)
    events[:, ONSET] = np.sort(rng.integers(problem.steps, size=count))
    events[:, DURATION] = base_prior(problem.model, "duration").draw(rng, count)
    events[:, SIZE] = base_prior(problem.model, "size").draw(rng, count)
    return events


def true_concentration(problem: Problem, theta: Array, events: Array) -> Array:
    """Return the true concentration [step, site] in cells/L."""
    return forward(problem.flow, theta[ALPHA], theta[BETA], events, problem.steps) / problem.sites.volume


def draw_log_results(concentration: Array, theta: Array, error: Array, rng: np.random.Generator) -> Array:
    """Draw a log laboratory result for each concentration; `error` is its known SD."""
    observation = ObservationModel(theta[DELTA], theta[TAU])
    return observation.draw(observation.mean(concentration), rng, error**2)


def draw_base_truth(
    problem: Problem, design: pd.DataFrame, events: Array | None, rng: np.random.Generator
) -> Truth:
    for_parameters, for_events, for_results = rng.spawn(3)  # so that holding one part leaves the others alone
    theta = draw_theta(problem.model, for_parameters, 1)[0]
    if events is None:
        expected = theta[ONSET_RATE] * problem.steps
        check_limit(expected, MOST_EVENTS, "The expected number of events", "Lower model.onset_rate.")
        events = draw_events(problem, for_events.poisson(expected), for_events)
    concentration = true_concentration(problem, theta, events)
    sampled = concentration[design["step"].to_numpy(), design["site"].to_numpy()]
    log_results = draw_log_results(sampled, theta, design["error"].to_numpy(), for_results)
    return Truth(dict(zip(PARAMETERS, theta.tolist(), strict=True)), events, concentration, log_results)
