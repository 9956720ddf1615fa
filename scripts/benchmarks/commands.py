"""Whole commands, as a user runs them: start-up, reading, the work and the report."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import note, verdict
from benchmarks.releases import PRESENT, Cost
from benchmarks.studies import with_default_model
from habsmc.engines.simulating import simulate
from habsmc.io.readers.in_memory import make_study
from habsmc.io.readers.study_file import load_study
from habsmc.io.tables.csv_output import read_csv
from habsmc.io.writers.study_output import write_simulation
from habsmc.study.limits import MAX_SITES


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
    """A week's update and forecast at 386 sites with transport, late in a season of large blooms."""
    study, releases = options.data / "studies/currents/patches-5.toml", (options.earlier, PRESENT)
    days, costs = load_study(study).start + np.array([146, 153, 160, 167], "m8[D]"), ([], [])
    with tempfile.TemporaryDirectory() as scratch:
        for day in days:
            for release, found in zip(releases, costs, strict=True):
                out = Path(scratch, release.name)
                found.append(release.run("forecast", study, "--horizon", 7, "--until", day, "--out", out))
    earlier, now = (Cost(*np.mean(found[1:], axis=0)) for found in costs)
    note(f"the mean of three weeks: {earlier} earlier, {now} now")
    yield verdict("times the speed", earlier.seconds / now.seconds, least=1.5)


def most_sites(options):
    """A first forecast at the limit of sites, from eight weeks of counts at one in a hundred of them."""
    rng, count = np.random.default_rng(0), options.sites or MAX_SITES
    sites = pd.DataFrame(np.divmod(np.arange(count), 200), ["x", "y"]).T.mul(1000).rename_axis("site")
    weeks = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=8, freq="7D")})
    counts = pd.DataFrame({"site": rng.permutation(count)[: count // 100]}).merge(weeks, how="cross")
    counts["count"] = rng.lognormal(3, 2, len(counts)) // 100 * 100
    with tempfile.TemporaryDirectory() as folder:
        sites.to_csv(Path(folder, "sites.csv"))
        counts.to_csv(Path(folder, "counts.csv"), index=False)
        keys = '[sites]\nfile = "sites.csv"\n[samples]\nfile = "counts.csv"\n[forecast]\nthreshold = 1000\n'
        Path(folder, "study.toml").write_text(keys)
        cost = PRESENT.run("forecast", folder)
        rows, page = len(read_csv(Path(folder, "results/forecast.csv"))), Path(folder, "results/report.html")
        note(f"{count:,} sites: {cost}; the report has {page.stat().st_size / 1e6:.0f} MB")
    yield verdict("rows in forecast.csv", rows, least=3 * count)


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
