"""Covariates on the grid of steps and sites."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from habsmc.runtime.arrays import Array
from habsmc.study.calendar import as_days
from habsmc.study.problem import Problem
from habsmc.study.study import Study

KEYS = ("date", "site", "step")

# A value holds for this many days, or for twice the usual gap between values if that is longer. Its
# departure from the seasonal norm then shrinks by a factor of e in each FADE_DAYS.
HOLD_DAYS, FADE_DAYS = 28, 21
# The norm weighs past values by a bell curve in the time of year, with this SD. Their plain mean has the
# small weight below, so that it takes over at a time of year that has no values.
NORM_SD_DAYS, MEAN_WEIGHT = 15, 0.02
DAYS_A_YEAR = 365.25
# A forecast warns of a value that starts to fade within this many days of its origin.
NOTICE_DAYS = 14


def dated_covariates(problem: Problem) -> dict[str, Array]:
    """Return the known values of each column of the covariates table."""
    table = problem.covariates
    if table is None:
        return {}
    return {name: table[name].dropna().to_numpy(float) for name in table.columns if name not in KEYS}


def site_covariates(problem: Problem) -> dict[str, Array]:
    """Return the known values of each numeric column of the sites file."""
    return {name: values[np.isfinite(values)] for name, values in (problem.sites.covariates or {}).items()}


def _with_outlook(problem: Problem) -> pd.DataFrame | None:
    """Return the covariates table, followed by the values that are expected after the problem's last step."""
    if problem.covariates is None or problem.outlook is None:
        return problem.covariates
    return pd.concat([problem.covariates, problem.outlook], ignore_index=True)


def outlook_warnings(study: Study, problem: Problem) -> list[str]:
    """Return a warning if a forecast from the problem's last step leaves out values for the future."""
    origin_ends = problem.calendar.date_of(problem.steps)
    if problem.outlook is not None and study.outlook is not None and problem.outlook.empty:
        return [
            f"covariates.outlook ends on {study.outlook['date'].max():%Y-%m-%d}, before the next step begins "
            f"on {origin_ends}, so it changes nothing. Give a newer one."
        ]
    is_look_back = (as_days(study.samples["date"]) >= origin_ends).any()
    if study.covariates is None or study.outlook is not None or is_look_back:
        return []
    later = study.covariates["date"][as_days(study.covariates["date"]) >= origin_ends]
    if later.empty:
        return []
    return [
        f"The covariates from {later.min():%Y-%m-%d} to {later.max():%Y-%m-%d} are dated after the "
        "origin, so they are not used. If they are expected values, such as a weather forecast, name their "
        "file in covariates.outlook. If they were measured, forecast from a later date."
    ]


def _step_means(table: pd.DataFrame, name: str, sites: int) -> tuple[Array, Array]:
    """Return the steps that have values, and their means [such step, site].

    A site without its own takes the region's.
    """
    means = table.dropna(subset=[name]).groupby(["step", "site"])[name].mean().unstack().sort_index()
    grid = means.reindex(columns=range(-1, sites)).to_numpy(float)
    return means.index.to_numpy(np.int64), np.where(np.isnan(grid), grid[:, :1], grid)[:, 1:]


def _hold_days(known: Array, step_days: int) -> float:
    """Return how long the last of the values at the steps `known` holds."""
    usual_gap = float(np.median(np.diff(known))) if len(known) > 1 else 1.0
    return max(HOLD_DAYS, 2 * step_days * usual_gap)


def _seasonal_norm(known: Array, values: Array, steps: Array, step_days: int) -> Array:
    """Return [step] what `values`, which are at the steps `known`, make usual at that time of year."""
    day, days = (step_days * known % DAYS_A_YEAR).astype(np.int64), np.arange(366)
    apart = (step_days * steps[:, None] - days + DAYS_A_YEAR / 2) % DAYS_A_YEAR - DAYS_A_YEAR / 2
    weight = np.exp(-0.5 * (apart / NORM_SD_DAYS) ** 2)
    total, count = ((weight * np.bincount(day, each, len(days))).sum(axis=1) for each in (values, None))
    return (total + MEAN_WEIGHT * values.mean()) / (count + MEAN_WEIGHT)


def _carried(known: Array, values: Array, stop: int, step_days: int) -> Array:
    """Return [step] one site's latest value, faded where it is old; NaN before the first."""
    series = np.append(np.nan, values)[np.searchsorted(known, np.arange(stop), side="right")]
    ends = np.minimum(np.append(known[1:], stop), stop)
    for last in np.flatnonzero(step_days * (ends - 1 - known) > HOLD_DAYS):
        steps, so_far = np.arange(max(known[last], 0), ends[last]), slice(last + 1)
        overdue = step_days * (steps - known[last]) - _hold_days(known[so_far], step_days)
        steps, overdue = steps[overdue > 0], overdue[overdue > 0]
        norm = _seasonal_norm(known[so_far], values[so_far], steps, step_days)
        series[steps] = norm + (values[last] - norm) * np.exp(-overdue / FADE_DAYS)
    return series


def _dated_grid(problem: Problem, table: pd.DataFrame, name: str, stop: int) -> Array:
    """Return a dated covariate's values [step, site]."""
    steps, means = _step_means(table, name, len(problem.sites))
    carried: dict[bytes, Array] = {}  # often every site has the region's values
    for values in means.T:
        if values.tobytes() not in carried:
            known = ~np.isnan(values)
            carried[values.tobytes()] = _carried(
                steps[known], values[known], stop, problem.calendar.step_days
            )
    grid = pd.DataFrame(np.column_stack([carried[values.tobytes()] for values in means.T]))
    return np.where(grid.isna(), grid.mean(axis=1).to_numpy()[:, None], grid)


def ended_covariates(problem: Problem, names: Iterable[str]) -> list[str]:
    """Return a warning for each of the named covariates whose values end too early for a forecast."""
    table, step_days, warnings = _with_outlook(problem), problem.calendar.step_days, []
    for name in names:
        if table is None or name not in table:
            continue
        steps, means = _step_means(table, name, len(problem.sites))
        series = [known for values in means.T if len(known := steps[~np.isnan(values)])]
        ended = [
            known[-1]
            for known in series
            if step_days * (problem.steps - 1 - known[-1]) + NOTICE_DAYS > _hold_days(known, step_days)
        ]
        if ended:
            last = table.loc[(table["step"] == max(ended)) & table[name].notna(), "date"].max()
            where = "" if len(ended) == len(series) else f" at {len(ended):,} of the sites"
            warnings.append(
                f'The covariate "{name}" has no value{where} after {last:%Y-%m-%d}, so it fades to its '
                "seasonal norm, and the forecast misses any departure from that. Add its latest values."
            )
    return warnings


def covariate_values(problem: Problem, name: str, stop: int) -> Array:
    """Return [step, site] a dated covariate, or else a column of the sites file, up to the step `stop`.

    It is NaN where there is no value yet. A step's value depends on no later row.
    """
    table = _with_outlook(problem)
    if table is not None and name in table:
        return _dated_grid(problem, table, name, stop)
    values = (problem.sites.covariates or {}).get(name, np.nan)
    return np.broadcast_to(values, (stop, len(problem.sites)))


def covariate_grid(problem: Problem, centres: Mapping[str, float], stop: int | None = None) -> Array:
    """Return departures [step, site, covariate] from `centres`, up to `stop` or the problem's end.

    They are 0 until a covariate's first value. A step's value depends on no later row.
    """
    stop = problem.steps if stop is None else stop
    grid = np.zeros((stop, len(problem.sites), len(centres)))
    for column, (name, centre) in enumerate(centres.items()):
        grid[:, :, column] = covariate_values(problem, name, stop) - centre
    return np.nan_to_num(grid)
