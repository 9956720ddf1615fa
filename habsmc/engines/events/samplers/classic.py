"""The classic component-wise Metropolis-Hastings sampler, for a given number of events.

It is kept for comparison, with its original proposals. They seldom suit the posterior, so it often does not
converge.
"""

from typing import Any, NamedTuple

import numpy as np

from habsmc.engines.events.samplers.classic_sweep import (
    CURRENT,
    FIRST_EVENT_UPDATE,
    UPDATES,
    Chain,
    ClassicPosterior,
    run_forward,
    score,
    sweep,
)
from habsmc.mcmc.sampler import Plan
from habsmc.model.events import DURATION
from habsmc.model.observation import log_likelihood
from habsmc.model.priors import DELTA, PARAMETERS, TAU, base_prior, draw_theta, free_parameters
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.compiling import inplace_kernel
from habsmc.runtime.errors import InputError
from habsmc.simulation.base_model import draw_events
from habsmc.study.distributions import Prior
from habsmc.study.limits import MAX_STEPS, check_limit
from habsmc.study.problem import Problem
from habsmc.study.samples import COUNTED, Observations

SWEEPS = 1000  # in a segment
MOST_EVENTS = 200


@inplace_kernel
def _run(
    target: ClassicPosterior,
    full_grid: Observations,
    chain: Chain,
    theta: Array,
    events: Array,
    log_likelihoods: Array,
    accepted: Array,
    rng: np.random.Generator,
) -> None:
    """Record each sweep. `log_likelihoods` is [sweep, 2]: of the samples, and of the full grid."""
    score(target.observed, chain, chain.theta[TAU], int(CURRENT))  # for the precisions
    run_forward(target, chain, 0, np.inf)
    for draw in range(len(theta)):
        log_likelihoods[draw, 0] = sweep(target, chain, accepted[draw], rng)
        mass, tau, delta = chain.mass[CURRENT, 1:], chain.theta[TAU], chain.theta[DELTA]
        log_likelihoods[draw, 1] = log_likelihood(full_grid, mass, target.volume, tau, delta)
        for parameter in range(len(chain.theta)):
            theta[draw, parameter] = chain.theta[parameter]
        for event in range(len(chain.events)):
            for column in range(4):
                events[draw, event, column] = chain.events[event, column]


def _grid_observations(problem: Problem, full_grid: Array | None) -> Observations:
    steps, sites = problem.steps, len(problem.sites)
    grid = np.ones((0, sites)) if full_grid is None else np.asarray(full_grid, np.float64)[:steps]
    if full_grid is not None and (grid.shape != (steps, sites) or not np.all((grid > 0) & (grid < np.inf))):
        raise InputError(f"The full grid needs a positive result for {steps} steps by {sites} sites.")
    step, site = np.divmod(np.arange(grid.size), sites)
    first = np.searchsorted(step, np.arange(steps + 1))
    return Observations(
        step,
        site,
        np.log(grid).ravel(),
        np.full(grid.size, COUNTED),
        np.zeros(grid.size),
        np.zeros(grid.size),
        first,
    )


class ClassicState(NamedTuple):
    theta: Array
    events: Array


class Classic:
    """A `Sampler` that runs 10,000 sweeps from a draw of the priors, and keeps the last 8,000.

    `full_grid` [step, site] holds a simulated result for every site and step. Its log-likelihood is
    recorded, and has no effect on the chain.
    """

    state_type = ClassicState
    plan = Plan(warmup=2, least=8, most=8)

    def __init__(self, problem: Problem, event_count: int | None, full_grid: Array | None = None) -> None:
        if event_count is None or event_count < 0:
            raise InputError("The classic sampler needs the number of events, 0 or more. Give --events.")
        check_limit(event_count, MOST_EVENTS, "The classic sampler's number of events", "Use --method auto.")
        self.free = free_parameters(problem.model)
        if others := [name for name in self.free if name not in UPDATES]:
            raise InputError(
                f"The classic sampler cannot learn {others[0]}. Set model.{others[0]} to a number, or use "
                "--method auto."
            )
        self._problem, self._event_count = problem, event_count
        self._full_grid = _grid_observations(problem, full_grid)
        priors = [
            Prior("uniform", 0, 1) if name in ("site", "onset") else base_prior(problem.model, name)
            for name in UPDATES
        ]
        self._updated = [name for name, prior in zip(UPDATES, priors, strict=True) if not prior.is_fixed]
        # The binomial proposal stops at `steps`. Longer durations act alike, so it stands for them all.
        duration = base_prior(problem.model, "duration")
        log_durations = np.array([duration.log_density(value) for value in range(problem.steps + MAX_STEPS)])
        self._log_tail = log_durations[problem.steps :]
        self._target = ClassicPosterior(
            problem.flow,
            problem.observed,
            np.array(problem.sites.volume, np.float64),
            np.array([prior.code for prior in priors]),
            np.log(problem.sites.onset_weight),
            np.append(log_durations[: problem.steps], np.logaddexp.reduce(self._log_tail)),
        )

    def start(self, chain: int, rng: np.random.Generator) -> ClassicState:
        events = draw_events(self._problem, self._event_count, rng)
        events[:, DURATION] = np.minimum(events[:, DURATION], self._problem.steps)
        return ClassicState(draw_theta(self._problem.model, rng, 1)[0], events)

    def _chain(self, state: ClassicState) -> Chain:
        steps, sites, samples = self._problem.steps, len(self._problem.sites), len(self._problem.samples)
        return Chain(
            theta=state.theta.copy(),
            events=state.events.copy(),
            mass=np.zeros((2, steps + 1, sites)),
            gap=np.zeros((2, samples)),
            misfit=np.zeros((2, steps + 1)),
            root=np.zeros((2, samples)),
            growing=np.zeros((steps, sites), np.float32),
            seeded=np.zeros((steps, sites)),
        )

    def _draw_long_durations(self, durations: Array, rng: np.random.Generator) -> None:
        """Replace each "`steps` or more" with a draw from that part of the prior."""
        capped = durations == self._problem.steps
        if capped.any():
            chance = np.exp(self._log_tail - self._target.log_durations[-1])
            durations[capped] += rng.choice(len(chance), capped.sum(), p=chance)

    def advance(
        self, state: ClassicState, rng: np.random.Generator, warmup: bool
    ) -> tuple[ClassicState, Arrays]:
        chain = self._chain(state)
        theta, events = np.empty((SWEEPS, len(PARAMETERS))), np.empty((SWEEPS, self._event_count, 4))
        log_likelihoods, accepted = np.empty((SWEEPS, 2)), np.zeros((SWEEPS, len(UPDATES)))
        _run(self._target, self._full_grid, chain, theta, events, log_likelihoods, accepted, rng)
        self._draw_long_durations(events[..., DURATION], rng)
        accepted[:, FIRST_EVENT_UPDATE:] /= max(self._event_count, 1)

        record = dict(zip(PARAMETERS, theta.T, strict=True))
        record |= {"latent": events, "stat_log_likelihood": log_likelihoods[:, 0]}
        record |= {f"stat_accepted_{name}": accepted[:, UPDATES.index(name)] for name in self._updated}
        if len(self._full_grid.site):
            record["stat_full_grid_log_likelihood"] = log_likelihoods[:, 1]
        return ClassicState(chain.theta, chain.events), record

    def details(self, stats: Arrays) -> dict[str, Any]:
        """Acceptance rates, DIC (the mean deviance plus half its variance) and mean log-likelihoods."""
        deviance = -2 * stats["log_likelihood"]
        return {
            "event_count": self._event_count,
            "acceptance": {name: float(stats[f"accepted_{name}"].mean()) for name in self._updated},
            "dic": float(deviance.mean() + deviance.var() / 2),
            **{name: float(stats[name].mean()) for name in stats if name.endswith("log_likelihood")},
        }
