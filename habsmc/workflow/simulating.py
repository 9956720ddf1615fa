"""`simulate`: a study whose truth is known."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from habsmc.engines.simulating import simulate as simulate_study
from habsmc.io.readers.small_tables import read_events
from habsmc.io.writers.study_output import concentration_table, event_table, toxin_table, write_simulation
from habsmc.runtime.errors import InputError
from habsmc.simulation.classic_experiment import simulate_classic
from habsmc.study.problem import make_problem
from habsmc.study.programme import Programme
from habsmc.study.stocks import toxin_series
from habsmc.study.study import Study
from habsmc.workflow.arguments import Folder, StudyOrPath, as_day, as_study


@dataclass(frozen=True, repr=False)
class Simulated:
    """A `study` that is ready to use, and the true `parameters`, `events`, `concentration` and `toxin`."""

    study: Study
    parameters: dict[str, float]
    events: pd.DataFrame
    concentration: pd.DataFrame
    _path: Path | None
    toxin: pd.DataFrame | None = None

    def as_dict(self) -> dict[str, Any]:
        return {
            "study": self._path,
            "sites": len(self.study.sites),
            "steps": len(self.concentration),
            "samples": len(self.study.samples),
            "events": len(self.events),
            "parameters": self.parameters,
        }

    def __repr__(self) -> str:
        counts = (
            "Simulated {events:,} events and {samples:,} samples at {sites:,} sites over {steps:,} steps."
        )
        values = ", ".join(f"{name} {value:.4g}" for name, value in self.parameters.items())
        if self.study.toxin:
            counts += f" There are {len(self.study.toxin.results):,} toxin results."
        lines = [counts.format(**self.as_dict()), f"True values: {values}.", *self.study.notes]
        return "\n".join(lines + [f"The simulated study is {self._path}."] * (self._path is not None))


def simulate(
    study: StudyOrPath | None = None,
    *,
    steps: int | None = None,
    events: str | Path | pd.DataFrame | None = None,
    parameters: Mapping[str, float] | None = None,
    classic: bool = False,
    hide_sources: bool = False,
    until: Any = None,
    out: Folder = None,
    seed: int = 0,
) -> Simulated:
    """Draw parameters, events and samples from a study's priors, at the places and dates of its samples.

    Args:
        study: A study of one hazard, or the path of its file.
        steps: The length; by default as far as the samples go.
        events: A table of `site`, `date`, `duration` and `size`, to replay.
        parameters: True values, by name.
        classic: Whether to run the experiment of 10 sites and 100 steps, which takes no study.
        hide_sources: Whether that experiment leaves every site with an onset unsampled.
        until: The last day, in place of `steps`.
        out: A folder for the results. Without one, nothing is written.
        seed: The same seed gives the same result.

    Returns:
        A result with the simulated `study`, and its true `parameters`, `events` and `concentration`.

    Raises:
        InputError: If the options contradict each other, or `out` holds files of yours.
    """
    if classic:
        if any(given is not None for given in (study, steps, events, parameters, until)):
            raise InputError("The classic experiment sets its own sites, steps and events. Leave those out.")
        result = simulate_classic(seed=seed, hide_sources=hide_sources)
    elif study is None or hide_sources:
        raise InputError("Give either a study, or --classic. Only the latter takes --hide-sources.")
    else:
        study = as_study(study, require_samples=False)
        if isinstance(study, Programme):
            raise InputError(
                f"{study.path} has [hazards], and a simulation is of one. Give a study of one hazard."
            )
        if until is not None:
            if steps is not None:
                raise InputError("Give either --steps or --until, not both.")
            toxin_only = study.toxin and study.samples.empty
            steps = make_problem(toxin_series(study) if toxin_only else study, as_day(until, "until")).steps
        replayed = None if events is None else read_events(events, study)
        result = simulate_study(study, seed=seed, steps=steps, events=replayed, parameters=parameters)
    path = None if out is None else write_simulation(result, out)
    tables = event_table(result), concentration_table(result)
    return Simulated(result.study, result.parameters, *tables, path, toxin_table(result))
