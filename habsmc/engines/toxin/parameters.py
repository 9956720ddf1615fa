"""The toxin model's parameters, their priors, and the scales that a fit takes from its samples.

Levels are shares of the regulatory limit and times are days, so the priors serve every toxin and step.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from habsmc.runtime.arrays import Array
from habsmc.study.problem import Problem
from habsmc.study.samples import COUNTED, NON_DETECT
from habsmc.study.stocks import as_stocks


class NormalPrior(NamedTuple):
    """On the `scale` "log", "logit" or "plain"."""

    mean: float
    sd: float
    scale: str

    def value(self, score: Array) -> Array:
        point = self.mean + self.sd * score
        return np.exp(point) if self.scale == "log" else expit(point) if self.scale == "logit" else point


def _around(median: float, sd: float) -> NormalPrior:
    return NormalPrior(math.log(median), sd, "log")


SEASON = ("season_sin", "season_cos", "season_sin2", "season_cos2")
PRIORS = {
    "loss": _around(0.05, 1.0),
    "uptake": _around(0.003, 2.0),
    **{name: NormalPrior(0.0, 1.0 if k < 2 else 0.5, "plain") for k, name in enumerate(SEASON)},
    "spell_sd": _around(1.2, 0.5),
    "spell_days": _around(10.0, 0.7),
    "region_sd": _around(0.3, 0.7),
    "region_days": _around(60.0, 0.7),
    "region_gain": _around(0.2, 1.0),
    "region_km": _around(80.0, 1.0),
    "site_effect": _around(0.8, 0.6),
    "site_season": _around(0.3, 0.7),
    "site_days": _around(2000.0, 1.0),
    "carry_noise": _around(0.05, 0.6),
    "sharing": _around(1.0, 1.5),
    "sharing_km": _around(20.0, 1.0),
    "result_sd": _around(0.3, 0.5),
    "outliers": NormalPrior(-3.0, 1.0, "logit"),
    "outlier_ratio": _around(1.5, 0.5),
    "crowding": _around(0.7, 1.0),
    "capacity": _around(0.4, 1.0),
    "cells_effect": NormalPrior(0.0, 0.7, "plain"),
    "cells_days": _around(7.0, 0.7),
    "cells_km": _around(15.0, 1.0),
}

# The SD of each species' log rate about the common one. Species k has the parameters `loss_k` and `uptake_k`.
SPECIES_SD = {"loss": 0.8, "uptake": 1.5}
MOST_SPECIES = 12

# Laboratories often report nothing for some way above the stated detection limit. So results under this
# quantile of the detections count only as being under it, unless that is near the regulatory limit.
FLOOR_QUANTILE, HIGHEST_FLOOR = 0.05, 0.25


@dataclass(frozen=True)
class ToxinModel:
    """What a fit freezes besides its draws.

    species      those with rates of their own, most tested first
    floor        in the unit of the results; see `FLOOR_QUANTILE`
    usual_count  the median positive count, or 0 where there is none, so that counts play no part
    count_mean   the mean of log(1 + count / usual_count)
    """

    species: tuple[str, ...]
    floor: float
    usual_count: float
    count_mean: float

    @property
    def names(self) -> tuple[str, ...]:
        common = [name for name in PRIORS if self.usual_count or not name.startswith("cells_")]
        return (*common, *(f"{rate}_{k}" for k in range(1, len(self.species) + 1) for rate in SPECIES_SD))

    def values(self, scores: Array, held: Mapping[str, float]) -> dict[str, Array]:
        """Return every parameter, from standard normal scores [..., name] for those that are not `held`."""
        free = iter(np.moveaxis(scores, -1, 0))
        values: dict[str, Array] = {}
        for name in self.names:
            if name in held:
                values[name] = np.full(scores.shape[:-1], held[name])
            elif name in PRIORS:
                values[name] = PRIORS[name].value(next(free))
            else:
                rate = name.partition("_")[0]
                values[name] = values[rate] * np.exp(SPECIES_SD[rate] * next(free))
        return values

    def as_json(self) -> dict[str, Any]:
        return asdict(self) | {"species": list(self.species)}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "ToxinModel":
        return cls(**{**saved, "species": tuple(saved["species"])})


def held_values(problem: Problem) -> dict[str, float]:
    """Return the parameters that a simulation has set."""
    return {name: prior.first for name, prior in problem.model.priors.items()}


def toxin_limit(problem: Problem) -> float:
    """Return the regulatory limit, by which the model is scaled."""
    assert problem.threshold is not None
    return problem.threshold


def scale_toxin_model(problem: Problem) -> ToxinModel:
    samples, counts = problem.samples, problem.counts
    assert counts is not None
    species, tests = np.unique(
        np.array(as_stocks(problem.sites).species, object)[samples["site"]], return_counts=True
    )
    detected, floor = samples.loc[samples["censor"] == COUNTED, "value"], 0.0
    if len(detected) and (samples["censor"] == NON_DETECT).any():
        lowest = detected.quantile(FLOOR_QUANTILE, interpolation="lower")
        floor = min(float(lowest), HIGHEST_FLOOR * toxin_limit(problem))
    cells = counts["cells"].to_numpy()
    usual = float(np.median(cells[cells > 0])) if cells.any() else 0.0
    return ToxinModel(
        species=tuple(species[np.argsort(-tests, kind="stable")][:MOST_SPECIES]),
        floor=floor,
        usual_count=usual,
        count_mean=float(np.log1p(cells / usual).mean()) if usual else 0.0,
    )
