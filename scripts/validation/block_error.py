"""Measure the block filter's error on tiny field studies, against brute force.

The brute force is one joint bootstrap filter over the simulator, with so many particles that its own error
is small. It makes none of the block filter's approximations.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd

import habsmc
from habsmc.engines.field.block_filter import block_estimator
from habsmc.engines.field.scaling import scale_model
from habsmc.engines.field.simulation import World, log_uncrowded, run_forward, true_concentration
from habsmc.engines.field.system import Setting
from habsmc.engines.registry import online_filter
from habsmc.forecasting.tracking import catch_up
from habsmc.runtime.executors import SERIAL
from habsmc.study.problem import make_problem
from habsmc.study.samples import NON_DETECT

SITES, WEEKS, UNIT, THRESHOLD = ["A", "B", "C"], 8, 20.0, 200.0
SHARES = [[0.5, 0.4, 0.0], [0.1, 0.5, 0.3], [0.0, 0.1, 0.6]]
TERMS = {
    **{"alpha": 0.7, "beta": 0.6, "tau": 3.0, "process_noise": 0.4, "shutdown": 0.1, "size_spread": 1.0},
    **{"duration": {"dist": "poisson", "mean": 2}, "background": 30.0, "onset_response": 0.3},
    **{"regional": 1.0, "regional_days": 25.0, "patchiness": 0.6, "patchiness_days": 12.0},
    **{"outliers": 0.025, "outlier_sd": 2.5, "count_unit": UNIT},
    **{"crowding": 0.4, "capacity": 1000.0, "crowding_pivot": 100.0},
}
KINDS = {
    "no blooms": {"onset_rate": 0.0, "size": 1.0},
    "small blooms": {"onset_rate": 0.15, "size": 50.0},
    "large blooms": {"onset_rate": 0.3, "size": 500.0},
}


def tiny_problem(kind: str, seed: int):
    """Two of the three sites are sampled each week."""
    dates = pd.date_range("2024-01-01", periods=WEEKS, freq="7D")
    rows = [(site, date) for k, date in enumerate(dates) for site in SITES if site != SITES[k % 3]]
    samples = pd.DataFrame(rows, columns=["site", "date"]).assign(concentration=f"<{UNIT:g}")
    settings = {"model": {"preset": "base", **TERMS, **KINDS[kind]}, "time.step_days": 7}
    study = habsmc.make_study(samples, SITES, SHARES, settings=settings | {"forecast.threshold": THRESHOLD})
    return make_problem(habsmc.simulate(replace(study, notes=()), seed=seed).study)


def brute_force(problem, particles: int, rng: np.random.Generator):
    """The log-likelihood, and [site] the chance of the threshold at the last step."""
    setting = Setting(scale_model(problem), problem)
    values = {name: prior.first for name, prior in setting.model.priors.items()}
    system, observation, nothing = (
        setting.system(values),
        setting.observation(values),
        np.zeros((particles, 3)),
    )
    shared = rng.standard_normal((particles, len(system.shared.keep)))
    world, total = (
        World(shared, rng.standard_normal((particles, *system.own.weight.shape)), *[nothing] * 3),
        0.0,
    )
    for step, samples in problem.samples.groupby("step"):
        ((world, _),) = run_forward(setting, system, setting.forcing(values, step, step + 1), world, rng)
        level = true_concentration(observation.crowding, log_uncrowded(system, world.mass, world.suitability))
        mean, value = observation.mean(level[:, samples["site"]]), samples["value"].to_numpy()
        below = observation.cdf(mean, value)
        counted = (observation.cdf(mean, value + UNIT) - below) / np.log1p(UNIT / value)
        weight = np.where(samples["censor"] == NON_DETECT, below, counted).prod(axis=1)
        total += np.log(weight.mean())
        chosen = np.searchsorted(np.cumsum(weight), (np.arange(particles) + rng.random()) * weight.mean())
        world = World(*(part[np.minimum(chosen, particles - 1)] for part in world))
    return total, np.average(level >= THRESHOLD, axis=0, weights=weight)


def errors(kind: str, seed: int, particles: int) -> dict:
    problem, rng = tiny_problem(kind, seed), np.random.default_rng(seed)
    exact, risks = zip(*(brute_force(problem, particles, rng) for _ in range(2)), strict=True)
    block = np.mean([block_estimator(problem)(2000, rng).log_likelihood for _ in range(4)])
    tracker = online_filter(problem, None, seed, SERIAL)
    state, _ = catch_up(tracker, problem, None, seed)
    risk = (tracker.predict(problem, state.checkpoints[-1], 0).concentration[:, 0] >= THRESHOLD).mean(axis=0)
    return {
        "log-likelihood": block - np.mean(exact),
        "brute force's own": (exact[0] - exact[1]) / 2,
        "p_exceed, worst site": max(risk - np.mean(risks, axis=0), key=abs),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=20)
    parser.add_argument("--particles", type=int, default=200_000)
    options = parser.parse_args()
    for name in KINDS:
        table = pd.DataFrame(errors(name, seed, options.particles) for seed in range(options.studies))
        summary = {"mean": table.mean(), "RMS": (table**2).mean() ** 0.5, "largest": table.abs().max()}
        print(name, pd.DataFrame(summary).round(3), sep="\n", flush=True)
