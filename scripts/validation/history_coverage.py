"""Measure `history` against brute force, and its intervals against the truth of simulated studies.

History *believes in a bloom* at a step and site where `p_exceed` is at least a half. That rests on the
samples alone, so the right posterior's 90% intervals hold 90% of the true concentrations there.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import habsmc
from habsmc.engines.ensemble import QUANTILES
from habsmc.io.readers.small_tables import read_events
from habsmc.model.dynamics import forward
from habsmc.model.observation import ObservationModel
from habsmc.model.priors import ALPHA, BETA, DELTA, ONSET_RATE, TAU, base_prior, draw_theta
from habsmc.runtime.arrays import Array
from habsmc.simulation.fjords import fjord_study
from habsmc.study.distributions import fixed
from habsmc.study.problem import Problem, make_problem
from habsmc.study.samples import COUNTED

BELIEF = 0.5
FEWEST_BATCHES, KEPT, LEAST_ESS = 40, 2000, 2500  # of the brute force
COLUMNS = ["q05", "q25", "q50", "q75", "q95"]

FJORD_SITES, FJORD_DAYS = 60, 71
FIELD_SITES, UNIT, THRESHOLD = 12, 20.0, 400.0
FIELD_TERMS = {
    **{"alpha": 0.7, "beta": 0.6, "tau": 2.0, "process_noise": 0.4, "shutdown": 0.08, "size_spread": 1.0},
    **{
        "onset_rate": 0.05,
        "size": 100.0,
        "duration": {"dist": "poisson", "mean": 1.5},
        "onset_response": 0.3,
    },
    **{"background": 30.0, "season": 1.2, "season_drift": 0.5, "site_season": 0.35, "site_effect": 0.6},
    **{"site_effect_days": 1460.0, "patchiness": 0.6, "patchiness_days": 12.0, "regional": 1.2},
    **{"regional_days": 25.0, "regional_km": 25.0, "regional_smoothness": 0.6},
    **{"outliers": 0.025, "outlier_sd": 3.0, "count_unit": UNIT},
    **{"crowding": 0.4, "capacity": 1000.0, "crowding_pivot": 100.0},
}
LARGE = {"onset_rate": 0.3, "size": 2000.0, "season": 0.5, "regional": 0.5}
DAILY = {"alpha": 0.12, "beta": 0.97, "process_noise": 0.15, "shutdown": 0.012, "onset_rate": 0.043}
# The step in days, the weeks, how many sites there are to a station, and the terms that differ.
FIELD_KINDS = {
    "Like the default priors": (7, 52, 1, {}),
    "Like the default priors, half sampled": (7, 52, 2, {}),
    "Large blooms": (7, 52, 1, LARGE),
    "Large blooms, half sampled": (7, 52, 2, LARGE),
    "Large blooms, daily steps": (1, 26, 1, LARGE | DAILY | {"duration": {"dist": "poisson", "mean": 10}}),
}


def prior_draws(problem: Problem, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Concentrations [draw, step, site] from the base model's prior, and their likelihoods."""
    theta, shape = draw_theta(problem.model, rng, count), (count, problem.steps, len(problem.sites))
    onsets = rng.poisson(theta[:, ONSET_RATE, None, None] * problem.sites.onset_weight, shape)
    draw, onset, site = np.unravel_index(np.repeat(np.arange(onsets.size), onsets.ravel()), shape)
    mass, ends = np.zeros(shape), np.full(shape, -1.0)
    np.add.at(mass, (draw, onset, site), base_prior(problem.model, "size").draw(rng, len(draw)))
    np.maximum.at(
        ends, (draw, onset, site), onset + base_prior(problem.model, "duration").draw(rng, len(draw))
    )
    for step in range(1, problem.steps):
        before, growing = mass[:, step - 1], ends[:, : step + 1].max(axis=1) >= step
        inflow = before @ problem.flow.matrix(step).toarray()
        mass[:, step] += theta[:, [ALPHA]] * growing * before + theta[:, [BETA]] * inflow
    concentration, observed = mass / problem.sites.volume, problem.observed
    model = ObservationModel(theta[:, [DELTA]], theta[:, [TAU]])
    mean = model.mean(concentration[:, observed.step, observed.site])
    density = np.sqrt(model.tau) * np.exp(-0.5 * model.tau * (observed.log_value - mean) ** 2)
    below = model.cdf(mean, np.exp(observed.log_value))
    return concentration, np.where(observed.censor == COUNTED, density, below).prod(axis=1)


def brute_force(problem: Problem, rng: np.random.Generator) -> tuple[Array, float]:
    """Draws [draw, cell] by importance sampling from the prior, thinned batch by batch, and their ESS."""
    batches, sums, squares = [], [], 0.0
    while len(batches) < FEWEST_BATCHES or sum(sums) ** 2 < LEAST_ESS * squares:
        drawn, weight = prior_draws(problem, 100_000, rng)
        batches.append(rng.choice(drawn.reshape(len(drawn), -1), KEPT, p=weight / weight.sum()))
        sums.append(weight.sum())
        squares += (weight**2).sum()
    share = np.repeat(sums, KEPT) / (KEPT * sum(sums))
    return rng.choice(np.concatenate(batches), 100_000, p=share), sum(sums) ** 2 / squares


def tiny(options: argparse.Namespace) -> None:
    """A quantile's error is that of its level: 0.02 means that `q50` is truly at 48% or 52%."""
    for name in ("study-fixed", "study"):
        study = habsmc.load_study(options.data / f"studies/tiny/{name}.toml")
        problem, errors = make_problem(study), []
        drawn, ess = brute_force(problem, np.random.default_rng(0))
        for seed in range(options.seeds):
            table = habsmc.history(study, seed=seed, threads=options.threads).table
            quantiles, levels = table[COLUMNS].to_numpy().T[:, None], np.array(QUANTILES)[:, None]
            # Many concentrations are exactly 0, so a quantile may stand for a range of levels.
            level = np.clip(levels, (drawn < quantiles).mean(axis=1), (drawn <= quantiles).mean(axis=1))
            errors.append([table["p_exceed"] - (drawn >= problem.threshold).mean(axis=0), *(level - levels)])
        print(f"tiny, {name}.toml: the brute force has an ESS of {ess:,.0f}")
        for label, error in (("p_exceed", np.array(errors)[:, 0]), ("quantiles", np.array(errors)[:, 1:])):
            one, mean = np.sqrt((error**2).mean()), np.abs(error.mean(axis=0)).max()
            print(f"  {label}: RMS error {one:.3f}, largest {np.abs(error).max():.3f}; over seeds {mean:.3f}")


def compared(
    study: habsmc.Study, truth: Array, options: argparse.Namespace, folder: str = ""
) -> pd.DataFrame:
    """The history's table with the `truth`, which is [step, site], and the CPU seconds that it took."""
    saved_in = options.save / folder if options.save and folder else None
    tracker = habsmc.Tracker(saved_in, threads=options.threads)
    tracker.update(study)
    started = time.process_time()
    table = tracker.history(study).table
    table = table.assign(seconds=time.process_time() - started, truth=truth.ravel()[: len(table)])
    return table.assign(exceeded=table["truth"] >= study.forecast.threshold)


def report(name: str, tables: list[pd.DataFrame]) -> None:
    def counts(table: pd.DataFrame) -> list[int]:
        rows = table[table["p_exceed"] >= BELIEF]
        inner = rows["truth"].between(rows["q25"], rows["q75"])
        return [
            len(rows),
            (rows["truth"] < rows["q05"]).sum(),
            (rows["truth"] > rows["q95"]).sum(),
            inner.sum(),
        ]

    each, whole = np.array([counts(table) for table in tables]), pd.concat(tables)
    believed, under, over, inner = each.sum(axis=0)
    held = 1 - (under + over) / believed
    # Errors within a study go together, so the standard error comes from the spread between studies.
    misses = each[:, 1] + each[:, 2] - (1 - held) * each[:, 0]
    error = f" (SE {np.sqrt(len(each) * misses.var(ddof=1)) / believed:.1%})" if len(each) > 1 else ""
    print(f"{name}: {believed:,} believed; {held:.1%} in the 90% interval{error}")
    print(f"  {under / believed:.1%} under it, {over / believed:.1%} over; {inner / believed:.1%} in the 50%")
    print(f"  exceedances expected {whole['p_exceed'].sum():,.0f}, true {whole['exceeded'].sum():,}")
    print(f"  {whole['seconds'].mean():.0f} CPU s for a history", flush=True)


def sounds(options: argparse.Namespace) -> None:
    """Under the base model with the true priors, and the parameters unknown."""
    folder, tables = options.data / "studies/sounds", []
    for season in options.seasons:
        study, known = (habsmc.load_study(folder / f"season-{season}{end}.toml") for end in ("", "-fixed"))
        problem, theta = make_problem(known), draw_theta(known.model, np.random.default_rng(0), 1)[0]
        events = read_events(folder / f"season-{season}-true-events.csv", study)
        truth = forward(problem.flow, theta[ALPHA], theta[BETA], events, problem.steps) / study.sites.volume
        tables.append(compared(study, truth, options, f"sounds-{season}"))
        report(f"sounds, season {season}", tables[-1:])
    report("sounds", tables)


def fjords(options: argparse.Namespace) -> None:
    """Likewise on many small seasons from the prior, since four seasons hold too few blooms to judge by."""
    design = fjord_study(FJORD_SITES)
    model = replace(design.model, priors=dict(design.model.priors) | {"onset_rate": fixed(3 / FJORD_DAYS)})
    truths = (
        habsmc.simulate(replace(design, model=model), steps=FJORD_DAYS, seed=seed)
        for seed in range(2 * options.studies)
    )
    report(
        "fjords",
        [compared(each.study, each.concentration.iloc[:, 1:].to_numpy(), options) for each in truths],
    )


def currents(options: argparse.Namespace) -> None:
    """With every default, so by the pool."""
    for season in options.currents:
        study = habsmc.load_study(options.data / f"studies/currents/{season}.toml")
        truth = pd.read_csv(options.data / f"studies/currents/{season}-true-concentration.csv")
        table = compared(study, truth[list(study.sites.names)].to_numpy(), options, f"currents-{season}")
        report(f"currents, {season}", [table])


def field_design(step_days: int, weeks: int, spacing: int, terms: dict) -> habsmc.Study:
    """Sites 5 km apart along a coast. A week's current takes 40% of the water on to the next."""
    sites = pd.DataFrame(
        {"site": [f"S{k}" for k in range(FIELD_SITES)], "x": 5000 * np.arange(FIELD_SITES), "y": 0}
    )
    dates = pd.date_range("2024-01-01", periods=weeks, freq="7D")
    samples = pd.MultiIndex.from_product([sites["site"][::spacing], dates], names=["site", "date"]).to_frame(
        False
    )
    shares = np.eye(FIELD_SITES) + step_days / 7 * (
        0.4 * np.eye(FIELD_SITES, k=1) - 0.5 * np.eye(FIELD_SITES)
    )
    model = {"preset": "base", **FIELD_TERMS, **terms}
    settings = {"model": model, "time.step_days": step_days, "forecast.threshold": THRESHOLD}
    return habsmc.make_study(samples.assign(concentration=f"<{UNIT:g}"), sites, shares, settings=settings)


def field(options: argparse.Namespace) -> None:
    """With the parameters known. The samples are weekly."""
    for kind, (name, design) in enumerate(FIELD_KINDS.items()):
        seeds = range(1000 * kind, 1000 * kind + options.studies)
        truths = (habsmc.simulate(field_design(*design), seed=seed) for seed in seeds)
        report(
            name,
            [compared(each.study, each.concentration.iloc[:, 1:].to_numpy(), options) for each in truths],
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tiny, sounds, fjords, field, currents)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds studies/")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--save", type=Path, help="a folder of fits and states, which a rerun reuses")
    parser.add_argument("--seeds", type=int, default=10, help="on tiny")
    parser.add_argument("--seasons", type=int, nargs="+", default=[1, 2, 3, 4], help="of sounds")
    parser.add_argument("--studies", type=int, default=12, help="of each field kind; twice that of fjords")
    parser.add_argument("--currents", nargs="+", default=["sounds-1", "rough-1"], help="its seasons")
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", habsmc.HabsmcWarning)
    for part in options.only:
        parts[part](options)
