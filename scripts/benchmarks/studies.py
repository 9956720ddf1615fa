"""Loads the simulated reference studies."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from habsmc.io.readers.study_file import load_study
from habsmc.model.priors import draw_theta
from habsmc.simulation.studies import Simulation
from habsmc.study.choices import ModelChoices
from habsmc.study.problem import make_problem

SEASONS = [f"season-{number}" for number in range(1, 5)]


def load(data: Path, name: str, suffix: str = ""):
    """The problem, and its reference values."""
    folder, stem = (data / "studies/sounds", name) if name in SEASONS else (data / "studies" / name, "study")
    expected = json.loads((folder / "expected.json").read_text())
    return make_problem(load_study(folder / f"{stem}{suffix}.toml")), expected.get(name, expected)


def fixed_problem(data: Path, name: str):
    """A study at its true parameters, and those parameters."""
    problem, _ = load(data, name, "-fixed")
    return problem, draw_theta(problem.model, np.random.default_rng(0), 1)[0]


def with_default_model(simulation: Simulation) -> Simulation:
    """Its study then has no [model] section, and so knows nothing of how it was simulated."""
    return replace(simulation, study=replace(simulation.study, model=ModelChoices()))
