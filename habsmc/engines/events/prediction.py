"""Grows the base model's particles into a forecast ensemble."""

from typing import Any

import numpy as np

from habsmc.engines.ensemble import FEWEST_MEMBERS, QUANTILES, Ensemble, SupposedBloom, in_turns
from habsmc.engines.events.filters.resample_move import BATCHES, Streams, move_all, shortfall
from habsmc.engines.events.moves.detections import find_detections
from habsmc.engines.events.moves.sweep import Effort, Histories
from habsmc.engines.events.moves.target import Target, duration_quantile
from habsmc.engines.events.projection import continue_events, main_sources, project
from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.model.observation import ObservationModel
from habsmc.model.priors import DELTA, PARAMETERS, TAU, base_prior, free_parameters
from habsmc.runtime.arrays import Array
from habsmc.runtime.executors import Executor
from habsmc.study.problem import Problem

# Each particle gives several members, with moves in between, so that unseen blooms turn up at every site.
ENSEMBLE_CELLS = 40_000_000
MOVES_PER_EVENT = 1.5
MIX = {"birth_or_death": 0.75, "reshape": 0.1, "relocate": 0.15}

# This many members are traced through the whole history, for the sources and the recent past.
TRACED = 256

# A sample this far below a perfect prediction in log-likelihood lies five standard deviations from it.
UNEXPLAINED = 12.5

# No laboratory's log results have an SD this large. A model that needs one is calling its own misses noise.
WILD_NOISE = 3.0


def _wild_noise(problem: Problem, theta: Array) -> list[str]:
    noise = np.median(theta[:, TAU]) ** -0.5
    if "tau" not in free_parameters(problem.model) or noise < WILD_NOISE:
        return []
    return [
        f"The model can match the samples only by taking them to be wildly noisy (a log SD of {noise:.3g}), "
        "so do not rely on this forecast. Check that model.size and model.delta suit the scale of the "
        "counts, or use the field preset."
    ]


def _unexplained(problem: Problem, target: Target, theta: Array, fit: Array) -> list[str]:
    observed = target.observed
    missed = np.flatnonzero(np.median(shortfall(observed, theta, fit), axis=0) > UNEXPLAINED)[::-1]
    if not len(missed):
        return []
    places = [
        f"{problem.sites.names[observed.site[sample]]} on {problem.calendar.date_of(observed.step[sample])}"
        for sample in missed[:5]
    ]
    return [
        f"The model cannot explain {len(missed)} of the recent samples, among them {', '.join(places)}. "
        "Do not rely on the forecast near them. Check those results and the priors, or use the field preset."
    ]


def _parameters(problem: Problem, theta: Array) -> dict[str, Any]:
    summaries = {}
    for name in free_parameters(problem.model):
        values = theta[:, PARAMETERS.index(name)]
        low, high = np.quantile(values, [0.05, 0.95])
        summaries[name] = {"mean": float(values.mean()), "q05": float(low), "q95": float(high)}
    return summaries


def concentrations(
    problem: Problem, members: Histories, first: int, steps: int, rows: int, executor: Executor
) -> Array:
    """Return concentrations [member, row, site] in the last `rows` steps, from the mass before `first`."""
    concentration = np.empty((len(members.theta), rows, len(problem.sites)), np.float32)
    edges = np.linspace(0, len(members.theta), BATCHES + 1).astype(int)

    def fill(batch: int) -> None:
        part = slice(edges[batch], edges[batch + 1])
        project(
            problem.flow, *members.take(part), first, steps, 1 / problem.sites.volume, concentration[part]
        )

    list(executor.map(fill, range(BATCHES)))
    return concentration


def _sources(problem: Problem, members: Histories, executor: Executor) -> tuple[Array, Array]:
    faint = 1e-6 * (problem.threshold or 0.0) * problem.sites.volume

    def trace(member: int) -> Array:
        events = members.events[member]
        source = main_sources(problem.flow, members.theta[member], events, problem.steps, faint)
        return np.vstack([events[:, [SITE, ONSET]], [-1, -1]])[source].astype(np.int32)

    sources = np.array(list(executor.map(trace, range(len(members.theta)))))
    return sources[..., 0], sources[..., 1]


def down_to_threshold(problem: Problem, target: Target) -> Target:
    """Have the moves follow any mass that matters to the threshold, which may lie far below every result."""
    if problem.threshold is None:
        return target
    return target._replace(
        faint=np.minimum(target.faint, target.tolerance.faint * problem.threshold * target.volume)
    )


def _with_bloom(
    problem: Problem, target: Target, members: Histories, bloom: SupposedBloom, rng: np.random.Generator
) -> Histories:
    """Return the members with their mass at the last step, and with a bloom that begins then."""
    (count, sites), origin = members.mass.shape, problem.steps - 1
    mass, event = np.empty((count, 1, sites)), np.empty((count, 4))
    project(problem.flow, *members, target.steps, problem.steps, np.ones(sites), mass)
    mass[:, 0, bloom.site] = event[:, SIZE] = bloom.level * problem.sites.volume[bloom.site]
    event[:, SITE], event[:, ONSET] = bloom.site, origin
    event[:, DURATION] = base_prior(problem.model, "duration").draw(rng, count)
    event = np.hstack([event, target.marks.draw(count, rng)])
    return Histories(members.theta, np.concatenate([event[:, None], members.events], axis=1), mass[:, 0])


def predict_from(
    problem: Problem,
    target: Target,
    particles: Histories,
    ess: float,
    horizon: int,
    most_members: int,
    streams: Streams,
    executor: Executor,
    bloom: SupposedBloom | None = None,
) -> Ensemble:
    """Grow the particles into a forecast ensemble.

    `target` is the posterior that the particles follow, over their window.
    """
    count, sites = len(particles.theta), len(problem.sites)
    target = down_to_threshold(problem, target)
    rounds = int(np.clip(ENSEMBLE_CELLS // (sites * (horizon + 1)), FEWEST_MEMBERS, most_members)) // count
    movable = np.count_nonzero(particles.events[..., ONSET] >= target.first) / count
    effort = Effort(round(MOVES_PER_EVENT * (2 + movable)), rounds=rounds, mix=MIX)
    detections = find_detections(target, duration_quantile(problem, 0.5))
    moved = move_all(target, detections, particles, np.ones(1), effort, streams, executor)

    # Round by round, so that the first members come from different particles.
    theta, events, mass = (np.concatenate(list(part.swapaxes(0, 1))) for part in moved[:3])
    steps = problem.steps + horizon
    members = Histories(
        theta,
        continue_events(problem, theta, events, target.steps, steps, streams(BATCHES), target.marks),
        mass,
    )
    traced = members.take(slice(TRACED))._replace(mass=np.zeros((TRACED, sites)))
    past_steps = min(problem.steps - 1, max(12, 28 // problem.calendar.step_days))
    past = concentrations(problem, traced, 0, problem.steps - 1, past_steps, executor)
    source_site, source_step = _sources(problem, traced, executor)
    first = target.steps
    if bloom is not None:
        members, first = _with_bloom(problem, target, members, bloom, streams(BATCHES + 1)), problem.steps
    return Ensemble(
        origin=problem.steps - 1,
        concentration=concentrations(problem, members, first, steps, horizon + 1, executor),
        observation=ObservationModel(theta[:, [DELTA]], theta[:, [TAU]]),
        past=np.quantile(past, QUANTILES, axis=0) if past_steps else np.empty((len(QUANTILES), 0, sites)),
        source_site=source_site,
        source_step=source_step,
        batches=in_turns(len(theta), count),
        diagnostics={
            "method": "resample-move",
            "approximate": False,
            "particles": count,
            "min_ess": ess,
            "parameters": _parameters(problem, particles.theta),
            "warnings": _wild_noise(problem, theta)
            + _unexplained(problem, target, particles.theta, moved.fit),
        },
    )
