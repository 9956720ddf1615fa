"""A study's choices about the model and the forecast."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from habsmc.study.distributions import Prior
from habsmc.study.user_functions import UserFunctions


@dataclass(frozen=True)
class ModelChoices:
    """The study's `[model]` section.

    `priors` holds only what the user gave a number or a prior. `switches` holds the field terms that
    were set to true (on, with the default prior) or false. `functions` are those of a `habsmc.Model`, whose
    preset is `CUSTOM`.
    """

    preset: str = "auto"
    priors: Mapping[str, Prior] = field(default_factory=dict)
    switches: Mapping[str, bool] = field(default_factory=dict)
    functions: UserFunctions | None = None

    def as_table(self) -> dict[str, Any]:
        """Return the section as a study file spells it. A user's functions appear as their fingerprint."""
        priors = {name: prior.as_table() for name, prior in self.priors.items()}
        if self.functions is not None:
            return {"preset": self.preset, "priors": priors, "functions": self.functions.fingerprint()}
        return {"preset": self.preset, **priors, **self.switches}


@dataclass(frozen=True)
class ForecastChoices:
    """The study's `[forecast]` section.

    A zone is advised to close when its risk is at or above `close_risk`, and is watched from `watch_risk`.
    `next_samples` is the number of sites to advise for sampling. `unit` only labels the outputs.
    A count at or over `closing_level` closes its zone until `clear_tests` clean counts have followed, at
    least `clear_gap_days` apart.
    """

    threshold: float | None = None
    close_risk: float = 0.2
    watch_risk: float = 0.05
    next_samples: int = 10
    unit: str = "cells/L"
    closing_level: float | None = None
    clear_tests: int = 2
    clear_gap_days: int = 2
