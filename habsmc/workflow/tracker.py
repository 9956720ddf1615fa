"""`update` and `forecast`, the weekly job, and `history`, which looks back from the same state."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from habsmc.advice.dormancy import dormant_zones
from habsmc.engines.ensemble import FEWEST_MEMBERS, MOST_MEMBER_CELLS
from habsmc.forecasting.flesh import FleshForecast
from habsmc.forecasting.forecast import Forecast, required_threshold
from habsmc.forecasting.history import recent_past, whole_history
from habsmc.io.locking import locked
from habsmc.io.readers.sites.shoreline import with_shoreline
from habsmc.runtime.errors import InputError, warn
from habsmc.runtime.executors import Executor, Threads
from habsmc.study.covariates import outlook_warnings
from habsmc.study.limits import check_limit
from habsmc.study.stocks import TOXIN_PRESET, last_date, toxin_series
from habsmc.study.study import Study
from habsmc.workflow.arguments import Folder, StudyOrPath, as_day, as_horizon, as_study, working_in
from habsmc.workflow.fitting import Fitted
from habsmc.workflow.forecast_result import Forecasted
from habsmc.workflow.history_result import HistoryResult, discounted_warnings
from habsmc.workflow.parts import TOXIN_FOLDER, Parts, parts_of, toxin_folder
from habsmc.workflow.tracked import CaughtUp, Ready, Tracked
from habsmc.workflow.update_result import Updated, updated


class Tracker:
    """Follows a study from week to week, doing only the work that new or changed samples call for.

    With a `folder`, each call starts from the state and fit saved there, and saves its results there.
    Without one, all stays in memory. A given `fit` takes the place of a saved one. The `seed` is by default
    that of the saved state, or 0.
    """

    def __init__(
        self,
        folder: Folder = None,
        *,
        fit: Fitted | None = None,
        seed: int | None = None,
        threads: int | None = None,
    ) -> None:
        self._folder = None if folder is None else Path(folder)
        given_cells, given_toxin = (None, None) if fit is None else fit._parts
        self._cells = Tracked(self._folder, given_cells)
        self._toxin = Tracked(toxin_folder(folder), given_toxin)
        self._seed, self._threads = seed, threads

    def update(self, study: StudyOrPath, *, until: Any = None) -> Updated:
        """Take in the samples up to `until` that are new, late, corrected or withdrawn."""
        study = as_study(study)
        parts = parts_of(study, as_day(until, "until"))
        with self._working(parts) as executor:
            return updated(*self._catch_up(self._prepare(study, parts), parts, executor))

    def forecast(self, study: StudyOrPath, horizon: int | None = None, *, until: Any = None) -> Forecasted:
        """Update, then forecast `horizon` steps (by default two weeks) on from `until` or the last sample."""
        study = as_study(study)
        parts = parts_of(study, as_day(until, "until"))
        with self._working(parts) as executor:
            if self._folder is not None:
                study = replace(study, sites=with_shoreline(study.sites, self._folder))
            ready = self._prepare(study, parts)
            present = [each for each in ready if each]
            horizon = as_horizon(horizon, present[0].study, present[0].problem, least=0)
            for each in present:
                required_threshold(each.problem)
                cells = FEWEST_MEMBERS * (horizon + 1) * len(each.problem.sites)
                check_limit(
                    cells, MOST_MEMBER_CELLS, "Members times horizons times sites", "Use a shorter horizon."
                )
            water, flesh = self._catch_up(ready, parts, executor)
            result = self._advise(
                study, water, flesh, horizon, np.datetime64(parts.until or last_date(study), "D")
            )
            if self._folder is not None:
                result.save(self._folder)
            return result

    def history(self, study: StudyOrPath, *, until: Any = None) -> HistoryResult:
        """Update, then estimate the cells at every past step and site from all the samples up to `until`."""
        study = as_study(study)
        parts = parts_of(study, as_day(until, "until"))
        if not parts.cells:
            raise InputError(
                f"{study.name}: a history is of cell counts, and there are only toxin results. Add counts "
                "under [samples], or run `habsmc forecast`, whose report charts the last 16 weeks of toxin."
            )
        if parts.toxin:
            warn("The history is of cells alone, and not of toxin in flesh, which can outlast a bloom.")
        with self._working(parts) as executor:
            ready, seed = self._cells.prepare(study, parts.until), self._run_seed
            required_threshold(ready.problem)
            cells = self._cells.catch_up(ready, parts.until, seed, executor)
            found = whole_history(cells.problem, cells.fit, seed, cells.state.checkpoints, executor)
            for message in discounted_warnings(found):
                warn(message)
            result = HistoryResult(found, study.forecast, updated(cells, None))
            if self._folder is not None:
                result.save(self._folder)
            return result

    def save(self, folder: str | Path) -> None:
        """Write the state and fit, so that `Tracker(folder)` or the commands go on from here."""
        with locked(folder):
            self._cells.save(Path(folder))
            if self._toxin.fit is not None:
                self._toxin.save(Path(folder, TOXIN_FOLDER))

    @property
    def _run_seed(self) -> int:
        state = self._cells.state or self._toxin.state
        saved = 0 if state is None else int(state.setup["seed"])
        return saved if self._seed is None else self._seed

    @contextmanager
    def _working(self, parts: Parts) -> Iterator[Executor]:
        with working_in(self._folder, self._threads) as executor:
            self._cells.load()
            if parts.toxin:
                self._toxin.load()
            yield executor

    def _prepare(self, study: Study, parts: Parts) -> tuple[Ready | None, Ready | None]:
        cells = self._cells.prepare(study, parts.until) if parts.cells else None
        if not parts.toxin:
            return cells, None
        flesh = toxin_series(study, cells.problem.calendar if cells else None, parts.until)
        return cells, self._toxin.prepare(flesh, parts.until)

    def _catch_up(
        self, ready: tuple[Ready | None, Ready | None], parts: Parts, executor: Executor
    ) -> tuple[CaughtUp | None, CaughtUp | None]:
        seed = self._run_seed
        cells, toxin = (
            tracked.catch_up(each, parts.until, seed, executor) if each else None
            for each, tracked in zip(ready, (self._cells, self._toxin), strict=True)
        )
        return cells, toxin

    def _advise(
        self, study: Study, water: CaughtUp | None, flesh: CaughtUp | None, horizon: int, today: np.datetime64
    ) -> Forecasted:
        cells, toxin = self._predict(water, horizon) if water else None, None
        dormant = dormant_zones(study, today, cells)
        if flesh and study.toxin:
            stocks = replace(self._predict(flesh, horizon), dormant=dormant)
            toxin = FleshForecast(
                stocks, study.toxin, pd.Timestamp(today), flesh.study.samples, flesh.predict
            )
        return Forecasted(
            study,
            replace(cells, dormant=dormant) if cells else None,
            water.fit if water else None,
            updated(water, flesh),
            today,
            self._folder,
            toxin,
            flesh.fit if flesh else None,
        )

    def _predict(self, caught_up: CaughtUp, horizon: int) -> Forecast:
        ensemble = caught_up.predict(horizon)
        for message in ensemble.diagnostics["warnings"]:
            warn(message)
        problem, seed = caught_up.problem, self._run_seed
        forecast = Forecast(problem, ensemble, caught_up.study.forecast, seed)
        if problem.model.preset == TOXIN_PRESET:
            return forecast
        for message in outlook_warnings(caught_up.study, problem):
            warn(message)
        executor = Threads(self._threads)  # the past is worked out only if a report asks for it
        retrace = partial(recent_past, problem, caught_up.fit, seed, caught_up.state.checkpoints, executor)
        return replace(forecast, retrace=retrace)


def forecast(
    study: StudyOrPath,
    horizon: int | None = None,
    *,
    until: Any = None,
    out: Folder = None,
    seed: int | None = None,
    threads: int | None = None,
) -> Forecasted:
    """The main job in one call: `Tracker(out).forecast(study, horizon)`."""
    return Tracker(out, seed=seed, threads=threads).forecast(study, horizon, until=until)


def history(
    study: StudyOrPath,
    *,
    until: Any = None,
    out: Folder = None,
    seed: int | None = None,
    threads: int | None = None,
) -> HistoryResult:
    """What the concentrations were, given all the samples: `Tracker(out).history(study)`."""
    return Tracker(out, seed=seed, threads=threads).history(study, until=until)
