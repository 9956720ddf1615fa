"""Studies with known truth."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from habsmc.model.events import ONSET, SITE, SIZE, unpadded
from habsmc.model.terms import FIELD_TERMS
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.runtime.streams import stream
from habsmc.simulation.sampling_design import default_design, own_design, reported
from habsmc.study.choices import ModelChoices
from habsmc.study.defaults import take_defaults
from habsmc.study.distributions import fixed
from habsmc.study.limits import check_steps
from habsmc.study.problem import Problem, make_problem
from habsmc.study.series import TOXIN
from habsmc.study.study import Study


class Truth(NamedTuple):
    """Parameters, an event list, the concentration [step, site] and a log result for each design row.

    The results are whole multiples of `count_unit`, unless that is 0.
    """

    parameters: dict[str, float]
    events: Array
    concentration: Array
    log_results: Array
    count_unit: float = 0.0


class Simulator(Protocol):
    """`parameter_names` are those whose true values can be set."""

    parameter_names: tuple[str, ...]

    def simulate(
        self, problem: Problem, design: pd.DataFrame, events: Array | None, rng: np.random.Generator
    ) -> Truth:
        """Return a draw from the problem's priors.

        Given `events` are replayed, with their sizes as they stand.
        """


@dataclass(frozen=True, eq=False)
class Simulation:
    """A study that is ready to fit or forecast, and the truth behind its samples.

    parameters     the true value of each scalar parameter
    events         the true event list, by onset
    concentration  [step, site] true cells/L
    full_grid      [step, site] in the classic experiment, a result everywhere; the samples are some of them
    toxin          a row per step of the true toxin, with a column for each site and species
    """

    study: Study
    parameters: dict[str, float]
    events: Array
    concentration: Array
    full_grid: Array | None = None
    toxin: pd.DataFrame | None = None

    @property
    def dates(self) -> Array:
        """[step] the first day of each step."""
        calendar = take_defaults(self.study, self.study.samples).calendar
        return calendar.date_of(np.arange(len(self.concentration)))


def _simulated_span(study: Study, steps: int | None) -> Problem:
    if steps is None:
        if study.samples.empty:
            raise InputError(f"{study.name}: there are no samples to take dates from. Give --steps.")
        return make_problem(study)
    if steps < 1:
        raise InputError(f"Cannot simulate {steps} steps. Give 1 or more.")
    defaults = take_defaults(study, study.samples)
    check_steps(steps, defaults.step_days, len(study.sites), "In the simulation")
    return make_problem(study, defaults.calendar.date_of(steps) - np.timedelta64(1, "D"), defaults)


def _checked_events(problem: Problem, events: Array) -> Array:
    events = np.asarray(events, np.float64)
    if events.ndim != 2 or events.shape[1] != 4:
        raise InputError(f"The events have shape {events.shape}. Give rows of site, onset, duration, size.")
    events = unpadded(events)
    usable = np.isfinite(events).all(axis=1) & (events >= 0).all(axis=1)
    usable &= (events[:, :SIZE] == np.floor(events[:, :SIZE])).all(axis=1)
    usable &= (events[:, SITE] < len(problem.sites)) & (events[:, ONSET] < problem.steps)
    if not usable.all():
        first, last = problem.calendar.date_of([0, problem.steps - 1])
        raise InputError(
            f"Event {np.argmin(usable) + 1} cannot be replayed. Give it a known site, an onset from {first} "
            f"to {last} (or simulate more steps), a whole duration and a size, neither of them negative."
        )
    return events[np.argsort(events[:, ONSET], kind="stable")]


def _holding(problem: Problem, parameters: Mapping[str, float], known: tuple[str, ...]) -> ModelChoices:
    """Return the model with some parameters fixed.

    A simulator that names none has those of the model's priors.
    """
    model = problem.model
    for name, value in parameters.items():
        if name not in (names := known or tuple(model.priors)):
            raise InputError(f"The study has no parameter {name!r}. Choose from {', '.join(names)}.")
        if not known and np.isfinite(value):
            continue
        lowest = -np.inf if problem.kind == TOXIN else 0  # that simulator checks the signs itself
        low, high = FIELD_TERMS.get(name, (lowest, 1 if name == "beta" else np.inf))
        if not (np.isfinite(value) and low <= value <= high) or (value == 0 and name in ("tau", "delta")):
            raise InputError(f"The true value of {name} is {value}. Give one between {low:g} and {high:g}.")
    return replace(model, priors={**model.priors, **{name: fixed(parameters[name]) for name in parameters}})


def simulate_with(
    simulator: Simulator,
    study: Study,
    *,
    seed: int = 0,
    steps: int | None = None,
    events: Array | None = None,
    parameters: Mapping[str, float] | None = None,
) -> Simulation:
    """Draw parameters, events and samples from the study's priors; given `events` are replayed instead.

    Samples are taken where and when the study took its own, within `steps` (by default, up to the last).
    A study without any gets a default design, which the result's `study.notes` state. `parameters` sets
    true values by name, while the simulated study keeps its priors.
    """
    problem = _simulated_span(study, steps)
    notes: tuple[str, ...] = ()
    if study.samples.empty:
        design, words = default_design(problem)
        notes = (words,)
    else:
        design = own_design(problem)
    if events is not None:
        events = _checked_events(problem, events)
    problem = replace(problem, model=_holding(problem, parameters or {}, simulator.parameter_names))
    rng = stream(seed, "toxin simulation") if problem.kind == TOXIN else stream(seed, "simulation")
    truth = simulator.simulate(problem, design, events, rng)
    samples = reported(design, truth.log_results, truth.count_unit)
    start, step_days = problem.calendar.start, problem.calendar.step_days
    simulated = replace(study, samples=samples, start=start, step_days=step_days, path=None, notes=notes)
    return Simulation(simulated, truth.parameters, truth.events, truth.concentration)
