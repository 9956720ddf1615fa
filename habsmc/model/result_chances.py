"""The observation model's distribution function over a whole ensemble, in one compiled pass.

A forecast needs it for millions of members, steps and sites, where numpy's many passes would take seconds.
"""

import math

import numpy as np

from habsmc.model.crowding import LOG_OF_NOTHING
from habsmc.model.observation import ObservationModel
from habsmc.model.whole_cells import least_level
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inline_kernel, inplace_kernel
from habsmc.runtime.elementary import NORMAL_PEAK, exp_of_negative, log_of_finite, mills_ratio


@inline_kernel
def _normal_cdf(z: float) -> float:
    tail = NORMAL_PEAK * mills_ratio(abs(z)) * exp_of_negative(-0.5 * z * z)
    return tail if z < 0 else 1.0 - tail


@inline_kernel
def _uncrowded(log_level: float, strength: float, log_capacity: float, pivot: float) -> float:
    """Return `Crowding.undo` of one number."""
    gap, at = max(log_level, LOG_OF_NOTHING) - log_capacity, pivot - log_capacity
    root = math.sqrt(at * at + 1.0)
    rise = gap - at + 0.5 * strength * (gap + math.sqrt(gap * gap + 1.0) - at - root)
    return pivot + rise / (1.0 + 0.5 * strength * (at + root) / root)


@inplace_kernel
def _fill(fields: Array, log_level: Array, values: Array) -> None:
    """Turn concentrations [member, column] into chances, in place. `chances_below` lists the `fields`."""
    for member in range(len(values)):
        own, row = fields[member], values[member]
        log_delta, variance, outliers, outlier_variance = own[0], own[1], own[2], own[3]
        log_unit, strength, log_capacity, pivot = own[4], own[5], own[6], own[7]
        for k in range(len(row)):  # the mean of the log level
            algae = _uncrowded(log_of_finite(row[k]), strength, log_capacity, pivot)
            row[k] = max(algae, log_delta) + log_of_finite(1.0 + exp_of_negative(-abs(algae - log_delta)))
        for k in range(len(row)):
            ratio = exp_of_negative(-abs(row[k] - log_unit))
            counting = log_of_finite(1.0 + (1.0 if row[k] < log_unit else ratio) / (1.0 + ratio))
            gap = _uncrowded(log_level[k], strength, log_capacity, pivot) - row[k]
            usual = _normal_cdf(gap / math.sqrt(variance + counting))
            row[k] = usual + outliers * (_normal_cdf(gap / math.sqrt(outlier_variance + counting)) - usual)


def chances_below(model: ObservationModel, concentration: Array, value: Array | float) -> Array:
    """Return the chance [member, column] of a result below `value`, which may differ by column."""
    if not isinstance(model, ObservationModel):  # a user's own
        return model.cdf(model.mean(concentration), value)
    with np.errstate(divide="ignore"):
        fields = [np.log(model.delta), 1 / model.tau, model.outliers, np.square(model.outlier_sd)]
        fields += [np.log(model.counting_unit), *model.crowding]
    by_member = np.hstack([np.broadcast_to(each, (len(concentration), 1)) for each in fields], dtype=float)
    chances = np.array(concentration, float, order="C")
    _fill(by_member, np.full(chances.shape[1], np.log(least_level(value, model.count_unit))), chances)
    return chances
