"""Reversible-jump MCMC for the base model, with parallel tempering to leave poor modes.

Green (1995), "Reversible jump Markov chain Monte Carlo computation and Bayesian model determination",
Biometrika 82. Geyer (1991), "Markov chain Monte Carlo maximum likelihood", for the tempering.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from habsmc.engines.events.moves.detections import find_detections
from habsmc.engines.events.moves.sweep import Effort, Histories, sweep
from habsmc.engines.events.moves.target import Target, duration_quantile, make_target
from habsmc.mcmc.sampler import Plan
from habsmc.model.events import compacted, count_events
from habsmc.model.priors import PARAMETERS, base_prior, draw_theta, free_parameters
from habsmc.runtime.arrays import Array, Arrays, join_padded
from habsmc.study.distributions import fixed
from habsmc.study.problem import Problem

RUNGS = 4
DRAWS_PER_SEGMENT = 100
STARTERS, COOLING_STAGES = 12, 60
QUICK_CELLS = 3000  # up to this many sites times steps, long chains cost only seconds


class Replicas(NamedTuple):
    """theta [replica, 5], events [replica, event, 4] and the power [replica] of each one's likelihood."""

    theta: Array
    events: Array
    inverse_temperature: Array


def ladder(theta: Array, events: Array) -> Replicas:
    """Return a ladder of tempered replicas that start at the first few of these histories."""
    # For a Gaussian in d dimensions, this ratio of powers swaps about a third of the time.
    dimensions = 3 + 2 * np.median(count_events(events))
    ratio = math.exp(-1.5 / math.sqrt(dimensions / 2))
    return Replicas(theta[:RUNGS], events[:RUNGS], ratio ** np.arange(RUNGS))


class ReversibleJump:
    """Each chain is a ladder of replicas whose likelihoods are raised to powers from 1 down.

    Neighbours swap histories, so a way out of a mode that only a hot replica can find reaches the cold one,
    whose draws are kept. With `theta`, the parameters are held there. A `target` replaces the base model's.
    Between two swaps, each replica makes at most `most_moves` moves of events.
    """

    state_type = Replicas

    def __init__(
        self,
        problem: Problem,
        theta: Array | None = None,
        target: Target | None = None,
        most_moves: float = math.inf,
    ) -> None:
        self.model, self.held = problem.model, theta
        self.free = free_parameters(problem.model) if theta is None else ()
        self.target = make_target(problem, 0, problem.steps) if target is None else target
        if theta is not None:
            self.target.priors[: len(PARAMETERS)] = [fixed(value).code for value in theta]
        self.detections = find_detections(self.target, duration_quantile(problem, 0.5))
        quick = len(problem.sites) * problem.steps <= QUICK_CELLS
        self.plan = Plan(warmup=3, least=30, most=150) if quick else Plan(warmup=2, least=5, most=36)
        expected_events = base_prior(problem.model, "onset_rate").rough_median * problem.steps
        self.effort = Effort(event_moves=round(min(60 + 25 * expected_events, most_moves)), parameter_moves=4)

    def _move(
        self, theta: Array, events: Array, inverse_temperature: Array, rng: np.random.Generator
    ) -> tuple[Array, ...]:
        """Make one round of moves on each history, and return its parameters, events and log-likelihood."""
        start = Histories(theta, events, np.zeros((len(theta), len(self.target.volume))))
        moved = sweep(self.target, self.detections, start, inverse_temperature[:, None], self.effort, rng)
        return moved.theta[:, 0], moved.events[:, 0], moved.fit.sum(axis=1)

    def start(self, chain: int, rng: np.random.Generator) -> Replicas:
        """Cool a few draws from the prior; now and then the better half replaces the worse."""
        theta = (
            draw_theta(self.model, rng, STARTERS) if self.held is None else np.tile(self.held, (STARTERS, 1))
        )
        events = np.empty((STARTERS, 0, 4))
        hottest = 1.0 / (1 + len(self.target.observed.site))
        for stage, inverse_temperature in enumerate(np.geomspace(hottest, 1.0, COOLING_STAGES), 1):
            theta, events, fit = self._move(theta, events, np.full(STARTERS, inverse_temperature), rng)
            if stage % 10 == 0:
                kept = np.resize(np.argsort(-fit)[: STARTERS // 2], STARTERS)
                theta, events = theta[kept], events[kept]
        return ladder(theta, events)

    def advance(self, state: Replicas, rng: np.random.Generator, warmup: bool) -> tuple[Replicas, Arrays]:
        theta, events, inverse_temperature = state
        kept = []
        for draw in range(DRAWS_PER_SEGMENT):
            theta, events, fit = self._move(theta, events, inverse_temperature, rng)
            order = np.arange(RUNGS)
            for cold in range(draw % 2, RUNGS - 1, 2):
                if (inverse_temperature[cold] - inverse_temperature[cold + 1]) * (
                    fit[cold + 1] - fit[cold]
                ) > -rng.standard_exponential():
                    order[cold], order[cold + 1] = cold + 1, cold
            theta, events = theta[order], events[order]
            kept.append((theta[0], events[:1], fit[order[0]]))
        thetas, histories, fits = zip(*kept, strict=True)
        record = dict(zip(PARAMETERS, np.array(thetas).T, strict=True))
        record["latent"] = compacted(join_padded(list(histories)))
        record |= {"stat_log_likelihood": np.array(fits), "stat_event_count": count_events(record["latent"])}
        return Replicas(theta, events, inverse_temperature), record

    def details(self, stats: Arrays) -> dict[str, Any]:
        return {"tempered_replicas": RUNGS}


def joined_records(records: list[Arrays]) -> tuple[Array, Array]:
    """Return theta [draw, 5] and events [draw, event, 4], from some records of `advance`."""
    theta = np.concatenate([np.column_stack([record[name] for name in PARAMETERS]) for record in records])
    return theta, join_padded([record["latent"] for record in records])


def pilot_draws(
    problem: Problem, rng: np.random.Generator, theta: Array | None = None, effort: float = 1.0
) -> tuple[Array, Array]:
    """Run a short chain, to show where onsets probably are. See `joined_records`."""
    sampler = ReversibleJump(problem, theta)
    state, _ = sampler.advance(sampler.start(0, rng), rng, True)
    records = []
    for _ in range(max(1, round(4 * effort))):
        state, record = sampler.advance(state, rng, False)
        records.append(record)
    return joined_records(records)
