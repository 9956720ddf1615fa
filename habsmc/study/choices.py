"""The base model's parameters and default priors, and a study's choices about them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from habsmc.runtime.arrays import Array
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


@dataclass(frozen=True)
class ModelChoices:
    """The study's `[model]` section.

    `priors` holds only what the user gave a number or a prior. `switches` holds the field terms that
    were set to true (on, with the default prior) or false.
    """

    preset: str = "field"
    priors: Mapping[str, Prior] = field(default_factory=dict)
    switches: Mapping[str, bool] = field(default_factory=dict)

    @property
    def is_base(self) -> bool:
        """Whether this is the base model, whose joint density is known exactly."""
        terms = {name for name in self.priors if name not in BASE_PRIORS}
        return self.preset == "base" and not terms and not any(self.switches.values())

    def base_prior(self, name: str) -> Prior:
        return self.priors.get(name, BASE_PRIORS[name])

    @property
    def free(self) -> tuple[str, ...]:
        """Those of `PARAMETERS` that the base model has to learn."""
        return tuple(name for name in PARAMETERS if not self.base_prior(name).is_fixed)

    def draw_theta(self, rng: np.random.Generator, count: int) -> Array:
        """[count, parameter] draws from the base model's priors; fixed parameters keep their values."""
        return np.column_stack([self.base_prior(name).draw(rng, count) for name in PARAMETERS])

    def as_table(self) -> dict[str, Any]:
        priors = {name: prior.as_table() for name, prior in self.priors.items()}
        return {"preset": self.preset, **priors, **self.switches}
