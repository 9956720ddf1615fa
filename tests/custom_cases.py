"""Models as a user would write them, and the Kalman filter that is exact for one of them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import habsmc
from habsmc.study.problem import make_problem

START = pd.Timestamp("2024-01-01")
LOPSIDED = np.array([[0.6, 0.3, 0.05], [0.02, 0.7, 0.25], [0.1, 0.0, 0.8]])
LINEAR = {"kept": 0.8, "inflow": 0.5, "noise": 0.5, "tau": 4.0, "delta": 0.0}
LOG_MEAN, LOG_SD = 2.0, 1.0  # before the first step


def linear_initial(theta, rng, shape):
    return np.exp(LOG_MEAN + LOG_SD * rng.standard_normal(shape))


def linear_step(theta, x, rng, now):
    mean = theta["inflow"] + theta["kept"] * (np.log(x) @ now.transport)
    return np.exp(mean + theta["noise"] * rng.standard_normal(x.shape))


def linear_model(initial=linear_initial, step=linear_step, observation=None, filter="auto", **priors):
    return habsmc.Model(LINEAR | priors, initial, step, observation, filter)


def base_initial(theta, rng, shape):
    return np.zeros(shape), np.zeros(shape)


def base_step(theta, state, rng, now):
    x, steps_left = state
    seeded, steps_left = habsmc.draw_onsets(steps_left, rng, now, theta["onset_rate"], size=1.0, duration=2.0)
    growth = theta["alpha"] * (steps_left > 0)
    return habsmc.mass_equation(x, now, growth, theta["beta"]) + seeded, steps_left


def names(count):
    return [f"S{site + 1}" for site in range(count)]


def study_of(rows, matrix, model, threshold=30.0, **options):
    """A daily study. Rows are (step, site, result)."""
    sites = names(len(matrix))
    samples = pd.DataFrame(
        [(START + pd.Timedelta(days=step), sites[site], result) for step, site, result in rows],
        columns=["date", "site", "concentration"],
    )
    settings = {"time.start": "2024-01-01", "time.step_days": 1, "forecast.threshold": threshold}
    settings |= options.pop("settings", {})
    return habsmc.make_study(
        samples, options.pop("sites", sites), matrix, settings=settings, model=model, **options
    )


def linear_rows(matrix, steps, seed=0, share=0.6):
    """Results from the linear model, at this share of the steps and sites. Some come in pairs."""
    rng, rows = np.random.default_rng(seed), []
    level = LOG_MEAN + LOG_SD * rng.standard_normal(len(matrix))
    for step in range(steps):
        level = LINEAR["inflow"] + LINEAR["kept"] * level @ matrix
        level += LINEAR["noise"] * rng.standard_normal(len(matrix))
        for site in np.flatnonzero((rng.random(len(matrix)) < share) | (step == steps - 1)):
            errors = rng.standard_normal(1 + (rng.random() < 0.15)) / np.sqrt(LINEAR["tau"])
            rows += [(step, site, float(np.exp(level[site] + error))) for error in errors]
    return rows


class Kalman(NamedTuple):
    """Each sample's log predictive density, and the moments of the log concentration [step, site]."""

    terms: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    smoothed_mean: np.ndarray


def kalman(study, **values):
    values, problem = LINEAR | values, make_problem(study)
    observed, count = problem.observed, len(problem.sites)
    dynamics = values["kept"] * problem.flow.matrix(0).toarray().T
    mean, covariance = np.full(count, LOG_MEAN), LOG_SD**2 * np.eye(count)
    terms, predicted, filtered = [], [], []
    for step in range(problem.steps):
        mean = values["inflow"] + dynamics @ mean
        covariance = dynamics @ covariance @ dynamics.T + values["noise"] ** 2 * np.eye(count)
        predicted.append((mean, covariance))
        for sample in range(*observed.first[step : step + 2]):
            site = observed.site[sample]
            gap, variance = (
                observed.log_value[sample] - mean[site],
                covariance[site, site] + 1 / values["tau"],
            )
            terms.append(-0.5 * (gap**2 / variance + np.log(2 * np.pi * variance)))
            gain = covariance[site] / variance
            mean, covariance = mean + gain * gap, covariance - variance * np.outer(gain, gain)
        filtered.append((mean, covariance))
    smoothed = [mean]
    for (mean, covariance), (next_mean, next_covariance) in zip(
        filtered[-2::-1], predicted[:0:-1], strict=True
    ):
        smoothed.insert(
            0, mean + covariance @ dynamics.T @ np.linalg.solve(next_covariance, smoothed[0] - next_mean)
        )
    means, covariances = map(np.array, zip(*filtered, strict=True))
    return Kalman(np.array(terms), means, np.sqrt(covariances.diagonal(0, 1, 2)), np.array(smoothed))


def assert_unbiased(log_estimates, exact):
    """The mean of the likelihood's estimates is within four standard errors, which are themselves small."""
    ratios = np.exp(np.array(log_estimates) - exact)
    error = ratios.std(ddof=1) / np.sqrt(len(ratios))
    assert error < 0.08
    assert abs(ratios.mean() - 1) < 4 * error
