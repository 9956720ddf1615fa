"""Draws from the toxin model itself, without the filters' approximations."""

from dataclasses import replace

import numpy as np
import pandas as pd

from habsmc.engines.toxin.effects import REGION, SPELL
from habsmc.engines.toxin.parameters import PRIORS, held_values, scale_toxin_model
from habsmc.engines.toxin.system import FIRST_MEAN, FIRST_SD, ToxinSetting, ToxinSystem
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.simulation.studies import Truth
from habsmc.study.problem import Problem
from habsmc.study.stocks import as_stocks


def draw_log_toxin(system: ToxinSystem, rng: np.random.Generator) -> Array:
    """Draw the log toxin [step, stock], as a share of the limit."""
    sd, keep = np.sqrt(system.variance), system.persistence
    near, far = (
        weights / (1 + weights.sum(axis=1, keepdims=True)) for weights in (system.sharing, system.reach)
    )
    effects, shock = sd * rng.standard_normal(sd.shape), np.zeros_like(sd)
    now, path = FIRST_MEAN + FIRST_SD * rng.standard_normal(len(sd)), np.empty_like(system.drive)
    for step, drive in enumerate(system.drive):
        effects[:, SPELL] += near @ shock[:, SPELL]
        effects[:, REGION] += system.region_gain * far @ shock[:, SPELL]
        shock = sd * np.sqrt(1 - keep**2) * rng.standard_normal(sd.shape)
        effects = keep * effects + shock
        carried = now + system.log_kept + system.carry_sd * rng.standard_normal(len(sd))
        path[step] = now = np.logaddexp(carried, drive + effects @ system.loadings[step + 1])
    return path


def simulate_toxin(
    problem: Problem, design: pd.DataFrame, events: Array | None, rng: np.random.Generator
) -> Truth:
    """Simulate toxin and its results.

    A rate that is set holds for every species that has none set of its own.
    """
    model, held = scale_toxin_model(problem), held_values(problem)
    for name, value in held.items():
        if value <= 0 and not (name in PRIORS and PRIORS[name].scale == "plain"):
            raise InputError(f"The true value of toxin_{name} is {value:g}. Give one above 0.")
    model = replace(model, species=model.species or as_stocks(problem.sites).species[:1])
    own = [name for name in model.names if name.rpartition("_")[2].isdigit()]
    held = {name: held[rate] for name in own if (rate := name.partition("_")[0]) in held} | held
    scores = rng.standard_normal(sum(name not in held for name in model.names))
    values = {name: float(value) for name, value in model.values(scores, held).items()}
    setting = ToxinSetting(model, problem)
    toxin = setting.limit * np.exp(draw_log_toxin(setting.system(values, problem.steps), rng))
    observation = setting.observation(values)
    mean = observation.mean(toxin[design["step"], design["site"]])
    return Truth(
        values, np.zeros((0, 4)), toxin, observation.draw(mean, rng, design["error"].to_numpy() ** 2)
    )
