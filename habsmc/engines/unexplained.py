"""High results that a tracker has put down to error. People must not take its silence there for safety."""

import math

import numpy as np

from habsmc.model.observation import ObservationModel
from habsmc.runtime.arrays import Array
from habsmc.study.calendar import RECENT_DAYS
from habsmc.study.problem import Problem
from habsmc.study.samples import NON_DETECT

DISCOUNTED_SDS = 2.5


def unexplained_results(problem: Problem, believed: Array, observation: ObservationModel) -> tuple[int, ...]:
    """Return the rows of the recent samples that reached the threshold, yet lie far above what is believed.

    `believed` [step, site] is a high quantile of the true concentration, up to the problem's last step.
    """
    samples, recent = problem.samples, min(math.ceil(RECENT_DAYS / problem.calendar.step_days), len(believed))
    high = samples[(samples["step"] >= problem.steps - recent) & (samples["censor"] != NON_DETECT)]
    high = high[high["value"] >= problem.sites.thresholds(problem.threshold or math.inf)[high["site"]]]
    mean = observation.mean(believed[high["step"].to_numpy() - problem.steps, high["site"].to_numpy()])
    gap = observation.crowding.undo(np.log(high["value"].to_numpy())) - mean
    return tuple(high.index[(gap * observation.tau**0.5).mean(axis=0) > DISCOUNTED_SDS].tolist())


def unexplained_warnings(problem: Problem, rows: tuple[int, ...]) -> list[str]:
    doubted = problem.samples.loc[list(rows)]
    places = [f"{problem.sites.names[row.site]} on {row.date:%Y-%m-%d}" for row in doubted.itertuples()]
    remedy = "If that is no error, the forecast there is too low: sample again, and act on the result itself."
    return [f"The model cannot explain the high result at {', '.join(places)}. {remedy}"] if places else []
