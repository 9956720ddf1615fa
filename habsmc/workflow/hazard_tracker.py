"""Follows the series of one hazard: its update, forecast and history."""

import datetime
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from habsmc.advice.decisions import decide
from habsmc.engines.interface import SmoothingFilter
from habsmc.forecasting.forecast import Forecast, required_threshold
from habsmc.forecasting.history import recent_past, whole_history
from habsmc.forecasting.tracking import run_ahead
from habsmc.io.locking import locked
from habsmc.io.readers.sites.shoreline import with_shoreline
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.executors import Executor, Threads
from habsmc.study.covariates import outlook_warnings
from habsmc.study.hazard_series import series_study
from habsmc.study.series import CELLS, SERIES_KINDS, SeriesKind
from habsmc.study.study import Study
from habsmc.workflow.arguments import as_horizon, check_ensemble_size, working_in
from habsmc.workflow.fitting import FitResult
from habsmc.workflow.forecast_result import ForecastResult
from habsmc.workflow.history_result import HistoryResult, discounted_warnings
from habsmc.workflow.series_plan import SeriesPlan, plan_series, refuse_future_results, series_folder
from habsmc.workflow.series_tracker import PreparedSeries, SeriesTracker, UpdatedSeries
from habsmc.workflow.update_result import UpdateResult


class HazardTracker:
    """What `Tracker` does for a study of one hazard. Its arguments are the same."""

    def __init__(
        self, folder: Path | None, fit: FitResult | None, seed: int | None, threads: int | None
    ) -> None:
        given = {} if fit is None else fit._fits
        self._series = {
            kind: SeriesTracker(series_folder(folder, kind), given.get(kind)) for kind in SERIES_KINDS
        }
        self._folder, self._seed, self._threads = folder, seed, threads

    def update(self, study: Study, until: datetime.date | None) -> UpdateResult:
        plan = plan_series(study, until)
        with self._working(study, plan) as executor:
            return UpdateResult.of(self._catch_up(self._prepare(study, plan), plan, executor))

    def forecast(self, study: Study, horizon: int | None, until: datetime.date | None) -> ForecastResult:
        refuse_future_results(study)
        plan = plan_series(study, until)
        with self._working(study, plan) as executor:
            if self._folder is not None:
                study = replace(study, sites=with_shoreline(study.sites, self._folder))
            prepared = self._prepare(study, plan)
            lead = next(iter(prepared.values()))
            horizon = as_horizon(horizon, lead.study, lead.problem, least=0)
            for series in prepared.values():
                required_threshold(series.problem)
                check_ensemble_size(series.problem, horizon)
            updated = self._catch_up(prepared, plan, executor)
            forecasts = {kind: self._predict(series, horizon) for kind, series in updated.items()}
            today = np.datetime64(lead.problem.last_day, "D")
            result = ForecastResult(decide(study, forecasts, today), UpdateResult.of(updated), self._folder)
            if self._folder is not None:
                result.save(self._folder)
            return result

    def history(self, study: Study, until: datetime.date | None) -> HistoryResult:
        plan = plan_series(study, until)
        if CELLS not in plan.kinds:
            raise InputError(
                f"{study.name}: a history is of cell counts, and there are only toxin results. Add counts "
                "under [samples], or run `habsmc forecast`, whose report charts the last 16 weeks of toxin."
            )
        if len(plan.kinds) > 1:
            warn("The history is of cells alone, and not of toxin in flesh, which can outlast a bloom.")
        with self._working(study, plan) as executor:
            prepared, seed = self._series[CELLS].prepare(study, plan.until), self._run_seed
            required_threshold(prepared.problem)
            cells = self._series[CELLS].catch_up(prepared, plan.until, seed, executor)
            found = whole_history(cells.problem, cells.fit, seed, cells.state.checkpoints, executor)
            for message in discounted_warnings(found):
                warn(message)
            result = HistoryResult(found, study.forecast, UpdateResult.of({CELLS: cells}))
            if self._folder is not None:
                result.save(self._folder)
            return result

    def save(self, folder: Path) -> None:
        if self._folder is not None and self._folder.is_dir():
            with locked(self._folder):
                for series in self._series.values():
                    series.load()
        with locked(folder):
            for kind, series in self._series.items():
                series.save(folder / kind.folder)

    @property
    def _run_seed(self) -> int:
        saved = (int(series.state.setup["seed"]) for series in self._series.values() if series.state)
        return next(saved, 0) if self._seed is None else self._seed

    @contextmanager
    def _working(self, study: Study, plan: SeriesPlan) -> Iterator[Executor]:
        with working_in(self._folder, study, self._threads) as executor:
            for kind in plan.kinds:
                self._series[kind].load()
            yield executor

    def _prepare(self, study: Study, plan: SeriesPlan) -> dict[SeriesKind, PreparedSeries]:
        prepared, calendar = {}, None
        for kind in plan.kinds:
            own = series_study(study, kind, calendar, plan.until)
            prepared[kind] = self._series[kind].prepare(own, plan.until)
            calendar = calendar or prepared[kind].problem.calendar
        return prepared

    def _catch_up(
        self, prepared: dict[SeriesKind, PreparedSeries], plan: SeriesPlan, executor: Executor
    ) -> dict[SeriesKind, UpdatedSeries]:
        seed = self._run_seed
        return {
            kind: self._series[kind].catch_up(own, plan.until, seed, executor)
            for kind, own in prepared.items()
        }

    def _predict(self, series: UpdatedSeries, horizon: int) -> Forecast:
        ensemble, problem, seed = series.predict(horizon), series.problem, self._run_seed
        for message in [*ensemble.diagnostics["warnings"], *outlook_warnings(series.study, problem)]:
            warn(message)
        retrace = None
        if isinstance(series.tracker, SmoothingFilter):  # the past is worked out only if a report asks for it
            retrace = partial(
                recent_past, problem, series.fit, seed, series.state.checkpoints, Threads(self._threads)
            )
        extend = partial(run_ahead, problem, series.fit, seed, series.state.checkpoints[-1])
        return Forecast(
            problem, ensemble, series.study.forecast, seed, series.fit, retrace=retrace, extend=extend
        )
