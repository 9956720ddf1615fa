"""The observation model's density where the mean is itself normal, with its derivatives, for many at once.

It is written so that it vectorises: the likelihood is exp(scale) times a factor of ordinary size,
so that it needs no log and cannot underflow.
"""

import math
from typing import NamedTuple

import numpy as np

from habsmc.model.censored_normal import NARROW
from habsmc.model.observation import ObservationModel, added_variance
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inline_kernel, inplace_kernel
from habsmc.runtime.elementary import NORMAL_PEAK, exp_of_negative, mills_ratio
from habsmc.study.samples import COUNTED, Observations

POINT, BOUND, INTERVAL = range(3)  # what is known of a result's level


class Terms(NamedTuple):
    """[case] The caller gives the `mean` of a result's mean, and its variance, the `spread`.

    `added` is that variance with the sample's own. The likelihood p is exp(`scale`) times `factor`. `slope`
    and `bend` are p' / p and p'' / p, as derivatives in the mean.
    """

    mean: Array
    spread: Array
    added: Array
    scale: Array
    factor: Array
    slope: Array
    bend: Array


def empty_terms(cases: int) -> Terms:
    return Terms(*np.zeros((len(Terms._fields), cases)))


@inline_kernel
def _distance(kind: int, gap: float, half_width: float, inverse_sd: float) -> float:
    """Return the SDs from the mean to the point, or to the near end of the range.

    It is negative from inside.
    """
    return (abs(gap) - half_width if kind == INTERVAL else gap) * inverse_sd


@inline_kernel
def _scale(kind: int, distance: float) -> float:
    return -0.5 * (distance if kind == POINT else max(distance, 0.0)) ** 2


@inline_kernel
def _tail(z: float, scale: float) -> tuple[float, float, float]:
    """Return the chance of exceeding z, and two derivatives as z falls, over exp(scale).

    If z < 0, scale is 0.
    """
    density = NORMAL_PEAK * exp_of_negative(min(-0.5 * z * z - scale, 0.0))
    beyond = density * mills_ratio(abs(z))
    return beyond if z > 0 else 1.0 - beyond, density, z * density


@inline_kernel
def _normal_terms(
    kind: int, z: float, half_width: float, inverse_sd: float, scale: float
) -> tuple[float, float, float]:
    """Return one normal's likelihood and its derivatives as the distance z falls, over exp(scale)."""
    if kind == POINT:
        density = NORMAL_PEAK * inverse_sd * exp_of_negative(min(-0.5 * z * z - scale, 0.0))
        terms = density, z * density, (z * z - 1.0) * density
    elif kind == BOUND:
        terms = _tail(z, scale)
    else:
        near, far, per_width = (
            _tail(z, scale),
            _tail(z + 2 * half_width * inverse_sd, scale),
            0.5 / half_width,
        )
        terms = (near[0] - far[0]) * per_width, (near[1] - far[1]) * per_width, (near[2] - far[2]) * per_width
    return terms[0], terms[1] * inverse_sd, terms[2] * inverse_sd**2


@inline_kernel
def _fill(
    kind: int, model: ObservationModel, levels: Observations, sample: int, count: int, to: Terms
) -> None:
    """Fill in the terms of one kind of result.

    `kind` is a constant in each call, so that each kind gets a loop without branches.
    """
    value, half_width = levels.log_value[sample], 0.5 * levels.width[sample]
    side = float(levels.censor[sample]) if kind == BOUND else 1.0
    within = half_width**2 / 3 if kind == POINT else 0.0  # a narrow interval is its middle and this variance
    usual_variance, share = 1.0 / model.tau + within, model.outliers
    wild_variance = model.outlier_sd**2 + within if share > 0 else usual_variance
    usual_variance = usual_variance if share < 1 else wild_variance
    for i in range(count):
        gap = side * (value - to.mean[i])
        usual_inverse = 1.0 / math.sqrt(usual_variance + to.added[i])
        wild_inverse = 1.0 / math.sqrt(wild_variance + to.added[i])
        usual_z = _distance(kind, gap, half_width, usual_inverse)
        wild_z = _distance(kind, gap, half_width, wild_inverse)
        scale = max(_scale(kind, usual_z), _scale(kind, wild_z))
        usual = _normal_terms(kind, usual_z, half_width, usual_inverse, scale)
        wild = _normal_terms(kind, wild_z, half_width, wild_inverse, scale)
        factor = (1.0 - share) * usual[0] + share * wild[0]
        towards = math.copysign(1.0, gap) if kind == INTERVAL else side
        to.scale[i], to.factor[i], inverse = scale, factor, 1.0 / factor
        to.slope[i] = towards * ((1.0 - share) * usual[1] + share * wild[1]) * inverse
        to.bend[i] = ((1.0 - share) * usual[2] + share * wild[2]) * inverse


@inplace_kernel
def batch_terms(model: ObservationModel, levels: Observations, sample: int, count: int, to: Terms) -> None:
    """Fill in the first `count` cases, for one of the samples that `as_levels` gave.

    Any counting noise is held at its size at the mean.
    """
    known, narrow = levels.variance[sample], True
    least_added = (levels.width[sample] / NARROW) ** 2 - 1.0 / model.tau
    for i in range(count):
        to.added[i] = to.spread[i] + known
        narrow &= to.added[i] >= least_added
    for i in range(count if model.counting_unit > 0 else 0):
        to.added[i] = to.spread[i] + added_variance(model, levels, sample, to.mean[i])
    if levels.censor[sample] != COUNTED:
        _fill(BOUND, model, levels, sample, count, to)
    elif narrow:
        _fill(POINT, model, levels, sample, count, to)
    else:
        _fill(INTERVAL, model, levels, sample, count, to)
