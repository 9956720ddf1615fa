"""Whole commands, as a user runs them: start-up, reading, the work and the report."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import note, verdict
from benchmarks.releases import PRESENT
from benchmarks.studies import with_default_model
from habsmc.engines.simulating import simulate
from habsmc.io.readers.in_memory import make_study
from habsmc.io.readers.study_file import load_study
from habsmc.io.tables.csv_output import read_csv
from habsmc.io.writers.study_output import write_simulation


def start(options):
    """Start-up, with a warm cache."""
    yield verdict(
        "seconds for --help", np.median([PRESENT.run("--help").seconds for _ in range(5)]), most=0.5
    )
    study = options.data / "studies/small-1/study-fixed.toml"
    for _ in range(2):  # the first may have to compile
        with tempfile.TemporaryDirectory() as out:
            cost = PRESENT.run("forecast", study, "--horizon", 7, "--out", out)
    note(f"small-1, all 100 steps from nothing: {cost}")
    yield verdict("seconds for a 10-site forecast at fixed parameters", cost.seconds, most=5)


def large_week(options):
    """A week's update and forecast at 386 sites, with the default model, late in a season of large blooms."""
    study = options.data / "studies/currents/patches-5.toml"
    first_day = load_study(study).start
    with tempfile.TemporaryDirectory() as out:
        for day in (161, 168):
            cost = PRESENT.run(
                "forecast",
                study,
                "--horizon",
                7,
                "--until",
                first_day + np.timedelta64(day, "D"),
                "--out",
                out,
            )
            note(f"up to day {day}: {cost}")
    yield verdict("seconds for the last week", cost.seconds, most=20)
    yield verdict("its peak MB", cost.peak, most=1500)


def philippines(options):
    """The default model's first forecast on the 3,776-site Philippine matrix, from eight weeks of samples."""
    folder = options.data / "files/philippines"
    settings = {
        "time": {"start": "2011-01-01", "step_days": 7},
        "model": {
            "preset": "base",
            "alpha": {"dist": "gamma", "shape": 8, "rate": 4},
            "delta": 10,
            "onset_rate": 2,
            "size": {"dist": "gamma", "shape": 1, "rate": 1e-4},
        },
        "forecast": {"threshold": 1000},
    }
    sites, transport = (next(folder.glob(pattern)) for pattern in ("*centroids*", "xyzlist*"))
    study = make_study(sites=sites, transport=transport, settings=settings)
    simulation = simulate(study, steps=8, parameters={"alpha": 2, "beta": 0.9, "tau": 4})
    with tempfile.TemporaryDirectory() as out:
        path = write_simulation(with_default_model(simulation), out)
        cost = PRESENT.run("forecast", path, "--horizon", 2, "--out", out)
        table = read_csv(Path(out) / "forecast.csv")
    detects = np.count_nonzero(simulation.study.samples["censor"] == 0)
    note(f"{len(simulation.study.samples):,} samples, {detects} detects: {cost}")
    finite = np.isfinite(table.select_dtypes("number")).all(axis=1).sum()
    yield verdict("peak MB", cost.peak, most=2000)
    yield verdict("finite rows in forecast.csv", finite, least=3 * len(study.sites))
