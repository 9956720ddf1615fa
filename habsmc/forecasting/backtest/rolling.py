"""Forecast a study's own past from rolling origins, and score the forecasts.

Every forecast is made from `make_problem(study, until=the origin's last day)` by the tracker that
`forecast` uses, so that nothing later can reach it.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from habsmc.engines.convergence import doubt
from habsmc.engines.ensemble import Ensemble, mean_probability
from habsmc.engines.fitting import fit_problem
from habsmc.engines.outgrowing import is_due_again
from habsmc.engines.posterior import Fit
from habsmc.engines.registry import engine_for, online_filter
from habsmc.forecasting.backtest.baselines import score_baselines
from habsmc.forecasting.backtest.closing_levels import ClosingLevels, closing_levels, zone_risks
from habsmc.forecasting.backtest.origins import (
    first_problem,
    history_at,
    last_day,
    make_targets,
    sites_known,
    study_of,
)
from habsmc.forecasting.backtest.scores import Predictive, reliability_table, sample_scores, score_table
from habsmc.forecasting.forecast import required_threshold
from habsmc.forecasting.tracking import catch_up
from habsmc.runtime.arrays import Array
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.executors import SERIAL, Executor, Threads
from habsmc.runtime.progress import track
from habsmc.runtime.streams import stream
from habsmc.study.defaults import Defaults
from habsmc.study.fingerprints import model_digest
from habsmc.study.problem import Problem, make_problem
from habsmc.study.samples import NON_DETECT
from habsmc.study.study import Study
from habsmc.study.toxin import Toxin

FEW_STEPS, FEW_EXCEEDANCES = 20, 10


@dataclass(frozen=True, eq=False)
class Backtest:
    """How forecasts of past samples fared, beside climatology and persistence.

    forecasts    a row per sample and horizon, with each forecaster's probability and scores
    scores       a row per horizon and score, with 95% intervals on habsmc's differences from the baselines
    reliability  how often the threshold was exceeded, by horizon, forecaster and forecast probability
    levels       the days closed and the exceedances missed at each `close_risk`
    notes        how the forecasts were made, in words
    """

    forecasts: pd.DataFrame
    scores: pd.DataFrame
    reliability: pd.DataFrame
    levels: ClosingLevels
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Stretch:
    """Targets that one run of the tracker serves, since they share a fit and `sites` (indices)."""

    fit: Fit | None
    defaults: Defaults
    sites: Array
    targets: pd.DataFrame


def _predictive(
    ensemble: Ensemble, horizon: int, sites: Array, targets: pd.DataFrame, threshold: float, seed: int
) -> Predictive:
    """For these targets, which were taken at the ensemble's `sites` [target]."""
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
        mean_probability(1.0 - observation.cdf(mean, threshold, known)),
        np.where(lumped, 0.0, observation.cdf(mean, value, known).mean(axis=0)),
        observation.cdf(mean, value + unit, known).mean(axis=0),
        members.T,
    )


def _run_stretch(
    study: Study, horizon: int, seed: int, executor: Executor, stretch: _Stretch
) -> tuple[pd.DataFrame, dict[int, dict[str, Any]], dict[int, pd.Series]]:
    """The scores of the stretch's targets, and the ensemble's diagnostics and zone risks at each origin."""
    study = study_of(study, stretch.sites)
    state, scores, diagnostics, risks = None, [], {}, {}
    for origin, targets in track(list(stretch.targets.groupby("origin")), "Forecasting the past"):
        problem = make_problem(study, last_day(stretch.defaults.calendar, origin), stretch.defaults)
        tracker = online_filter(problem, stretch.fit, seed, executor)
        state, _ = catch_up(tracker, problem, stretch.fit, seed, state)
        ensemble = tracker.predict(problem, state.checkpoints[-1], horizon)
        diagnostics[origin] = ensemble.diagnostics
        risks[origin] = zone_risks(problem, ensemble, required_threshold(problem))
        for ahead, rows in targets.groupby("horizon"):
            sites = np.searchsorted(stretch.sites, rows["site"])
            forecast = _predictive(ensemble, ahead, sites, rows, required_threshold(problem), seed)
            scores.append(sample_scores(forecast, rows))
    return pd.concat(scores), diagnostics, risks


def _check_ready_fit(fit: Fit, first: Problem) -> None:
    if fit.model_digest != model_digest(first):
        raise InputError("The fit was made with other model or time settings than this study's. Fit again.")
    if fit.steps > first.steps:
        calendar = first.calendar
        raise InputError(
            f"The fit saw the study up to {last_day(calendar, fit.steps - 1)}, which is after the backtest's "
            f"first origin. Fit with --until {last_day(calendar, first.steps - 1)}, or start later."
        )


def _plan_stretches(
    study: Study, grid: Defaults, targets: pd.DataFrame, fits: dict[int, Fit | None]
) -> list[_Stretch]:
    """`fits` holds each fit under the first origin that uses it."""
    starts = np.array(list(fits))
    rows: dict[tuple[int, tuple[int, ...]], list[pd.DataFrame]] = {}
    for origin, group in targets.groupby("origin"):
        since = int(starts[starts <= origin].max())
        known = sites_known(study, last_day(grid.calendar, origin))
        # A site that the study has not met yet joins only the run that forecasts it.
        for newcomer, part in group.groupby(group["site"].mask(group["site"].isin(known), -1)):
            sites = known if newcomer < 0 else np.union1d(known, [newcomer])
            rows.setdefault((since, tuple(sites.tolist())), []).append(part)
    return [
        _Stretch(fit := fits[since], fit.defaults if fit else grid, np.array(sites), pd.concat(parts))
        for (since, sites), parts in rows.items()
    ]


def _notes(
    study: Study, grid: Defaults, fits: dict[int, Fit | None], diagnostics: dict[int, dict[str, Any]]
) -> tuple[str, ...]:
    calendar = grid.calendar
    notes = [
        f"Horizons count {grid.step_days}-day steps.",
        f"An alarm is a forecast of {study.forecast.close_risk:g} or more.",
    ]
    if dates := [str(last_day(calendar, fit.steps - 1)) for fit in fits.values() if fit]:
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
            warn(f"For the samples up to {last_day(grid.calendar, fit.steps - 1)}: {text}")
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
    rules: Toxin | None = None,
) -> Backtest:
    """Forecast each sample dated from `start` to `until`, from 1 to `horizon` steps before its step.

    A field study gets a short fit at the first origin and whenever a forecast would renew it, and the base
    model learns as it goes. Either is fitted every `refit_every` steps if that is given. A ready `fit` takes
    the place of the first one; it may have seen no more than `first_problem(study, start, horizon)`.

    A `toxin_series` comes with the `rules` by which its results close a zone.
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
        day = last_day(grid.calendar, origin)
        problem = make_problem(study_of(study, sites_known(study, day)), day, grid)
        if engine.learns_online or engine.needs_a_fit(problem):
            return fit_problem(problem, seed=seed, executor=executor, short=True)
        return None

    # A fit that the next one replaces before any origin has used it is not made.
    period = refit_every or int(targets["step"].max()) + 1
    fits: dict[int, Fit | None] = {}
    for origin in targets["origin"].unique().tolist():
        scheduled = origin - (origin - (first.steps - 1)) % period
        if scheduled not in fits:
            fits[scheduled] = fit_at(scheduled)
        latest = fits[max(fits)]
        if latest and is_due_again(latest, history_at(study, grid, origin)[0]):
            fits[origin] = fit_at(origin)

    stretches = _plan_stretches(study, grid, targets, fits)
    if len(stretches) == 1 and isinstance(executor, Threads):
        results = [_run_stretch(study, horizon, seed, executor, stretches[0])]
    else:  # a task must not hand out tasks of its own, and a filter's are too small to send to a cluster
        running = executor.map(partial(_run_stretch, study, horizon, seed, SERIAL), stretches)
        results = list(track(running, "Forecasting the past", len(stretches)))
    diagnostics = {origin: found for _, by_origin, _ in results for origin, found in by_origin.items()}
    _warn_of_doubts(grid, targets, fits, diagnostics)

    scores = pd.concat([table for table, _, _ in results])
    # An origin has several runs when sites are about to join the study.
    risks = pd.concat([pd.concat(by_origin) for _, _, by_origin in results]).groupby(level=[0, 1]).max()
    labels = {
        "origin": grid.calendar.date_of(targets["origin"]),
        "date": targets["date"],
        "horizon": targets["horizon"],
        "site": np.array(study.sites.names, dtype=object)[targets["site"]],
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
        closing_levels(study, grid.calendar, risks, targets, rules),
        _notes(study, grid, fits, diagnostics),
    )
