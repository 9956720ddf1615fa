"""Moves on the parameters. They need a target whose window is the whole history."""

import math

import numpy as np

from habsmc.engines.events.moves.path import Path, compute_fit, compute_mass
from habsmc.engines.events.moves.prior_moves import log_gain
from habsmc.engines.events.moves.proposal import any_scale_step, event_at
from habsmc.engines.events.moves.target import Target, log_size_prior, sizes_are_fixed
from habsmc.model.dynamics import lay_out
from habsmc.model.events import DURATION, ONSET, SIZE
from habsmc.model.priors import ALPHA, BETA, ONSET_RATE
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.runtime.copying import copy_rows, copy_values
from habsmc.study.distributions import log_prior


@inplace_kernel
def _follow_with_sizes(
    target: Target, path: Path, count: int, which: int, old: float, rng: np.random.Generator
) -> float:
    """Scale every size so that its bloom's mass at a random stage of life stays about the same.

    Alone, alpha or beta could barely move, since each later mass is a high power of them. Returns the log of
    the sizes' prior ratio and Jacobian.
    """
    theta, new, ratio = path.theta, path.theta[which], 0.0
    stage, decline = min(1.0, 1.5 * rng.random()), 30.0 * rng.random() ** 2
    for position in range(count):
        event = path.events[position]
        age, whole = target.steps - 1 - event[ONSET], event_at(path.events, position)
        growing = stage * min(event[DURATION], age)
        waning = min(decline, 0.5 * (age - growing)) if stage == 1.0 else 0.0
        theta[which] = old
        change = log_gain(theta, target.retention, whole, growing, waning)
        theta[which] = new
        change -= log_gain(theta, target.retention, whole, growing, waning)
        ratio += change - log_size_prior(target, event[SIZE])
        event[SIZE] *= math.exp(change)
        ratio += log_size_prior(target, event[SIZE])
    return ratio


@inplace_kernel
def move_parameter(
    target: Target, path: Path, count: int, which: int, spare_events: Array, rng: np.random.Generator
) -> None:
    """Take a random-walk step on the log of one parameter."""
    old, moves_mass = path.theta[which], which in (ALPHA, BETA)
    step = any_scale_step(0.004 if moves_mass else 0.05, 1.5, rng)
    new = old * math.exp(step)
    ratio = log_prior(target.priors[which], new) - log_prior(target.priors[which], old) + step
    if not math.isfinite(ratio):
        return
    needed = -rng.standard_exponential()  # log(u)
    if which == ONSET_RATE:
        if ratio + count * step - (new - old) * target.steps > needed:
            path.theta[which] = new
        return

    path.theta[which] = new
    if moves_mass:
        copy_rows(path.events, spare_events)
        copy_rows(path.mass, path.old_mass)
        if not sizes_are_fixed(target.priors):
            ratio += _follow_with_sizes(target, path, count, which, old, rng)
        compute_mass(target, path)
    compute_fit(target, path, path.new_fit)
    for sample in range(len(path.fit)):
        ratio += path.power[sample] * (path.new_fit[sample] - path.fit[sample])
    if ratio > needed:
        copy_values(path.new_fit, path.fit)
        return
    path.theta[which] = old
    if moves_mass:
        copy_rows(spare_events, path.events)
        copy_rows(path.old_mass, path.mass)
        lay_out(target.flow, path.events, target.first, path.growth, path.seeded)
