"""Finds the field posterior's peak and its rough shape, from which the chains start and propose."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from habsmc.runtime.arrays import Array
from habsmc.runtime.executors import Executor
from habsmc.runtime.progress import track

MOST_ROUNDS = 25
SMALL_GAIN = 0.5  # in log posterior density
STEP_SHARES = (1.0, 0.5, 0.2, 0.05)


class Normal(NamedTuple):
    """On the log and logit scales of the free parameters."""

    mean: Array
    covariance: Array


def find_peak(log_likelihood: Callable[[Array], Array], prior: Normal, executor: Executor) -> Normal:
    """Newton's method, with the sum of the steps' squared scores for the curvature (BHHH).

    `log_likelihood` gives a term for each step, with fixed random numbers. It is rough on a fine scale, so
    differences are taken over about one posterior SD.
    """
    prior_precision = np.linalg.inv(prior.covariance)

    def height(point: Array, terms: Array) -> float:
        return terms.sum() - 0.5 * (point - prior.mean) @ prior_precision @ (point - prior.mean)

    point, terms, precision = prior.mean, log_likelihood(prior.mean), prior_precision
    prior_sd = np.sqrt(prior.covariance.diagonal())
    gaps, stalls = 0.1 * prior_sd, 0
    for _ in track(range(MOST_ROUNDS), "Finding the posterior's peak"):
        shifted = np.array(list(executor.map(log_likelihood, point + np.diag(gaps))))
        scores = np.nan_to_num((shifted - terms) / gaps[:, None], posinf=0.0, neginf=0.0)
        centred = scores - scores.mean(axis=1, keepdims=True)
        information = centred @ centred.T
        precision = information + prior_precision
        # A one-sided difference falls short of the slope by half the gap times the curvature.
        slope = scores.sum(axis=1) + 0.5 * gaps * information.diagonal()
        step = np.linalg.solve(precision, slope - prior_precision @ (point - prior.mean))
        step /= max(1.0, np.abs(step / prior_sd).max())
        before = height(point, terms)
        for share in STEP_SHARES:
            tried = log_likelihood(point + share * step)
            if height(point + share * step, tried) > before:
                point, terms = point + share * step, tried
                break
        stalls = stalls + 1 if height(point, terms) - before < SMALL_GAIN else 0
        if stalls == 2:
            break
        gaps = -np.sign(gaps) * np.minimum(0.5 * prior_sd, precision.diagonal() ** -0.5)
    return Normal(point, np.linalg.inv(precision))
