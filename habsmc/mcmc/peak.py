"""Climbs to a peak of a noisy posterior by Newton's method, in normal scores.

The curvature comes from outer products of scores (BHHH): Berndt, Hall, Hall and Hausman (1974), "Estimation
and inference in nonlinear structural models", Annals of Economic and Social Measurement 3. With fixed seeds
the likelihood is still rough on a fine scale, so differences are taken over about one posterior SD.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from habsmc.mcmc.trials import Trials
from habsmc.runtime.arrays import Array, Arrays
from habsmc.runtime.progress import track

MOST_ROUNDS = 20
FIRST_GAP, LEAST_GAP, MOST_GAP = 0.1, 0.03, 0.7  # of differences, in prior SDs

# Shares of Newton's step to try. Far from the peak the scores overstate the curvature, and it falls short.
SHARES = np.array([0.05, 0.2, 0.5, 1.0, 2.0, 4.0])
LONGEST_MOVE = 2.0


class Peak(NamedTuple):
    """A point near it, and the rough posterior SD along each axis there."""

    point: Array
    spread: Array


def _climb_once(trials: Trials, turn: int, point: Array, gaps: Array) -> Arrays:
    """Return the best point along one Newton step, its gain, and the gaps for the next differences."""
    seeds = [trials.seeds("climb", turn)]
    terms = trials.terms(np.vstack([point, point + np.diag(gaps)]), seeds * (len(point) + 1))
    scores = (terms[1:] - terms[0]) / gaps[:, None]
    centred = scores - scores.mean(axis=1, keepdims=True)
    precision = centred @ centred.T + np.eye(len(point))
    # A one-sided difference falls short of the slope by half the gap times the curvature.
    slope = scores.sum(axis=1) + 0.5 * gaps * (precision.diagonal() - 1) - point
    step = np.linalg.lstsq(precision, slope, rcond=None)[0]
    step /= max(1.0, np.abs(step).max())
    tried = point + np.outer(SHARES[SHARES * np.abs(step).max() <= LONGEST_MOVE], step)
    points = np.vstack([point, tried])
    totals = np.append(terms[0].sum(), trials.terms(tried, seeds * len(tried)).sum(axis=1))
    heights = totals - 0.5 * (points**2).sum(axis=1)
    return {
        "point": points[heights.argmax()],
        "gain": np.array(heights.max() - heights[0]),
        "gaps": -np.sign(gaps) * np.clip(precision.diagonal() ** -0.5, LEAST_GAP, MOST_GAP),
    }


def climb(trials: Trials, name: str, parameters: int, start: Peak | None = None) -> Peak:
    """Climb from `start`, or else the prior's centre, until two rounds in a row gain little."""
    (point, gaps), stalls = start or (np.zeros(parameters), np.full(parameters, FIRST_GAP)), 0
    for turn in track(range(MOST_ROUNDS if parameters else 0), "Finding the posterior's peak"):
        found = trials.remember(f"{name}-{turn}", partial(_climb_once, trials, turn, point, gaps))
        point, gaps = found["point"], found["gaps"]
        stalls = stalls + 1 if found["gain"] < 0.5 + parameters / 8 else 0
        if stalls == 2:
            break
    return Peak(point, np.abs(gaps))
