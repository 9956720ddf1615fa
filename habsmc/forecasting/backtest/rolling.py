"""Forecast a study's own past from rolling origins, and score the forecasts.

Every forecast is made from `make_problem(study, until=the origin's last day)` by the tracker that
`forecast` uses, so that nothing later can reach it.
"""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from habsmc.engines.convergence import doubt
from habsmc.engines.ensemble import Ensemble, mean_probability
from habsmc.engines.fitting import fit_problem
from habsmc.engines.outgrowing import is_due_again
from habsmc.engines.posterior import Fit
from habsmc.engines.registry import engine_for, online_filter
from habsmc.forecasting.backtest.baselines import score_baselines
from habsmc.forecasting.backtest.origins import (
    first_problem,
    history_at,
    make_targets,
    sites_known,
    study_of,
)
from habsmc.forecasting.backtest.scores import Predictive, reliability_table, sample_scores, score_table
from habsmc.forecasting.forecast import Forecast, required_threshold
from habsmc.forecasting.tracking import catch_up
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.executors import SERIAL, Executor, Threads
from habsmc.runtime.progress import track
from habsmc.runtime.streams import stream
from habsmc.study.calendar import Calendar
from habsmc.study.defaults import Defaults
from habsmc.study.fingerprints import model_digest
from habsmc.study.problem import Problem, make_problem
from habsmc.study.samples import NON_DETECT
from habsmc.study.study import Study

FEW_STEPS, FEW_EXCEEDANCES = 20, 10


@dataclass(frozen=True, eq=False)
class Backtest:
    """How forecasts of past samples fared, beside climatology and persistence.

    forecasts    a row per sample and horizon, with each forecaster's probability and scores
    scores       a row per horizon and score, with 95% intervals on habsmc's differences from the baselines
    reliability  how often the threshold was exceeded, by horizon, forecaster and forecast probability
    notes        how the forecasts were made, in words
    calendar     its steps
    targets      the samples that were forecast, as `make_targets` gives them
    summaries    what a `Replay` made of the forecast on each of its days
    """

    forecasts: pd.DataFrame
    scores: pd.DataFrame
    reliability: pd.DataFrame
    notes: tuple[str, ...]
    calendar: Calendar
    targets: pd.DataFrame
    summaries: dict[np.datetime64, Any]


class Replay(NamedTuple):
    """Asks a backtest for the whole forecast on each of some `days`, of which it keeps only a summary.

    No day may come before the end of the first origin. On a cluster, `summarise` must be picklable.
    """

    days: Sequence[np.datetime64]
    summarise: Callable[[Forecast], Any]


@dataclass(frozen=True, eq=False)
class _Stretch:
    """The targets, and the days of a replay, that one run of the tracker serves.

    They share a fit and `sites` (indices).
    """

    fit: Fit | None
    defaults: Defaults
    sites: Array
    targets: pd.DataFrame
    days: frozenset[np.datetime64]


def _predictive(
    ensemble: Ensemble, horizon: int, sites: Array, targets: pd.DataFrame, seed: int
) -> Predictive:
    """Return the forecast for these targets, which were taken at the ensemble's `sites` [target]."""
    observation, mean = ensemble.observation, ensemble.result_means(horizon, sites)
    value, known, floor = (
        targets["value"].to_numpy(),
        targets["error"].to_numpy() ** 2,
        targets["log_floor"].to_numpy(),
    )
    # Drawn for every site, so that a sample's score does not depend on which others were taken.
    rng, shape = (
        stream(seed, "backtest results", ensemble.origin, horizon),
        ensemble.concentration[:, 0].shape,
    )
    members = observation.log_results(
        mean, rng.random(shape)[:, sites], rng.standard_normal(shape)[:, sites], known
    )
    if unit := observation.count_unit:  # a count of no cells needs a finite log, even before any non-detect
        members = np.maximum(members, np.where(np.isfinite(floor), floor, np.log(unit / 2)))
    lumped = (value < ensemble.floor) & (targets["censor"].to_numpy() != NON_DETECT)
    value = np.maximum(value, ensemble.floor)
    return Predictive(
        mean_probability(1.0 - observation.cdf(mean, targets["threshold"].to_numpy(), known)),
        np.where(lumped, 0.0, observation.cdf(mean, value, known).mean(axis=0)),
        observation.cdf(mean, value + unit, known).mean(axis=0),
        members.T,
    )


class _StretchResult(NamedTuple):
    """The scores of the targets, the ensemble's diagnostics by origin, and a replay's summaries by day."""

    scores: list[pd.DataFrame]
    diagnostics: dict[int, dict[str, Any]]
    summaries: dict[np.datetime64, Any]


def _run_stretch(
    study: Study, horizon: int, seed: int, replay: Replay | None, executor: Executor, stretch: _Stretch
) -> _StretchResult:
    study, calendar = study_of(study, stretch.sites), stretch.defaults.calendar
    targets = {calendar.last_day_of(origin): rows for origin, rows in stretch.targets.groupby("origin")}
    state, result = None, _StretchResult([], {}, {})
    for day in track(sorted({*targets, *stretch.days}), "Forecasting the past"):
        problem = make_problem(study, day, stretch.defaults)
        tracker = online_filter(problem, stretch.fit, seed, executor)
        state, _ = catch_up(tracker, problem, stretch.fit, seed, state)
        ensemble = tracker.predict(problem, state.checkpoints[-1], horizon)
        if replay is not None and day in stretch.days:
            result.summaries[day] = replay.summarise(Forecast(problem, ensemble, study.forecast, seed))
        if day in targets:
            result.diagnostics[ensemble.origin] = ensemble.diagnostics
            for ahead, rows in targets[day].groupby("horizon"):
                sites = np.searchsorted(stretch.sites, rows["site"])
                result.scores.append(sample_scores(_predictive(ensemble, ahead, sites, rows, seed), rows))
    return result


def _check_ready_fit(fit: Fit, first: Problem) -> None:
    if fit.model_digest != model_digest(first):
        raise InputError("The fit was made with other model or time settings than this study's. Fit again.")
    if fit.steps > first.steps:
        calendar = first.calendar
        raise InputError(
            f"The fit saw the study up to {calendar.last_day_of(fit.steps - 1)}, which is after the "
            f"backtest's first origin. Fit with --until {calendar.last_day_of(first.steps - 1)}, or start "
            "later."
        )


def _last_whole_step(calendar: Calendar, day: np.datetime64) -> int:
    return int(calendar.step_of(day + np.timedelta64(1, "D"))) - 1


def _plan_stretches(
    study: Study,
    grid: Defaults,
    targets: pd.DataFrame,
    days: Sequence[np.datetime64],
    fits: dict[int, Fit | None],
) -> list[_Stretch]:
    """Divide the origins into stretches that can run side by side.

    `fits` holds each fit under the first origin that uses it.
    """
    work: dict[tuple[int, tuple[int, ...]], tuple[list[int], list[np.datetime64]]] = {}

    def work_of(origin: int, sites: Array) -> tuple[list[int], list[np.datetime64]]:
        """Return the targets' labels and the days of the run that serves this origin and these sites."""
        return work.setdefault((max(key for key in fits if key <= origin), tuple(sites.tolist())), ([], []))

    for origin, group in targets.groupby("origin"):
        known = sites_known(study, grid.calendar.last_day_of(origin))
        # A site that the study has not met yet joins only the run that forecasts it.
        for newcomer, part in group.groupby(group["site"].mask(group["site"].isin(known), -1)):
            work_of(origin, known if newcomer < 0 else np.union1d(known, [newcomer]))[0].extend(part.index)
    for day in days:
        work_of(_last_whole_step(grid.calendar, day), sites_known(study, day))[1].append(day)
    return [
        _Stretch(
            fit := fits[since],
            fit.defaults if fit else grid,
            np.array(sites),
            targets.loc[rows],
            frozenset(own),
        )
        for (since, sites), (rows, own) in work.items()
    ]


def _notes(
    study: Study, grid: Defaults, fits: dict[int, Fit | None], diagnostics: dict[int, dict[str, Any]]
) -> tuple[str, ...]:
    calendar = grid.calendar
    notes = [
        f"Horizons count {grid.step_days}-day steps.",
        f"An alarm is a forecast of {study.forecast.close_risk:g} or more.",
    ]
    if dates := [str(calendar.last_day_of(fit.steps - 1)) for fit in fits.values() if fit]:
        notes.append(f"Parameters were fitted to the samples up to {', then '.join(dates)}.")
    else:
        notes.append("There was no fit: any free parameters were learned as the samples came.")
    if any(found.get("approximate") for found in diagnostics.values()):
        notes.append("The filter behind these forecasts is an approximation.")
    if study.transport.dates is not None:
        notes.append("The dated transport after each origin was taken as known, which flatters the scores.")
    return tuple(notes)


def _warn_of_doubts(
    grid: Defaults, targets: pd.DataFrame, fits: dict[int, Fit | None], diagnostics: dict[int, dict[str, Any]]
) -> None:
    for fit in fits.values():
        if fit and (text := doubt(fit)):
            warn(f"For the samples up to {grid.calendar.last_day_of(fit.steps - 1)}: {text}")
    if troubled := [origin for origin in sorted(diagnostics) if diagnostics[origin].get("warnings")]:
        warn(
            f"The tracker warned at {len(troubled)} of {len(diagnostics)} origins. The first, "
            f"{grid.calendar.date_of(troubled[0])}: {diagnostics[troubled[0]]['warnings'][0]}"
        )
    once = targets[targets["horizon"] == 1]
    steps, exceedances = once["step"].nunique(), once["exceeded"].sum()
    if steps < FEW_STEPS or exceedances < FEW_EXCEEDANCES:
        warn(
            f"The backtest covers {steps} steps with samples and {exceedances} exceedances, too few to trust "
            "its scores or their intervals. Start it earlier."
        )


def run_backtest(
    study: Study,
    start: Any,
    horizon: int,
    *,
    until: Any = None,
    seed: int,
    executor: Executor,
    refit_every: int | None = None,
    fit: Fit | None = None,
    replay: Replay | None = None,
) -> Backtest:
    """Forecast each sample dated from `start` to `until`, from 1 to `horizon` steps before its step.

    A field study gets a short fit at the first origin and whenever a forecast would renew it, and the base
    model learns as it goes. Either is fitted every `refit_every` steps if that is given. A ready `fit` takes
    the place of the first one; it may have seen no more than `first_problem(study, start, horizon)`.
    """
    if refit_every is not None and refit_every < 1:
        raise InputError(f"Cannot refit every {refit_every} steps. Give 1 or more.")
    study = replace(study, outlook=None)  # it was not known at any past origin
    first = first_problem(study, start, horizon, fit.defaults if fit else None)
    threshold, grid = required_threshold(first), replace(first.defaults, limits={})
    if fit is not None:
        _check_ready_fit(fit, first)
    targets = make_targets(study, grid, threshold, (start, until), horizon, seed)

    engine = engine_for(study.model_in_force)

    def fit_at(origin: int) -> Fit | None:
        if fit is not None and origin < first.steps:
            return fit
        if engine.learns_online and refit_every is None:
            return None
        day = grid.calendar.last_day_of(origin)
        problem = make_problem(study_of(study, sites_known(study, day)), day, grid)
        if engine.learns_online or engine.needs_a_fit(problem):
            return fit_problem(problem, seed=seed, executor=executor, short=True)
        return None

    # A fit that the next one replaces before any origin has used it is not made.
    period = refit_every or sys.maxsize
    fits: dict[int, Fit | None] = {}
    days = replay.days if replay else ()
    for origin in sorted(
        {*targets["origin"].tolist(), *(_last_whole_step(grid.calendar, day) for day in days)}
    ):
        scheduled = origin - (origin - (first.steps - 1)) % period
        if scheduled not in fits:
            fits[scheduled] = fit_at(scheduled)
        latest = fits[max(fits)]
        if latest and is_due_again(latest, history_at(study, grid, origin)[0]):
            fits[origin] = fit_at(origin)

    stretches = _plan_stretches(study, grid, targets, days, fits)
    if len(stretches) == 1 and isinstance(executor, Threads):
        results = [_run_stretch(study, horizon, seed, replay, executor, stretches[0])]
    else:  # a task must not hand out tasks of its own, and a filter's are too small to send to a cluster
        running = executor.map(partial(_run_stretch, study, horizon, seed, replay, SERIAL), stretches)
        results = list(track(running, "Forecasting the past", len(stretches)))
    diagnostics = {origin: found for result in results for origin, found in result.diagnostics.items()}
    _warn_of_doubts(grid, targets, fits, diagnostics)

    scores = pd.concat([table for result in results for table in result.scores])
    labels = {
        "origin": grid.calendar.date_of(targets["origin"]),
        "date": targets["date"],
        "horizon": targets["horizon"],
        **{name: column.to_numpy()[targets["site"]] for name, column in study.sites.labels.items()},
        "observed": targets["observed"],
        "p_sample_exceed": scores.pop("p_sample_exceed"),
        "exceeded": targets["exceeded"],
    }
    baselines = score_baselines(study, grid, targets, threshold)
    forecasts = pd.DataFrame(labels, targets.index).join([scores, baselines])
    return Backtest(
        forecasts,
        score_table(forecasts, study.forecast.close_risk, seed),
        reliability_table(forecasts),
        _notes(study, grid, fits, diagnostics),
        grid.calendar,
        targets,
        {day: summary for result in results for day, summary in result.summaries.items()},
    )
