"""The result of a fit."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from habsmc.model.defaults import Defaults
from habsmc.runtime.arrays import Array, Arrays, digest


@dataclass(frozen=True, eq=False)
class Fit:
    """Posterior draws, and what they were drawn from.

    draws        each parameter, fixed ones too: [chain, draw], or [chain, draw, site]
    free         the scalar parameters that were learned
    stats        the sampler's statistics, such as `log_likelihood`: [chain, draw]
    events       an event list for each draw, [chain, draw, event, 4], padded with NaN
    reason       why this method was used, in words
    approximate  whether the likelihood was an approximation
    details      JSON values that are the method's own: particle count, acceptance rates, scaled priors
    samples      the samples that the fit saw, as in `Problem.samples`, over `steps` steps
    model_digest `fingerprints.model_digest` of the problem
    network_digest `fingerprints.network_digest` of the problem over `steps` steps
    """

    method: str
    reason: str
    approximate: bool
    draws: Arrays
    free: tuple[str, ...]
    stats: Arrays
    events: Array | None
    site_names: tuple[str, ...]
    defaults: Defaults
    samples: pd.DataFrame
    steps: int
    model_digest: str
    network_digest: str
    seed: int
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def digest(self) -> str:
        """Tells one fit from another, and survives saving and loading."""
        return digest(
            self.method, self.steps, self.model_digest, *(self.draws[k] for k in sorted(self.draws))
        )
