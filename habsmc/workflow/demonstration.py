"""`demo`: the whole job on a simulated fjord system."""

import datetime
from dataclasses import replace
from pathlib import Path

from habsmc.engines.simulating import simulate
from habsmc.io.readers.study_file import load_study
from habsmc.io.writers.study_output import write_simulation
from habsmc.simulation.fjords import fjord_study
from habsmc.study.choices import ModelChoices
from habsmc.study.study import Study
from habsmc.workflow.forecast_result import ForecastResult
from habsmc.workflow.hazard_tracker import HazardTracker

DAYS, WEEK = 56, 7
TRUTH = {"alpha": 0.4, "beta": 0.9, "tau": 5.0}  # the forecast is told neither these nor any prior


def demo(out: str | Path = "demo", *, seed: int = 0, threads: int | None = None) -> ForecastResult:
    """Simulate eight weeks of samples from 386 sites, and forecast the last two weeks.

    Args:
        out: The folder for the study and its results.
        seed: The same seed gives the same result.
        threads: The number of cores to use; by default all.

    Returns:
        The last forecast.

    Raises:
        InputError: If the folder holds other files of the same names.
    """
    season = simulate(fjord_study(), steps=DAYS, seed=seed, parameters=TRUTH)
    study = load_study(
        write_simulation(replace(season, study=replace(season.study, model=ModelChoices())), out)
    )
    assert isinstance(study, Study)
    tracker = HazardTracker(Path(out), None, seed, threads)
    tracker.forecast(study, WEEK, study.samples["date"].max().date() - datetime.timedelta(WEEK))
    return tracker.forecast(study, WEEK, None)
