"""`update` and `forecast`: the weekly job."""

import datetime
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from habsmc.engines.convergence import verdict
from habsmc.engines.ensemble import FEWEST_MEMBERS, MOST_MEMBER_CELLS
from habsmc.engines.interface import OnlineFilter
from habsmc.engines.posterior import Fit
from habsmc.engines.registry import engine_for, online_filter
from habsmc.forecasting.forecast import Forecast, required_threshold
from habsmc.forecasting.tracking import Changes, TrackerState, catch_up
from habsmc.io.locking import locked
from habsmc.io.readers.shoreline import with_shoreline
from habsmc.io.saved.state_file import load_state, save_state
from habsmc.runtime.errors import warn
from habsmc.runtime.executors import Executor
from habsmc.study.limits import check_limit
from habsmc.study.problem import Problem
from habsmc.workflow.arguments import Folder, StudyOrPath, as_day, as_horizon, as_study, working_in
from habsmc.workflow.fitting import Fitted, run_fit
from habsmc.workflow.forecast_result import Forecasted
from habsmc.workflow.outputs import STATE
from habsmc.workflow.saved_fits import keep_fit, load_saved_fit, problem_and_fit, saw_later_samples
from habsmc.workflow.update_result import Updated

NOW_POOLED = (
    ' The preset is "auto", the default, which follows blooms through the transport matrix. To keep the '
    'model that was once the default, set model.preset = "field".'
)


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
        self._given = self._fit = None if fit is None else fit._fit
        self._state: TrackerState | None = None
        self._seed, self._threads = seed, threads

    def update(self, study: StudyOrPath, *, until: Any = None) -> Updated:
        """Take in the samples up to `until` that are new, late, corrected or withdrawn."""
        study, until = as_study(study), as_day(until, "until")
        with self._working() as executor:
            problem, fit = problem_and_fit(study, until, self._fit)
            return self._catch_up(problem, fit, until, executor)[0]

    def forecast(self, study: StudyOrPath, horizon: int | None = None, *, until: Any = None) -> Forecasted:
        """Update, then forecast `horizon` steps (by default two weeks) on from `until` or the last sample."""
        study, until = as_study(study), as_day(until, "until")
        with self._working() as executor:
            if self._folder is not None:
                study = replace(study, sites=with_shoreline(study.sites, self._folder))
            problem, fit = problem_and_fit(study, until, self._fit)
            required_threshold(problem)
            horizon = as_horizon(horizon, study, problem, least=0)
            cells = FEWEST_MEMBERS * (horizon + 1) * len(problem.sites)
            check_limit(
                cells, MOST_MEMBER_CELLS, "Members times horizons times sites", "Use a shorter horizon."
            )
            updated, tracker, state, fit = self._catch_up(problem, fit, until, executor)
            ensemble = tracker.predict(problem, state.checkpoints[-1], horizon)
            for message in ensemble.diagnostics["warnings"]:
                warn(message)
            result = Forecasted(
                study, Forecast(problem, ensemble, study.forecast, self._run_seed), fit, updated
            )
            if self._folder is not None:
                result.save(self._folder)
            return result

    def save(self, folder: str | Path) -> None:
        """Write the state and fit, so that `Tracker(folder)` or the commands go on from here."""
        with locked(folder):
            saved = load_saved_fit(folder)
            if self._fit is not None and (saved is None or saved.digest != self._fit.digest):
                keep_fit(self._fit, Path(folder), saved)
            if self._state is not None:
                save_state(self._state, Path(folder, STATE))

    @property
    def _run_seed(self) -> int:
        saved = 0 if self._state is None else int(self._state.setup["seed"])
        return saved if self._seed is None else self._seed

    @contextmanager
    def _working(self) -> Iterator[Executor]:
        """Hold the folder, and start from what it holds now, since another process may have been there."""
        folder = self._folder
        with working_in(folder, self._threads) as executor:
            if folder is not None:
                self._state = load_state(folder / STATE) if (folder / STATE).exists() else None
                self._fit = self._given or load_saved_fit(folder)
            yield executor

    def _fit_once(self, problem: Problem, until: datetime.date | None, executor: Executor) -> Fit:
        warn("The field model has parameters to learn, so it is fitted first. That can take some minutes.")
        if self._fit is not None and saw_later_samples(self._fit, until):  # a look back: the later fit stays
            return run_fit(problem, None, self._run_seed, executor)
        self._given = None
        self._fit = run_fit(problem, self._folder, self._run_seed, executor, load_saved_fit(self._folder))
        return self._fit

    def _catch_up(
        self, problem: Problem, fit: Fit | None, until: datetime.date | None, executor: Executor
    ) -> tuple[Updated, OnlineFilter, TrackerState, Fit | None]:
        if fit is None and engine_for(problem.model).needs_a_fit(problem):
            fit = self._fit_once(problem, until, executor)
        elif fit is not None and not (judged := verdict(fit)).converged:
            warn(judged.text)
        tracker = online_filter(problem, fit, self._run_seed, executor)
        state, changes = catch_up(tracker, problem, fit, self._run_seed, self._state)
        if changes.rebuilt_for:
            now_pooled = "preset" in changes.rebuilt_for and "preset" in state.setup
            changed = ", ".join(changes.rebuilt_for)
            warn(f"The state was rebuilt, because these have changed: {changed}.{NOW_POOLED * now_pooled}")
        unchanged = self._state is not None and changes == Changes(0)
        self._state = state
        if self._folder is not None and not unchanged:
            self.save(self._folder)
        return Updated(problem, changes), tracker, state, fit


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
