"""A backtest's origins, what was known at each, and the samples that are forecast from it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from habsmc.forecasting.backtest.scores import exceeded
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.streams import stream
from habsmc.study.calendar import as_days
from habsmc.study.defaults import Defaults, take_defaults, with_detection_limits
from habsmc.study.geography import with_sites
from habsmc.study.problem import Problem, make_problem
from habsmc.study.samples import ABOVE, NON_DETECT
from habsmc.study.study import Study


def _day_before(date: Any) -> np.datetime64:
    return np.datetime64(as_days(date).item(), "D") - np.timedelta64(1, "D")


def _up_to(study: Study, day: Any) -> pd.DataFrame:
    return study.samples[study.samples["date"] <= as_days(day)[()]]


def sites_known(study: Study, day: np.datetime64) -> Array:
    """Return the sites that the study had on that day: all, unless they come from its samples."""
    return np.unique(_up_to(study, day)["site"]) if study.sites.from_samples else np.arange(len(study.sites))


def study_of(study: Study, sites: Array) -> Study:
    """Return the study as it would be with only these sites."""
    if len(sites) == len(study.sites):
        return study
    return with_sites(study, np.isin(np.arange(len(study.sites)), sites))


def first_problem(study: Study, start: Any, horizon: int, frozen: Defaults | None = None) -> Problem:
    """Return the study at the first origin, `horizon` steps before the step of the date `start`."""
    if horizon < 1:
        raise InputError(f"A backtest cannot have a horizon of {horizon}. Give 1 or more steps.")
    # The length of a step decides which samples precede the origin, and may itself be taken from them.
    day = _day_before(start)
    while len(earlier := _up_to(study, day)):
        grid = replace(take_defaults(study, earlier, frozen), limits={})
        origin = int(grid.calendar.step_of(start)) - horizon
        seen_until, day = day, grid.calendar.last_day_of(origin)
        if seen_until <= day:
            if np.any(grid.calendar.step_of(earlier["date"]) >= 0):
                return make_problem(study_of(study, sites_known(study, day)), day, grid)
            break
    raise InputError(
        f"{study.name}: a backtest from {as_days(start)} needs samples from at least {horizon} steps before "
        "that date, and there are none. Start it later, or shorten the horizon."
    )


def history_at(study: Study, grid: Defaults, origin: int) -> tuple[pd.DataFrame, Defaults]:
    """Return the samples up to an origin, with `step`, and the detection limits as then known."""
    samples = _up_to(study, grid.calendar.last_day_of(origin))
    defaults = take_defaults(study, samples, grid)
    samples = with_detection_limits(study, samples, defaults)
    return samples.assign(step=grid.calendar.step_of(samples["date"])), defaults


def _log_floors(history: pd.DataFrame, sites: pd.Series) -> Array:
    """Return the log of each site's latest detection limit, else of the study's, else minus infinity."""
    non_detects = history[history["censor"] == NON_DETECT]
    if non_detects.empty:
        return np.full(len(sites), -np.inf)
    latest = sites.map(non_detects.groupby("site")["value"].last())
    return np.log(latest.fillna(non_detects["value"].iloc[-1]).to_numpy(float))


def _warn_of_unclear_results(samples: pd.DataFrame) -> None:
    threshold = samples["threshold"]
    unclear = (samples["censor"] == NON_DETECT) & (samples["value"] > threshold)
    unclear |= (samples["censor"] == ABOVE) & (samples["value"] < threshold)
    if unclear.any():
        warn(
            f"{unclear.sum()} results are only a bound that leaves open whether the threshold was reached. "
            "They are scored as not exceeding it."
        )


def make_targets(
    study: Study, grid: Defaults, threshold: float, dates: tuple[Any, Any], horizon: int, seed: int
) -> pd.DataFrame:
    """Return a row for each horizon and each sample within `dates` (both included; the last may be None).

    To the sample's columns it adds `step`, `horizon`, `origin` (a step), `threshold`, `observed`, `exceeded`,
    and the `log_floor` and `uniform` that `scores.sample_scores` needs. Rows are sorted by origin and
    horizon.
    """
    first, last = dates
    samples = study.samples if last is None else _up_to(study, last)
    samples = samples[samples["date"] >= as_days(first)[()]]
    if samples.empty:
        span = f"from {as_days(first)} " + ("on" if last is None else f"to {as_days(last)}")
        raise InputError(
            f"{study.name}: there are no samples {span} to forecast. Start the backtest earlier."
        )
    samples = samples.assign(threshold=study.sites.thresholds(threshold)[samples["site"]])
    _warn_of_unclear_results(samples)
    samples = samples.assign(
        step=grid.calendar.step_of(samples["date"]),
        observed=samples["value"].where(samples["censor"] != NON_DETECT, 0.0),
        exceeded=exceeded(samples, samples["threshold"].to_numpy()).astype(int),
        uniform=stream(seed, "randomised PIT").random(len(samples)),
    )
    rows = pd.concat(
        samples.assign(horizon=ahead, origin=samples["step"] - ahead) for ahead in range(1, horizon + 1)
    )
    targets = []
    for origin, group in rows.groupby("origin"):
        history, defaults = history_at(study, grid, origin)
        group = with_detection_limits(study, group, defaults)
        targets.append(group.assign(log_floor=_log_floors(history, group["site"])))
    return pd.concat(targets, ignore_index=True)
