"""The priors and the observation model of the robust event tracker, scaled from the samples and the step."""

import math
from dataclasses import replace

import numpy as np

from habsmc.engines.events.moves.sizes import SizeTail
from habsmc.engines.scoring import usual_limit
from habsmc.model.observation import ObservationModel
from habsmc.model.priors import BASE_PRIORS
from habsmc.model.surges import LEAST_RISE, SURGE_RATE
from habsmc.model.whole_cells import STRAY_CELLS, find_count_unit
from habsmc.study.choices import ModelChoices
from habsmc.study.distributions import Prior, about
from habsmc.study.problem import Problem
from habsmc.study.samples import COUNTED, Observations

DAILY_GROWTH, DAILY_SURVIVAL = 1.15, 0.9  # factors on a bloom's mass while it grows, and afterwards
GROWING_DAYS, DAYS_BETWEEN_ONSETS = 14, 5 * 365.25
OUTLIERS, OUTLIER_SD = 0.01, 2.5
SURGE_SHARE = 0.05  # of the onsets, at the default surge rate
ENOUGH_COUNTS = 10  # with fewer, it is not yet clear whether results are whole cells


def _setting(choices: ModelChoices, name: str, default: float, off: float) -> float:
    """Return a field term that this model does not learn: the median of the study's prior, if any."""
    if name in choices.priors:
        return choices.priors[name].rough_median
    return default if choices.switches.get(name, True) else off


def scale_observation(choices: ModelChoices, observed: Observations) -> ObservationModel:
    """Return the observation model, all but delta and tau, which are learned."""
    counts = np.exp(observed.log_value[observed.censor == COUNTED]).round(9)
    unit = _setting(choices, "count_unit", find_count_unit(counts), 0.0)
    # A microscope's detection limit is about one cell.
    unclear = len(counts) < ENOUGH_COUNTS and _setting(choices, "count_unit", 1.0, 0.0)
    return ObservationModel(
        delta=1.0,
        tau=1.0,
        outliers=_setting(choices, "outliers", OUTLIERS, 0.0),
        outlier_sd=_setting(choices, "outlier_sd", OUTLIER_SD, OUTLIER_SD),
        count_unit=unit,
        counting_unit=unit or (usual_limit(observed) if unclear else 0.0),
    )


def scale_tail(choices: ModelChoices, size: Prior) -> SizeTail:
    """Return the surges that go with this prior of the usual sizes. A fixed size admits none."""
    share = min(SURGE_SHARE * _setting(choices, "surge_rate", SURGE_RATE, 0.0) / SURGE_RATE, 0.5)
    return SizeTail() if size.is_fixed else SizeTail(share, math.log(size.rough_median) + LEAST_RISE)


def with_scaled_priors(problem: Problem, observed: Observations, counting_unit: float) -> Problem:
    """Return the problem under the base model, with loose priors wherever the study gives none."""
    days, limit = problem.calendar.step_days, usual_limit(observed)
    counts = np.exp(observed.log_value[observed.censor == COUNTED])
    counts = counts[counts > STRAY_CELLS * counting_unit]
    typical = float(np.median(counts)) if len(counts) else 5 * limit
    survival = max(DAILY_SURVIVAL**days, 0.1)
    priors = {
        "alpha": about(DAILY_GROWTH ** min(days, GROWING_DAYS) - survival, 0.7),
        "beta": Prior("beta", 10 * survival, 10 * (1 - survival)),
        "tau": about(2.0, 1.0),
        "delta": about(limit / 5, 1.5),
        "onset_rate": about(len(problem.sites) * days / DAYS_BETWEEN_ONSETS, 1.0),
        "size": about(0.3 * typical * float(np.median(problem.sites.volume)), 1.5),
        "duration": Prior("negative_binomial", 2, 2 / (2 + GROWING_DAYS / days)),
    }
    own = {name: prior for name, prior in problem.model.priors.items() if name in BASE_PRIORS}
    return replace(problem, model=ModelChoices("base", priors | own))
