"""The built-in model's mass equation and onsets, as parts for a user's `step` function.

Both can be called from plain Python and from a function that is compiled with numba.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from habsmc.engines.custom.transport import add_carried
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import kernel

DURATION_SHAPE = 6.0  # the `r` of the base model's negative binomial prior
MOST_ONSETS = 1e8  # in one step, over all the particles


@register_jitable
def mass_equation(x: Array, now: Any, growth: Any, survival: float) -> Array:
    """Grow the cells at each site, and carry them through the transport matrix, for one step.

    The new mass at site j is `growth * mass[j] + survival * sum(mass[i] * transport[i, j] for each i)`,
    where mass is concentration times volume.

    Args:
        x: The concentrations [particle, site].
        now: The argument of that name in the model's `step` function.
        growth: The base model's `alpha * A`: a number, [site] or [particle, site].
        survival: The share of the cells that survive the step, which is the base model's `beta`.

    Returns:
        The new concentrations [particle, site].
    """
    total, matrix = growth * x, now.transport
    add_carried(x, matrix.indptr, matrix.indices, matrix.data, now.volumes, survival, total)
    return total


@kernel
def _onsets(
    steps_left: Array, rng: np.random.Generator, rates: Array, volumes: Array, size: float, duration: float
) -> tuple[Array, Array]:
    particles, sites = steps_left.shape
    if rates.shape != (sites,) or not (rates.min() >= 0 and size >= 0 and duration >= 0):
        raise ValueError("draw_onsets needs a rate, a size and a duration of 0 or more.")
    cumulative = np.cumsum(rates)
    if not cumulative[-1] * particles <= MOST_ONSETS:
        raise ValueError("The rate of onsets is too high to draw. Narrow its prior.")
    seeded, left = np.zeros((particles, sites)), np.empty((particles, sites), steps_left.dtype)
    before, flat = steps_left.ravel(), left.ravel()
    for cell in range(len(flat)):
        flat[cell] = before[cell] - 1 if before[cell] > 1 else 0
    # Onsets are a Poisson process along a line that has a stretch for each particle, and in it for each site.
    position = rng.standard_exponential()
    while position < cumulative[-1] * particles:
        particle = min(int(position / cumulative[-1]), particles - 1)
        site = min(np.searchsorted(cumulative, position - particle * cumulative[-1], side="right"), sites - 1)
        seeded[particle, site] += size * rng.standard_exponential() / volumes[site]
        # A negative binomial is a Poisson count whose mean has a gamma distribution.
        further_steps = rng.poisson(rng.standard_gamma(DURATION_SHAPE) * duration / DURATION_SHAPE)
        left[particle, site] = max(left[particle, site], 1 + further_steps)
        position += rng.standard_exponential()
    return seeded, left


@register_jitable
def draw_onsets(
    steps_left: Array, rng: np.random.Generator, now: Any, rate: Any, size: float, duration: float
) -> tuple[Array, Array]:
    """Draw the blooms that begin in this step, as the base model does.

    Args:
        steps_left: The hidden state [particle, site] that this function returned a step ago; at first, zeros.
        rng: The argument of that name in the model's `step` function.
        now: The argument of that name in the model's `step` function.
        rate: The number of onsets to expect in a step, over the whole region. They are shared among the sites
            by `now.onset_weights`. With an array [site], each site has its share of its own rate.
        size: The mean number of cells that an onset adds. Sizes are exponential.
        duration: The mean number of steps for which a bloom goes on growing after that of its onset.
            Durations are negative binomial, with r = 6.

    Returns:
        The concentration [particle, site] that the onsets add, and the new `steps_left`. A bloom grows in
        this step wherever that is above 0.

    Raises:
        ValueError: If the rate, size or duration is negative, or the rate is too high to draw.
    """
    return _onsets(steps_left, rng, rate * now.onset_weights, now.volumes, float(size), float(duration))
