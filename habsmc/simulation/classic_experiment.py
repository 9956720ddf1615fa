"""The classic experiment: a few blooms in a channel of 10 sites over 100 steps, half the grid sampled."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from habsmc.model.events import DURATION, SITE
from habsmc.model.priors import PARAMETERS, draw_theta
from habsmc.runtime.streams import stream
from habsmc.simulation.base_model import draw_events, draw_log_results, true_concentration
from habsmc.simulation.sampling_design import as_results, make_design, no_samples, reported
from habsmc.simulation.studies import Simulation
from habsmc.study.choices import ForecastChoices, ModelChoices
from habsmc.study.distributions import Prior
from habsmc.study.problem import make_problem
from habsmc.study.sites import Sites
from habsmc.study.study import Study
from habsmc.study.transport import Transport

SITES, STEPS = 10, 100
SHARE_SAMPLED = 0.5
START = np.datetime64("2024-01-01")
TRUTH = ModelChoices("base", {"beta": Prior("beta", 4, 3)})  # all else has its default prior


def _channel(rng: np.random.Generator) -> Study:
    """Return sites of 1 L in a row. Each passes about 7% of its mass to those within two places of it."""
    apart = np.abs(np.subtract.outer(np.arange(SITES), np.arange(SITES)))
    shares = rng.gamma(3.0, size=apart.shape) * np.select([apart == 1, apart == 2], [1.0, 0.25])
    leaving = rng.beta(4, 53, SITES)
    shares *= (leaving / shares.sum(axis=1))[:, None]
    sites = Sites(
        names=tuple(f"S{site + 1:02d}" for site in range(SITES)),
        volume=np.ones(SITES),
        onset_weight=np.full(SITES, 1 / SITES),
        xy=np.column_stack([1000.0 * np.arange(SITES), np.zeros(SITES)]),
    )
    transport = Transport((sparse.csr_array(shares + np.diag(1 - leaving)),))
    return Study(sites, transport, no_samples(), ModelChoices("base"), ForecastChoices(1.0), START, 1)


def simulate_classic(*, seed: int = 0, hide_sources: bool = False) -> Simulation:
    """Simulate one draw of the experiment.

    `hide_sources` drops the samples at every site where a bloom began.

    The truth has from 1 to 10 events, and durations one step longer than the default prior's. The study
    that comes with it has the default priors, as a user's would.
    """
    rng = stream(seed, "classic experiment")
    study = _channel(rng)
    problem = make_problem(study, START + np.timedelta64(STEPS - 1, "D"))
    theta = draw_theta(TRUTH, rng, 1)[0]
    events = draw_events(problem, int(rng.integers(1, STEPS // 10, endpoint=True)), rng)
    events[:, DURATION] += 1
    concentration = true_concentration(problem, theta, events)
    log_results = draw_log_results(concentration, theta, np.zeros(1), rng)
    sampled = rng.random(concentration.shape) < SHARE_SAMPLED
    if hide_sources:
        sampled[:, events[:, SITE].astype(np.int64)] = False
    step, site = np.nonzero(sampled)
    samples = reported(make_design(problem.calendar, step, site), log_results[sampled])
    parameters = dict(zip(PARAMETERS, theta.tolist(), strict=True))
    return Simulation(
        replace(study, samples=samples), parameters, events, concentration, as_results(log_results)
    )
