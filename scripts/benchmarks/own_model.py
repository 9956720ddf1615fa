"""A user's model in habsmc, beside the same model written for `particles`."""

import numba
import numpy as np

import habsmc
from benchmarks.measuring import note, timed, verdict
from benchmarks.studies import fixed_problem

NAMES = ("alpha", "beta", "tau", "delta", "onset_rate")
PARTICLES, TURNS = 10_000, 7


def initial(theta, rng, shape):
    return np.zeros(shape), np.zeros(shape)


def step(theta, state, rng, now):
    x, steps_left = state
    seeded, steps_left = habsmc.draw_onsets(steps_left, rng, now, theta["onset_rate"], 1.0, 2.0)
    return habsmc.mass_equation(x, now, theta["alpha"] * (steps_left > 0), theta["beta"]) + seeded, steps_left


@numba.njit
def compiled_step(theta, state, rng, now):
    """The same with one loop, which numba runs faster than an expression on arrays of two dimensions."""
    x, steps_left = state
    seeded, steps_left = habsmc.draw_onsets(steps_left, rng, now, theta["onset_rate"], 1.0, 2.0)
    moved, alpha = (x @ now.transport).ravel(), theta["alpha"]  # the volumes are equal
    before, new, left, beta = x.ravel(), seeded.ravel(), steps_left.ravel(), theta["beta"]
    for cell in range(len(moved)):
        new[cell] += beta * moved[cell] + alpha * (left[cell] > 0) * before[cell]
    return seeded, steps_left


def own_model(options):
    """The base model as a user would write it: the bootstrap filter on 10 sites, with 10,000 particles."""
    from benchmarks.baseline_filter import ColumnModel, RowModel, baseline_estimate  # it needs `particles`

    problem, theta = fixed_problem(options.data, "small-1")
    priors, seconds = dict(zip(NAMES, theta.tolist(), strict=True)), {}
    for name, function in (("numpy", step), ("compiled", compiled_step)):
        model = habsmc.Model(priors, initial, function, filter="bootstrap")
        study = habsmc.load_study(options.data / "studies/small-1/study-fixed.toml", model=model)
        seconds[name] = np.median(
            habsmc.run_filter(study, particles=PARTICLES, repeats=TURNS, threads=1).seconds
        )
    for name, kind in (("by rows", RowModel), ("by columns", ColumnModel)):
        models = [kind(problem, theta, np.random.default_rng(turn)) for turn in range(TURNS)]
        seconds[name] = np.median([timed(baseline_estimate, model, PARTICLES)[1] for model in models])
    note(", ".join(f"{name} {1000 * value:.0f} ms" for name, value in seconds.items()))
    yield verdict("numpy, times the speed of `particles`", seconds["by rows"] / seconds["numpy"], least=1)
    yield verdict("compiled, likewise", seconds["by rows"] / seconds["compiled"], least=3)
