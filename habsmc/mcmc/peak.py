"""Finds a peak of a noisy posterior and its rough shape, from which chains can start and propose.

The curvature comes from outer products of scores (BHHH): Berndt, Hall, Hall and Hausman (1974), "Estimation
and inference in nonlinear structural models", Annals of Economic and Social Measurement 3.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from habsmc.runtime.arrays import Array
from habsmc.runtime.executors import Executor
from habsmc.runtime.progress import track

MOST_CLIMBING_ROUNDS, SETTLING_ROUNDS = 20, 4
LEAST_GAP, MOST_GAP = 0.03, 0.7  # of differences, in prior SDs


class Normal(NamedTuple):
    """On the log and logit scales of the free parameters."""

    mean: Array
    covariance: Array


def _precision(scores: Array, others: Array) -> Array:
    """The prior's, plus the products of two [parameter, step] estimates of the scores (BHHH).

    An estimate times itself counts its own noise as information: safe for a step, too narrow for a proposal.
    """
    product = (scores - scores.mean(axis=1, keepdims=True)) @ others.T
    values, vectors = np.linalg.eigh((product + product.T) / 2)
    return (vectors * (1 + np.maximum(values, 0))) @ vectors.T


def _spread(precision: Array) -> Array:
    return np.clip(precision.diagonal() ** -0.5, LEAST_GAP, MOST_GAP)


@dataclass(frozen=True)
class PeakFinder:
    """Newton's method on a noisy likelihood. Points are measured in prior SDs from the prior's centre.

    `log_likelihood(turn, parameters)` gives a term for each step, with random numbers that the turn fixes. It
    is rough on a fine scale, so differences are taken over about one posterior SD.
    """

    log_likelihood: Callable[[int, Array], Array]
    centre: Array
    prior_sd: Array
    executor: Executor

    def _terms(self, turn: int, points: Array) -> Array:
        """[point, step]"""
        found = self.executor.map(partial(self.log_likelihood, turn), self.centre + self.prior_sd * points)
        return np.nan_to_num(list(found), neginf=-1e100)

    def noise(self, point: Array, runs: int = 8) -> float:
        """The SD of the log-likelihood. The steps' errors are nearly independent, so their variances add."""
        terms = [self._terms(turn, point[None])[0] for turn in range(runs)]
        return float(np.sqrt(np.var(terms, axis=0, ddof=1).sum()))

    def _search(self, turn: int, point: Array, step: Array, slack: float) -> tuple[Array, float]:
        """The best point found along a step, and the height gained. A loss under `slack` may be noise."""

        def height(share: float) -> float:
            there = point + share * step
            return self._terms(turn, there[None]).sum() - 0.5 * there @ there

        step, before = step / max(1.0, np.abs(step).max()), height(0.0)
        for share in (1.0, 0.5, 0.2, 0.05):
            if (reached := height(share)) > before - slack:
                break
        else:
            return point, 0.0
        # Far from the peak the scores overstate the curvature, and the step falls short.
        while (
            share >= 1 and share * np.abs(step).max() < 2 and (further := height(2 * share)) > reached + 0.5
        ):
            share, reached = 2 * share, further
        return point + share * step, reached - before

    def climb(self) -> tuple[Array, Array]:
        """A point near a peak and the rough posterior SDs there, from cheap one-sided differences."""
        point, gaps, stalls = np.zeros(len(self.centre)), np.full(len(self.centre), 0.1), 0
        for turn in track(range(MOST_CLIMBING_ROUNDS), "Finding the posterior's peak"):
            terms = self._terms(turn, np.vstack([point, point + np.diag(gaps)]))
            scores = (terms[1:] - terms[0]) / gaps[:, None]
            precision = _precision(scores, scores)
            # A one-sided difference falls short of the slope by half the gap times the curvature.
            slope = scores.sum(axis=1) + 0.5 * gaps * (precision.diagonal() - 1) - point
            point, gain = self._search(turn, point, np.linalg.solve(precision, slope), slack=0.0)
            gaps = -np.sign(gaps) * _spread(precision)
            stalls = stalls + 1 if gain < 0.5 + len(point) / 8 else 0
            if stalls == 2:
                break
        return point, np.abs(gaps)

    def settle(self, point: Array, spread: Array) -> Normal:
        """The average of a few more rounds, with central differences."""
        points, scores = [], []
        for turn in track(range(SETTLING_ROUNDS), "Measuring the posterior's shape"):
            gaps, turn = np.diag(1.5 * spread), MOST_CLIMBING_ROUNDS + turn
            rise = self._terms(turn, point + gaps) - self._terms(turn, point - gaps)
            scores.append(rise / (2 * gaps.diagonal()[:, None]))
            precision = _precision(*2 * [np.mean(scores, axis=0)])
            step = np.linalg.solve(precision, scores[-1].sum(axis=1) - point)
            point, spread = self._search(turn, point, step, slack=1.0)[0], _spread(precision)
            points.append(point)
        precision = _precision(np.mean(scores[::2], axis=0), np.mean(scores[1::2], axis=0))
        covariance = np.linalg.inv(precision) * np.outer(self.prior_sd, self.prior_sd)
        return Normal(self.centre + self.prior_sd * np.mean(points[1:], axis=0), covariance)
