"""Finds the field posterior's peak and its rough shape, from which the chains start and propose."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from habsmc.runtime.arrays import Array
from habsmc.runtime.executors import Executor
from habsmc.runtime.progress import track

MOST_ROUNDS, SETTLED_ROUNDS = 20, 4
LEAST_GAP, MOST_GAP = 0.03, 0.7  # of differences, in prior SDs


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


def _climb(height: Callable[[Array], float], point: Array, step: Array, slack: float) -> tuple[Array, float]:
    """The best point found along a step, and the height gained. A loss of under `slack` may be mere noise."""
    step = step / max(1.0, np.abs(step).max())
    before = height(point)
    for share in (1.0, 0.5, 0.2, 0.05):
        if (reached := height(point + share * step)) > before - slack:
            break
    else:
        return point, 0.0
    # Far from the peak the scores overstate the curvature, and the step falls short.
    while (
        1 <= share < 2 / np.abs(step).max() and (further := height(point + 2 * share * step)) > reached + 0.5
    ):
        share, reached = 2 * share, further
    return point + share * step, reached - before


def find_peak(
    log_likelihood: Callable[[int, Array], Array], prior: Normal, start: Array, executor: Executor
) -> Normal:
    """Newton's method on a noisy likelihood. The prior's covariance is diagonal.

    `log_likelihood(round, point)` gives a term for each step, with random numbers that the round fixes. It is
    rough on a fine scale, so differences are taken over about one posterior SD. They are one-sided until the
    peak is near; then a few rounds with central ones are averaged.
    """
    prior_sd, identity = np.sqrt(prior.covariance.diagonal()), np.eye(len(start))

    def terms_at(turn: int, points: Array) -> Array:
        return np.array(list(executor.map(partial(log_likelihood, turn), prior.mean + prior_sd * points)))

    def height(turn: int, point: Array) -> float:
        return terms_at(turn, point[None]).sum() - 0.5 * point @ point

    point, gaps = (start - prior.mean) / prior_sd, np.full(len(start), 0.1)  # both in prior SDs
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
        point, gain = _climb(partial(height, turn), point, step, slack=float(near))
        settled += [point] if near else []
        if len(settled) == SETTLED_ROUNDS:
            break
        near = near or max(gain, step @ slope / 2) < 0.5 + len(point) / 6 or turn + 1 >= MOST_ROUNDS
        spread = np.clip((information.diagonal() + 1) ** -0.5, LEAST_GAP, MOST_GAP)
        gaps = spread * (1.5 if near else -np.sign(gaps))
    covariance = np.linalg.inv(information + identity) * np.outer(prior_sd, prior_sd)
    return Normal(prior.mean + prior_sd * np.mean(settled[1:], axis=0), covariance)
