"""Simulates a study with its own engine."""

from typing import Any

from habsmc.engines.registry import engine_for
from habsmc.simulation.studies import Simulation, simulate_with
from habsmc.study.study import Study


def simulate(study: Study, **options: Any) -> Simulation:
    """The options are those of `simulate_with`."""
    return simulate_with(engine_for(study.model_in_force), study, **options)
