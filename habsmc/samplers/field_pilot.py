"""Finds the field posterior's peak and its rough shape, from which the chains start and propose."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from habsmc.runtime.arrays import Array
from habsmc.runtime.executors import Executor
from habsmc.runtime.progress import track

MOST_ROUNDS, SETTLED_ROUNDS = 20, 4
STEP_SHARES = (1.0, 0.5, 0.2, 0.05)


class Normal(NamedTuple):
    """On the log and logit scales of the free parameters."""

    mean: Array
    covariance: Array


def _information(scores: Array, others: Array) -> Array:
    """The sum over steps of scores times scores (BHHH), from two [parameter, step] estimates of them.

    One estimate squared would count its own noise as information.
    """
    product = (scores - scores.mean(axis=1, keepdims=True)) @ others.T
    values, vectors = np.linalg.eigh((product + product.T) / 2)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def find_peak(log_likelihood: Callable[[int, Array], Array], prior: Normal, executor: Executor) -> Normal:
    """Newton's method on a noisy likelihood. The prior's covariance is diagonal.

    `log_likelihood(round, point)` gives a term for each step, with random numbers that the round fixes. It is
    rough on a fine scale, so differences are taken over about one posterior SD. They are one-sided until the
    peak is near; then a few rounds with central ones are averaged.
    """
    prior_sd, identity = np.sqrt(prior.covariance.diagonal()), np.eye(len(prior.mean))

    def terms_at(turn: int, points: Array) -> Array:
        return np.array(list(executor.map(partial(log_likelihood, turn), prior.mean + prior_sd * points)))

    def height(turn: int, point: Array) -> float:
        return terms_at(turn, point[None]).sum() - 0.5 * point @ point

    point, gaps = np.zeros(len(identity)), np.full(len(identity), 0.1)  # in prior SDs from its mean
    near, settled, history = False, [], []
    for turn in track(range(MOST_ROUNDS + SETTLED_ROUNDS), "Finding the posterior's peak"):
        behind = terms_at(turn, point - np.diag(gaps) if near else point[None])
        rise = terms_at(turn, point + np.diag(gaps)) - behind
        scores = np.nan_to_num(rise / ((1 + near) * gaps[:, None]), posinf=0.0, neginf=0.0)
        history += [scores] if near else []
        halves = [np.mean(history[k::2], axis=0) for k in (0, 1)] if len(history) > 1 else [scores, scores]
        information = _information(*halves)
        # A one-sided difference falls short of the slope by half the gap times the curvature.
        slope = scores.sum(axis=1) + (0 if near else 0.5 * gaps * information.diagonal()) - point
        step = np.linalg.solve(information + identity, slope)
        foreseen, before = step @ slope / 2, height(turn, point)
        step /= max(1.0, np.abs(step).max())
        better = (point + share * step for share in STEP_SHARES)
        point = next((tried for tried in better if height(turn, tried) > before - near), point)
        settled += [point] if near else []
        if len(settled) == SETTLED_ROUNDS:
            break
        near = near or foreseen < len(point) / 6 or turn + 1 >= MOST_ROUNDS
        gaps = np.minimum(0.7, (information.diagonal() + 1) ** -0.5) * (1.5 if near else -np.sign(gaps))
    covariance = np.linalg.inv(information + identity) * np.outer(prior_sd, prior_sd)
    return Normal(prior.mean + prior_sd * np.mean(settled[1:], axis=0), covariance)
