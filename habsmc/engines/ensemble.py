"""Joint draws of the present and the future, from which every forecast product is made."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr

from habsmc.model.crowding import Crowding
from habsmc.model.whole_cells import least_result, whole_cells
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)

# Concentrations are kept in single precision, with room to spare for sums.
LARGEST_CONCENTRATION = 1e30

FEWEST_MEMBERS = 1024  # no engine draws fewer
MOST_MEMBER_CELLS = 512_000_000  # members times horizons times sites, at 4 bytes each


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Equally weighted members. Horizon 0 is the nowcast at step `origin`.

    concentration  [member, horizon, site] true cells/L, float32 and finite
    delta          [member, 1 or site] what a laboratory result sees on top of the true concentration
    noise_sd       [member, 1 or site] the SD of a log result
    outlier_share  [member, 1] the share of results whose log has SD `outlier_sd` instead
    crowding       with fields [member, 1], where the noise acts on the uncrowded scale rather than the log
    count_unit     where results are whole numbers of cells, the concentration that one stands for; else 0
    past           [quantile, step, site] `QUANTILES` of the true concentration in the steps just before
                   the origin, oldest first
    source_site    [k, site] for the first k members, where the onset that gave the site most of its present
                   mass took place; -1 where there is none
    source_step    [k, site] and when
    diagnostics    JSON values: `method`, `approximate`, `particles`, `min_ess`, `parameters` (name to mean
                   and 5% and 95% quantiles) and `warnings` (sentences)
    """

    origin: int
    concentration: Array
    delta: Array
    noise_sd: Array
    past: Array
    source_site: Array
    source_step: Array
    outlier_share: Array | float = 0.0
    outlier_sd: Array | float = 1.0
    diagnostics: dict[str, Any] = field(default_factory=dict)
    crowding: Crowding | None = None
    count_unit: float = 0.0

    def __post_init__(self) -> None:
        if not np.isfinite(self.concentration).all():
            raise InputError(
                "The forecast ran away to numbers that are not finite. Narrow the priors in [model], above "
                "all those of alpha, size and duration."
            )

    def _result_mean(self, horizon: int) -> Array:
        if self.crowding is None:
            return np.log(self.delta + self.concentration[:, horizon])
        with np.errstate(divide="ignore"):
            uncrowded = self.crowding.undo(np.log(self.concentration[:, horizon], dtype=np.float64))
        return np.log(self.delta + np.exp(np.minimum(uncrowded, 700.0)))

    def result_cdf(self, horizon: int, level: Array | float) -> Array:
        """[site] the probability that a laboratory result is below `level`, a number or [site]."""
        edge = np.log(least_result(level, self.count_unit))
        gap = (self.crowding.undo(edge) if self.crowding else edge) - self._result_mean(horizon)
        below = ndtr(gap / self.noise_sd)
        if np.any(self.outlier_share):
            below += self.outlier_share * (ndtr(gap / self.outlier_sd) - below)
        return below.mean(axis=0)

    def p_result_exceeds(self, horizon: int, level: float) -> Array:
        """[site] the chance of a result at or above `level`, kept off 0 and 1 like `probability`."""
        members = len(self.concentration)
        return (members * (1.0 - self.result_cdf(horizon, level)) + 0.5) / (members + 1)

    def draw_log_results(self, horizon: int, rng: np.random.Generator) -> Array:
        """[member, site] one log laboratory result for each member, before any censoring."""
        mean = self._result_mean(horizon)
        sd = np.where(rng.random(mean.shape) < self.outlier_share, self.outlier_sd, self.noise_sd)
        noisy = mean + sd * rng.standard_normal(mean.shape)
        return whole_cells(self.crowding.apply(noisy) if self.crowding else noisy, self.count_unit)


def probability(hits: Array) -> Array:
    """The share of members (first axis) that hit, as (hits + 1/2) / (members + 1).

    A finite ensemble cannot show that something is impossible or certain, so this is never 0 or 1.
    """
    return (np.count_nonzero(hits, axis=0) + 0.5) / (len(hits) + 1)
