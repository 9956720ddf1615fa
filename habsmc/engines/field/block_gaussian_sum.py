"""Integrates suitability out of a sample's likelihood, for the candidates where no formula does.

A result's mean is log(delta + exp(s) * algae), where suitability s is normal. If neither term swamps the
other, that normal is split into narrow ones, on each of which the mean is nearly linear: Alspach and Sorenson
(1972), "Nonlinear Bayesian estimation using Gaussian sum approximations", IEEE Transactions on Automatic
Control 17. All the candidates take one narrow normal at a time, so that every loop vectorises.
"""

import math
from typing import NamedTuple

import numpy as np

from habsmc.model.batch_terms import Terms, batch_terms, empty_terms
from habsmc.model.observation import ObservationModel
from habsmc.runtime.arrays import Array
from habsmc.runtime.compiling import inline_kernel, inplace_kernel
from habsmc.runtime.elementary import exp_of_negative, log_of_finite
from habsmc.study.samples import Observations

# The narrow normals each have this share of the variance, and stand at Gauss-Hermite nodes.
PIECE_VARIANCE = 0.1
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
NODES, NODE_WEIGHTS = NODES * math.sqrt(1 - PIECE_VARIANCE), NODE_WEIGHTS / NODE_WEIGHTS.sum()


class GaussianSum(NamedTuple):
    """[case] The caller gives the first three arrays, and `add_up` fills the next four.

    candidate             the one that the case stands for
    level, sd             the mean of the log of the algae's concentration, and suitability's SD
    scale, total          the likelihood is exp(`scale`) times `total`
    first, second         the posterior moments of suitability about its old mean, in SDs, times `total`
    piece                 the terms of the present narrow normal
    """

    candidate: Array
    level: Array
    sd: Array
    scale: Array
    total: Array
    first: Array
    second: Array
    piece: Terms


def empty_gaussian_sum(cases: int) -> GaussianSum:
    return GaussianSum._make([np.zeros(cases, np.int64), *np.zeros((6, cases)), empty_terms(cases)])


@inline_kernel
def _linearise(log_delta: float, node: float, count: int, sums: GaussianSum) -> None:
    """Work out the mean and variance of a result's mean, on the narrow normal at `node`."""
    for i in range(count):
        lead, narrow = sums.level[i] + node * sums.sd[i] - log_delta, PIECE_VARIANCE * sums.sd[i] ** 2
        lesser = exp_of_negative(-abs(lead))  # of the two terms, over the greater
        share = (1.0 if lead > 0 else lesser) / (1.0 + lesser)  # the slope in s
        mean = log_delta + max(lead, 0.0) + log_of_finite(1.0 + lesser)
        sums.piece.mean[i] = mean + 0.5 * share * (1.0 - share) * narrow  # with the curvature
        sums.piece.spread[i] = share**2 * narrow


@inline_kernel
def _accumulate(node: float, node_weight: float, count: int, sums: GaussianSum) -> None:
    """Add the piece. Of it and the sums so far, that with the smaller scale is brought to the other's."""
    piece = sums.piece
    for i in range(count):
        rise = piece.scale[i] - sums.scale[i]
        lesser = exp_of_negative(-abs(rise))
        kept, weight = (lesser, 1.0) if rise > 0 else (1.0, lesser)
        weight *= node_weight * piece.factor[i]
        gain = math.sqrt(PIECE_VARIANCE * piece.spread[i])  # the covariance of s / sd and the result's mean
        move, widening = gain * piece.slope[i], gain**2 * piece.bend[i]
        sums.scale[i], sums.total[i] = max(sums.scale[i], piece.scale[i]), kept * sums.total[i] + weight
        sums.first[i] = kept * sums.first[i] + weight * (node + move)
        sums.second[i] = kept * sums.second[i] + weight * (
            node * (node + 2 * move) + PIECE_VARIANCE + widening
        )


@inplace_kernel
def add_up(model: ObservationModel, levels: Observations, sample: int, count: int, sums: GaussianSum) -> None:
    """Sum the narrow normals of the first `count` cases, for one of the samples that `as_levels` gave."""
    log_delta = math.log(model.delta)
    for i in range(count):
        sums.scale[i], sums.total[i], sums.first[i], sums.second[i] = -math.inf, 0.0, 0.0, 0.0
    for k in range(len(NODES)):
        _linearise(log_delta, NODES[k], count, sums)
        batch_terms(model, levels, sample, count, sums.piece)
        _accumulate(NODES[k], NODE_WEIGHTS[k], count, sums)
