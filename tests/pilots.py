"""Pilots that need no Markov chain, for tests of the guided filter and PMMH."""

import numpy as np

from habsmc.engines.events.samplers.guiding import PilotDraws
from habsmc.model.dynamics import forward
from habsmc.model.observation import log_likelihood
from habsmc.model.priors import draw_theta
from habsmc.runtime.arrays import join_padded
from habsmc.simulation.base_model import draw_events


def sifted_pilot(problem, tries=1500, draws=150):
    """Draws from the prior, resampled by their likelihood."""
    rng = np.random.default_rng(0)
    thetas = draw_theta(problem.model, rng, tries)
    histories = [draw_events(problem, rng.poisson(theta[4] * problem.steps), rng) for theta in thetas]
    fits = np.empty(tries)
    for draw, ((alpha, beta, tau, delta, _), events) in enumerate(zip(thetas, histories, strict=True)):
        mass = forward(problem.flow, alpha, beta, events, problem.steps)
        fits[draw] = log_likelihood(problem.observed, mass, problem.sites.volume, tau, delta)
    weight = np.exp(fits - fits.max())
    kept = rng.choice(tries, draws, p=weight / weight.sum())
    return PilotDraws(thetas[kept], join_padded([histories[draw][None] for draw in kept]))


def stubborn_pilot(theta, events):
    """A pilot that only ever saw one history."""
    return PilotDraws(np.array([theta], float), np.array(events, float).reshape(1, -1, 4))
