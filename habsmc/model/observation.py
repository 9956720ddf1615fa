"""The observation model: how a true concentration becomes a laboratory result.

    mean    = log(delta + concentration)      on the uncrowded scale
    level   = mean + error                    error ~ Normal(0, 1 / tau + known variance)
    result  = the level, crowded again, and rounded down to whole cells

For the share `outliers` of the results, outlier_sd^2 takes the place of 1 / tau. A result under its detection
limit is a non-detect. `ObservationModel` gives the CDF and draws for arrays, and the kernels below it give
the density for filters. A count's density is that of its log.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from habsmc.model.censored_normal import log_interval_density, log_result_density
from habsmc.model.crowding import NO_CROWDING, Crowding
from habsmc.model.whole_cells import least_level, whole_cells
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inplace_kernel
from habsmc.study.samples import COUNTED, Observations

Values = Any  # a number, or an array that broadcasts
LARGEST_LOG = 700.0  # exp overflows soon after


class ObservationModel(NamedTuple):
    """The fields are numbers. Outside kernels, all but `count_unit` may be arrays that broadcast.

    count_unit     the concentration that one counted cell stands for, or 0 where results are continuous
    counting_unit  `count_unit` where counting adds Poisson noise, else 0. That noise is approximated by a
                   further variance of log(1 + 1 / (1 + the cells expected))

    In the methods, `known` is a sample's own variance.
    """

    delta: Values
    tau: Values
    outliers: Values = 0.0
    outlier_sd: Values = 1.0
    count_unit: float = 0.0
    counting_unit: Values = 0.0
    crowding: Crowding = NO_CROWDING

    def mean(self, concentration: Array) -> Array:
        """Return the mean of the log level on the uncrowded scale, for a true concentration."""
        if np.any(self.crowding.strength):
            with np.errstate(divide="ignore"):
                uncrowded = self.crowding.undo(np.log(concentration, dtype=np.float64))
            concentration = np.exp(np.minimum(uncrowded, LARGEST_LOG))
        return np.log(self.delta + concentration)

    def _sds(self, mean: Array, known: Values) -> tuple[Array, Array]:
        """Return the SD of a usual result's level, and that of an outlier's."""
        if np.any(self.counting_unit):
            known = known + np.log1p(self.counting_unit / (self.counting_unit + np.exp(mean)))
        return np.sqrt(1 / self.tau + known), np.sqrt(self.outlier_sd**2 + known)

    def cdf(self, mean: Array, value: Values, known: Values = 0.0) -> Array:
        """Return the probability of a result below `value`: with that as the limit, of a non-detect."""
        gap = self.crowding.undo(np.log(least_level(value, self.count_unit))) - mean
        usual_sd, outlier_sd = self._sds(mean, known)
        below = ndtr(gap / usual_sd)
        return below + self.outliers * (ndtr(gap / outlier_sd) - below) if np.any(self.outliers) else below

    def draw(self, mean: Array, rng: np.random.Generator, known: Values = 0.0) -> Array:
        """Draw log results, before any detection limit. Minus infinity stands for a count of no cells."""
        uniform = rng.random(mean.shape) if np.any(self.outliers) else 1.0
        return self.log_results(mean, uniform, rng.standard_normal(mean.shape), known)

    def log_results(self, mean: Array, uniform: Values, normal: Array, known: Values = 0.0) -> Array:
        """Return log results as `draw` does, from given random numbers."""
        usual_sd, outlier_sd = self._sds(mean, known)
        level = mean + np.where(uniform < self.outliers, outlier_sd, usual_sd) * normal
        return whole_cells(self.crowding.apply(level), self.count_unit)

    def as_levels(self, observed: Observations) -> tuple[Observations, Array]:
        """Return the samples as kernels take them: as bounds or intervals of the uncrowded level.

        The change of scale adds the second result [sample] to each log density.
        """
        counted, value, crowding = observed.censor == COUNTED, observed.log_value, self.crowding
        if not self.count_unit:
            return observed._replace(log_value=crowding.undo(value)), counted * np.log(crowding.slope(value))
        low = np.where(counted, value, np.log(least_level(np.exp(value), self.count_unit)))
        one_cell = np.log1p(self.count_unit * np.exp(-low))
        slope = crowding.mean_slope(low, one_cell)
        width = counted * slope * one_cell
        levels = observed._replace(log_value=crowding.undo(low) + width / 2, width=width)
        return levels, counted * np.log(slope)


@inplace_kernel
def added_variance(model: ObservationModel, levels: Observations, sample: int, mean: float) -> float:
    """Return a sample's known variance, and that of counting."""
    unit = model.counting_unit
    return levels.variance[sample] + (math.log1p(unit / (unit + math.exp(mean))) if unit > 0 else 0.0)


@inplace_kernel
def _mixed(outliers: float, log_usual: float, log_outlier: float) -> tuple[float, float]:
    """Return the log-likelihood of the mixture, and the share of it that is the outliers'."""
    ratio = math.exp(-abs(log_outlier - log_usual))
    usual = (1.0 - outliers) * (ratio if log_outlier > log_usual else 1.0)
    outlier = outliers * (1.0 if log_outlier > log_usual else ratio)
    total = max(usual + outlier, 1e-300)
    return max(log_usual, log_outlier) + math.log(total), outlier / total


@inplace_kernel
def log_density(model: ObservationModel, levels: Observations, sample: int, mean: float) -> float:
    """Return the log density of a sample that `as_levels` gave, or the log probability of a censored one."""
    value, width, censor = levels.log_value[sample], levels.width[sample], levels.censor[sample]
    added = added_variance(model, levels, sample, mean)
    usual = log_interval_density(value, width, censor, mean, 1.0 / model.tau + added)
    if model.outliers == 0:
        return usual
    outlier = log_interval_density(value, width, censor, mean, model.outlier_sd**2 + added)
    return _mixed(model.outliers, usual, outlier)[0]


@inplace_kernel
def sample_log_likelihood(
    observed: Observations, sample: int, concentration: float, tau: float, delta: float
) -> float:
    """Return `log_density` for the base model, which has only delta and tau."""
    mean, variance = math.log(delta + concentration), 1.0 / tau + observed.variance[sample]
    return log_result_density(observed.log_value[sample], observed.censor[sample], mean, variance)


@inplace_kernel
def log_likelihood(observed: Observations, mass: Array, volume: Array, tau: float, delta: float) -> float:
    """Return the log-likelihood of all the samples under the base model, given mass [step, site]."""
    total = 0.0
    for sample in range(len(observed.site)):
        site = observed.site[sample]
        concentration = mass[observed.step[sample], site] / volume[site]
        total += sample_log_likelihood(observed, sample, concentration, tau, delta)
    return total
