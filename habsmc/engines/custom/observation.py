"""How laboratory results follow from a user's concentrations: by the built-in model, or by their own."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from habsmc.engines.custom.dynamics import model_error
from habsmc.engines.custom.setting import Setting
from habsmc.engines.ensemble import joined_models, members_model
from habsmc.model.observation import ObservationModel, Values
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inline_kernel, kernel
from habsmc.runtime.elementary import NORMAL_PEAK, exp_of_negative, log_of_finite, mills_ratio
from habsmc.runtime.errors import InputError
from habsmc.study.distributions import LOG_ROOT_TWO_PI
from habsmc.study.samples import ABOVE, COUNTED, NON_DETECT

# No mean or result is taken for less than these, so that logs stay finite. Ensembles have single precision.
LEAST_MEAN, LEAST_IN_ENSEMBLES = 1e-300, 1e-30


@inline_kernel
def _log_normal_cdf(z: float) -> float:
    """Return the normal's log distribution function. It has no calls or branches, so that loops vectorise."""
    exponent, factor = -0.5 * z * z, NORMAL_PEAK * mills_ratio(abs(z))
    below = z < 0
    return (exponent if below else 0.0) + log_of_finite(
        factor if below else 1.0 - factor * exp_of_negative(exponent)
    )


@kernel
def _normal_log_densities(
    x: Array, site: Array, log_value: Array, censor: Array, known: Array, delta: float, variance: float
) -> Array:
    """Return [sample, particle] the log density of each log count, or the log chance of a censored result."""
    densities = np.empty((len(site), len(x)))
    for sample in range(len(site)):
        row, column, value = densities[sample], x[:, site[sample]], log_value[sample]
        inverse_sd = 1.0 / math.sqrt(variance + known[sample])
        for particle in range(len(row)):
            row[particle] = column[particle]
        for particle in range(len(row)):
            row[particle] = (log_of_finite(max(delta + row[particle], LEAST_MEAN)) - value) * inverse_sd
        if censor[sample] == COUNTED:
            constant = math.log(inverse_sd) - LOG_ROOT_TWO_PI
            for particle in range(len(row)):
                row[particle] = constant - 0.5 * row[particle] * row[particle]
        else:
            side = float(censor[sample])
            for particle in range(len(row)):
                row[particle] = _log_normal_cdf(side * row[particle])
    return densities


@kernel
def _mix_in(usual: Array, outlying: Array, share: float) -> None:
    """Turn the log densities `usual` into those of a mixture that has this share of `outlying`."""
    for index in range(len(usual)):
        larger = max(usual[index], outlying[index])
        density = (1.0 - share) * exp_of_negative(usual[index] - larger)
        usual[index] = larger + log_of_finite(density + share * exp_of_negative(outlying[index] - larger))


def _built_in(values: Mapping[str, float]) -> ObservationModel:
    optional: dict[str, Any] = {name: values[name] for name in ("outliers", "outlier_sd") if name in values}
    return ObservationModel(max(values["delta"], LEAST_IN_ENSEMBLES), values["tau"], **optional)


def _is_discrete(distribution: Any) -> bool:
    return hasattr(getattr(distribution, "dist", None), "pmf")


def _largest_below(distribution: Any, value: Values) -> Values:
    """Return the point at which the distribution's CDF is the chance of a result under `value`."""
    return np.ceil(value) - 1 if _is_discrete(distribution) else value


def _own_log_densities(distribution: Any, value: Array, censor: Array) -> Array:
    """Return [particle, sample] as the built-in model does: a continuous count has the density of its log."""
    if _is_discrete(distribution):
        densities = distribution.logpmf(np.round(value))
    else:
        densities = distribution.logpdf(value) + np.log(value)
    for kind, log_chance in ((NON_DETECT, distribution.logcdf), (ABOVE, distribution.logsf)):
        if (censor == kind).any():
            densities = np.where(censor == kind, log_chance(_largest_below(distribution, value)), densities)
    return densities


class Weigher:
    """This works out the likelihood of a step's samples for each particle, at one set of parameter values."""

    def __init__(self, setting: Setting, values: Mapping[str, float]) -> None:
        self._setting, self._values, self._observed = setting, values, setting.problem.observed
        self._own = setting.functions.observation
        self._model = _built_in(values) if self._own is None else None

    def log_densities(self, x: Array, step: int) -> Array:
        """Return [sample, particle] for the samples of `step`, given concentrations [particle, site]."""
        observed, model = self._observed, self._model
        rows = slice(observed.first[step], observed.first[step + 1])
        if model is None:
            return self._by_own_function(x, rows, step)
        samples = (
            observed.site[rows],
            observed.log_value[rows],
            observed.censor[rows],
            observed.variance[rows],
        )
        delta = self._values["delta"]
        densities = _normal_log_densities(x, *samples, delta, 1.0 / model.tau)
        if model.outliers:
            outlying = _normal_log_densities(x, *samples, delta, model.outlier_sd**2)
            _mix_in(densities.ravel(), outlying.ravel(), model.outliers)
        return densities

    def _by_own_function(self, x: Array, rows: slice, step: int) -> Array:
        assert self._own is not None
        observed, value = self._observed, self._setting.problem.samples["value"].to_numpy()[rows]
        sampled = x[:, observed.site[rows]]
        try:
            densities = _own_log_densities(
                self._own(dict(self._values), sampled), value, observed.censor[rows]
            )
        except Exception as error:
            fault = (
                f"did not give a scipy.stats distribution of the results: {type(error).__name__}: {error}."
            )
            raise model_error(self._setting, "observation", step, self._values, fault) from error
        if densities.shape != sampled.shape:
            fault = f"returned a distribution of shape {densities.shape}, where `x` has {sampled.shape}."
            raise model_error(self._setting, "observation", step, self._values, fault)
        if (faulty := ~(densities < np.inf)).any():
            fault = f"gave a density of NaN or infinity for a concentration of {sampled[faulty][0]:.4g}."
            raise model_error(self._setting, "observation", step, self._values, fault)
        return np.ascontiguousarray(densities.T)


@dataclass(frozen=True)
class OwnObservationModel:
    """A user's observation function, with the methods of `ObservationModel` that forecasts use.

    The parameter `draws` take turns along the first axis of each array. A sample's known variance is unused.
    """

    function: Callable[..., Any]
    draws: Sequence[Mapping[str, float]]
    count_unit: float

    def _by_draw(self, evaluate: Callable[[Any, Array], Array], mean: Array, argument: Values) -> Array:
        found, argument = np.empty(mean.shape), np.broadcast_to(argument, mean.shape)
        for turn, values in enumerate(self.draws):
            members = slice(turn, None, len(self.draws))
            found[members] = evaluate(self.function(dict(values), mean[members]), argument[members])
        if np.isnan(found).any():
            raise InputError(
                "The model's `observation` function gave NaN for a simulated concentration of "
                f"{mean[np.isnan(found)][0]:.4g}. It must give a distribution for any from 0 up."
            )
        return found

    def mean(self, concentration: Array) -> Array:
        """Return what the other methods take as `mean`, which here is the concentration itself."""
        return concentration.astype(np.float64)

    def cdf(self, mean: Array, value: Values, known: Values = 0.0) -> Array:
        """Return the probability of a result below `value`."""
        return self._by_draw(lambda results, level: results.cdf(_largest_below(results, level)), mean, value)

    def draw(self, mean: Array, rng: np.random.Generator, known: Values = 0.0) -> Array:
        """Return log results, before any detection limit."""
        return self.log_results(mean, rng.random(mean.shape), mean)

    def log_results(self, mean: Array, uniform: Values, normal: Array, known: Values = 0.0) -> Array:
        """Return the log results at the quantiles `uniform`."""
        results = self._by_draw(lambda results, share: results.ppf(share), mean, uniform)
        return np.log(np.clip(results, LEAST_IN_ENSEMBLES, 1 / LEAST_MEAN))


def observation_model(
    setting: Setting, draws: Sequence[Mapping[str, float]], members: int | None = None
) -> ObservationModel:
    """Return the observation model of `members` among which the `draws` take turns, or else of one draw."""
    if (function := setting.functions.observation) is not None:
        count_unit = float(_is_discrete(function(dict(draws[0]), np.ones((1, 1)))))
        return cast(ObservationModel, OwnObservationModel(function, draws, count_unit))
    if members is None:
        return _built_in(draws[0])
    models = joined_models([_built_in(values) for values in draws], 1)
    return members_model(models, np.arange(members) % len(draws))
