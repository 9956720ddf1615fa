"""Runs the field model forward: from nothing for a simulated study, or from the present for a forecast."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from habsmc.engines.field.scaling import scale_model
from habsmc.engines.field.suitability import Effects
from habsmc.engines.field.system import (
    MOST_ONSET_BOOST,
    Forcing,
    Rates,
    Setting,
    System,
    field_mass,
    noise_factor,
)
from habsmc.model.crowding import Crowding
from habsmc.model.dynamics import inflow_to
from habsmc.model.events import DURATION, ONSET, SITE, SIZE
from habsmc.model.surges import draw_surges
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.simulation.studies import Truth
from habsmc.study.limits import check_limit
from habsmc.study.problem import Problem
from habsmc.study.transport import Links, matrix_index

MOST_ONSETS_A_STEP = 10_000_000
LARGEST_LOG = 600.0


class World(NamedTuple):
    """Members' states at one step.

    shared, own  the effects' values: [member, effect] and [member, site, effect]
    mass         [member, site] cells in blooms
    growth_left  [member, site] the number of later steps in which the site still grows
    suitability  [member, site]
    """

    shared: Array
    own: Array
    mass: Array
    growth_left: Array
    suitability: Array


def effects_sum(system: System, waves: Array, shared: Array, own: Array) -> Array:
    """Return [member, site] the effects' part of suitability at a step with these `waves`."""
    from_shared = shared @ (system.shared.weight * waves[system.shared.wave]).T
    return from_shared + np.einsum("mse,se->ms", own, system.own.weight * waves[system.own.wave])


def log_uncrowded(system: System, mass: Array, suitability: Array) -> Array:
    """Return [..., site] log of exp(suitability) (background + M / V)."""
    with np.errstate(divide="ignore"):
        return suitability + np.log(system.rates.background + mass / system.volume)


def true_concentration(crowding: Crowding, uncrowded: Array) -> Array:
    return np.exp(np.minimum(crowding.apply(uncrowded), LARGEST_LOG))


def _drifted(effects: Effects, values: Array, rng: np.random.Generator) -> Array:
    keep = effects.keep[effects.keep < 1]
    values = values.copy()
    moving = values[..., : len(keep)]
    moving *= keep
    moving += np.sqrt(1 - keep**2) * rng.standard_normal(moving.shape)
    return values


@inplace_kernel
def _grow(
    rates: Rates, inward: Links, matrix: int, before: Array, growth_left: Array, noise: Array, mass: Array
) -> None:
    """Move the blooms one step on. `mass` [member, site] comes in holding what onsets seed."""
    for member in range(len(before)):
        old = before[member]
        for site in range(len(old)):
            growing, inflow = growth_left[member, site] > 0, inflow_to(inward, matrix, site, old)
            mass[member, site] = field_mass(
                rates, growing, old[site], inflow, mass[member, site], noise[member, site]
            )


def _draw_onsets(
    setting: Setting, system: System, suitability: Array, step: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw the member [event] and the event list of one step's onsets, surges included."""
    rates, model = system.rates, setting.model
    expected = system.onset_rate * np.exp(np.minimum(rates.onset_response * suitability, MOST_ONSET_BOOST))
    cumulative = np.cumsum(expected)
    check_limit(cumulative[-1], MOST_ONSETS_A_STEP, "The number of onsets to draw", "Lower model.onset_rate.")
    count = rng.poisson(cumulative[-1])
    member, site = np.divmod(
        np.searchsorted(cumulative, cumulative[-1] * rng.random(count)), len(system.volume)
    )
    events = np.empty((count, 4))
    events[:, SITE], events[:, ONSET], events[:, DURATION] = site, step, model.duration.draw(rng, count)
    spread = np.exp(rates.size_spread * rng.standard_normal(count))
    events[:, SIZE] = rates.size_scale * model.size.draw(rng, count) * spread
    if not system.surges.daily_rate:
        return member, events
    days, (members, sites) = setting.problem.calendar.step_days, expected.shape
    struck, site, added = draw_surges(system.surges, days, members, sites, rng)
    surges = np.empty((len(site), 4))
    surges[:, SITE], surges[:, ONSET], surges[:, SIZE] = site, step, added * system.volume[site]
    surges[:, DURATION] = model.duration.draw(rng, len(site))
    return np.append(member, struck), np.vstack([events, surges])


def run_forward(
    setting: Setting,
    system: System,
    forcing: Forcing,
    world: World,
    rng: np.random.Generator,
    replayed: Array | None = None,
) -> Iterator[tuple[World, Array]]:
    """Yield the world at each step of the forcing, with that step's events.

    One member can replay an event list.
    """
    flow = setting.problem.flow
    for row, waves in enumerate(forcing.waves):
        step = forcing.first + row
        shared, own = _drifted(system.shared, world.shared, rng), _drifted(system.own, world.own, rng)
        suitability = effects_sum(system, waves, shared, own) + forcing.shift[row]
        if replayed is None:
            member, events = _draw_onsets(setting, system, suitability, step, rng)
        else:
            events = replayed[replayed[:, ONSET] == step]
            member = np.zeros(len(events), np.int64)
        growth_left = world.growth_left * (rng.random((len(shared), 1)) >= forcing.shutdown[row])
        mass, where = np.zeros(suitability.shape), (member, events[:, SITE].astype(np.int64))
        np.add.at(mass, where, events[:, SIZE])
        np.maximum.at(growth_left, where, events[:, DURATION] + 1)
        noise = noise_factor(system.rates, rng.standard_normal(mass.shape))
        matrix = matrix_index(flow.schedule, step)
        _grow(system.rates, flow.inward, matrix, world.mass, growth_left, noise, mass)
        world = World(shared, own, mass, np.maximum(growth_left - 1, 0), suitability)
        yield world, events


def simulate_field(
    problem: Problem, design: pd.DataFrame, events: Array | None, rng: np.random.Generator
) -> Truth:
    """Simulate from the field model, as `Simulator.simulate` describes."""
    setting = Setting(scale_model(problem), problem)
    values = {name: float(prior.draw(rng, 1)[0]) for name, prior in setting.model.priors.items()}
    return Truth(values, *simulate_at(setting, values, design, events, rng), setting.model.count_unit)


def simulate_at(
    setting: Setting,
    values: Mapping[str, float],
    design: pd.DataFrame,
    events: Array | None,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Simulate as `simulate_field` does, at given parameters."""
    system, observation, problem = setting.system(values), setting.observation(values), setting.problem
    nothing = np.zeros((1, len(problem.sites)))
    shared = rng.standard_normal((1, len(system.shared.keep)))
    world = World(shared, rng.standard_normal((1, *system.own.weight.shape)), nothing, nothing, nothing)
    steps = list(run_forward(setting, system, setting.forcing(values, 0, problem.steps), world, rng, events))
    uncrowded = np.concatenate([log_uncrowded(system, world.mass, world.suitability) for world, _ in steps])

    concentration = true_concentration(observation.crowding, uncrowded)
    sampled = concentration[design["step"].to_numpy(), design["site"].to_numpy()]
    log_results = observation.draw(observation.mean(sampled), rng, design["error"].to_numpy() ** 2)
    return np.concatenate([events for _, events in steps]), concentration, log_results
