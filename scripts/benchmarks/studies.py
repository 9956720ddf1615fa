"""Loads the simulated reference studies."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from habsmc.io.readers.study_file import load_study
from habsmc.model.priors import draw_theta
from habsmc.simulation.studies import Simulation
from habsmc.study.choices import ModelChoices
from habsmc.study.problem import make_problem


def fixed_problem(data: Path, name: str):
    """A study at its true parameters, and those parameters."""
    path = f"sounds/{name}-fixed.toml" if name.startswith("season") else f"{name}/study-fixed.toml"
    problem = make_problem(load_study(data / "studies" / path))
    return problem, draw_theta(problem.model, np.random.default_rng(0), 1)[0]


def with_default_model(simulation: Simulation) -> Simulation:
    """Its study then has no [model] section, and so knows nothing of how it was simulated."""
    return replace(simulation, study=replace(simulation.study, model=ModelChoices()))
