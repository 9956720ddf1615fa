"""The base model's parameters, and their priors."""

import numpy as np

from habsmc.runtime.arrays import Array
from habsmc.study.choices import ModelChoices
from habsmc.study.distributions import Prior, fixed

# Kernels take the parameters as one vector, `theta`, in this order.
PARAMETERS = ("alpha", "beta", "tau", "delta", "onset_rate")
ALPHA, BETA, TAU, DELTA, ONSET_RATE = range(5)


# `size` and `duration` are drawn afresh for each event.
BASE_PRIORS = {
    "alpha": Prior("gamma", 2, 1),
    "beta": Prior("beta", 1, 1),
    "tau": Prior("gamma", 1, 1),
    "delta": fixed(1e-10),
    "onset_rate": fixed(0.05),
    "size": Prior("gamma", 1, 1),
    "duration": Prior("negative_binomial", 6, 0.75),
}


def base_prior(choices: ModelChoices, name: str) -> Prior:
    """Return the study's own prior for one of `BASE_PRIORS`, else the default."""
    return choices.priors.get(name, BASE_PRIORS[name])


def free_parameters(choices: ModelChoices) -> tuple[str, ...]:
    """Return those of `PARAMETERS` that the base model has to learn."""
    return tuple(name for name in PARAMETERS if not base_prior(choices, name).is_fixed)


def draw_theta(choices: ModelChoices, rng: np.random.Generator, count: int) -> Array:
    """Return [count, parameter] draws from the base model's priors; fixed parameters keep their values."""
    return np.column_stack([base_prior(choices, name).draw(rng, count) for name in PARAMETERS])
