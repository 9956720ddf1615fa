"""Simulates a study with its own engines."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from habsmc.engines.registry import engine_for
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError
from habsmc.simulation.studies import Simulation, simulate_with
from habsmc.study.calendar import Calendar
from habsmc.study.stocks import as_toxin_results, toxin_series
from habsmc.study.study import Study

# The toxin model's parameters go by their names with this in front.
TOXIN_PARAMETER = "toxin_"


def simulate(
    study: Study,
    *,
    seed: int = 0,
    steps: int | None = None,
    events: Array | None = None,
    parameters: Mapping[str, float] | None = None,
) -> Simulation:
    """Simulate a study.

    The options are those of `simulate_with`. Toxin is simulated after the counts, and follows them.

    A study with toxin results and no counts gets no counts.
    """
    options: dict[str, Any] = {"seed": seed, "steps": steps, "events": events}
    if study.toxin is None:
        return simulate_with(engine_for(study.model_in_force), study, parameters=parameters, **options)
    own = {name: value for name, value in (parameters or {}).items() if name.startswith(TOXIN_PARAMETER)}
    others = {name: value for name, value in (parameters or {}).items() if name not in own}
    cells, calendar, toxin = None, None, study.toxin
    if len(study.samples) or toxin.results.empty:
        cells = simulate_with(engine_for(study.model_in_force), study, parameters=others, **options)
        study, steps = cells.study, len(cells.concentration)
        calendar = Calendar(cells.dates[0], study.step_days or 1)
    elif others or events is not None:
        raise InputError(f"A study without counts has no events, and its parameters begin {TOXIN_PARAMETER}.")

    flesh = toxin_series(study, calendar)
    given = {name.removeprefix(TOXIN_PARAMETER): value for name, value in own.items()}
    found = simulate_with(engine_for(flesh.model), flesh, seed=seed, steps=steps, parameters=given)
    toxin = replace(toxin, results=as_toxin_results(found.study), doubts=())
    if cells is None:
        study = replace(study, start=found.study.start, step_days=flesh.step_days, path=None, notes=())
        cells = Simulation(study, {}, found.events, np.zeros((len(found.dates), 0)))
    truth = pd.DataFrame(found.concentration, columns=flesh.sites.names)
    return replace(
        cells,
        study=replace(study, toxin=toxin),
        parameters=cells.parameters
        | {TOXIN_PARAMETER + name: value for name, value in found.parameters.items()},
        toxin=truth,
    )
