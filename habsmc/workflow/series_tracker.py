"""The fit and state of one series, kept level with its study and its folder."""

import datetime
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from habsmc.engines.convergence import doubt
from habsmc.engines.ensemble import Ensemble
from habsmc.engines.interface import OnlineFilter
from habsmc.engines.outgrowing import is_due_again
from habsmc.engines.posterior import Fit
from habsmc.engines.registry import engine_for, online_filter
from habsmc.forecasting.tracking import Changes, TrackerState, catch_up
from habsmc.io.locking import locked
from habsmc.io.saved.state_file import load_state, replace_state, save_state
from habsmc.runtime.errors import remark, warn
from habsmc.runtime.executors import Executor
from habsmc.study.problem import Problem, make_problem
from habsmc.study.series import CELLS, TOXIN
from habsmc.study.study import Study
from habsmc.workflow.fitting import run_fit
from habsmc.workflow.outputs import STATE
from habsmc.workflow.saved_fits import keep_fit, load_saved_fit, problem_and_fit, saw_later_samples

FIRST_FIT = {
    CELLS: "The model is fitted first, just enough to forecast. That can take a minute or two. To quote its "
    "parameters, run `habsmc fit` afterwards.",
    TOXIN: "The toxin model is fitted first. That can take some minutes, and happens once.",
}
FIT_AGAIN = "There is now far more to learn from than the short fit saw, so it is made again."
GIVEN_FIT_OUTGROWN = (
    "There is now far more to learn from than the given short fit saw, so blooms may be forecast too low. "
    "Give a newer fit, or none."
)


class PreparedSeries(NamedTuple):
    """`fit` is None if there is none that serves."""

    study: Study
    problem: Problem
    fit: Fit | None


class UpdatedSeries(NamedTuple):
    study: Study
    problem: Problem
    fit: Fit | None
    tracker: OnlineFilter
    state: TrackerState
    changes: Changes

    def predict(self, horizon: int) -> Ensemble:
        return self.tracker.predict(self.problem, self.state.checkpoints[-1], horizon)


@dataclass
class SeriesTracker:
    """A `given` fit takes the place of a saved one, and is never renewed."""

    folder: Path | None
    given: Fit | None

    def __post_init__(self) -> None:
        self.fit = self.given
        self.state: TrackerState | None = None

    def load(self) -> None:
        """Start from what the folder holds now, since another process may have been there."""
        if (folder := self.folder) is not None:
            self.state = load_state(folder / STATE) if (folder / STATE).exists() else None
            self.fit = self.given or load_saved_fit(folder)

    def _save_fit(self, folder: Path) -> None:
        saved = load_saved_fit(folder)
        if self.fit is not None and (saved is None or saved.digest != self.fit.digest):
            keep_fit(self.fit, folder, saved)

    def save(self, folder: Path) -> None:
        if self.fit is None and self.state is None:
            return
        with locked(folder):
            self._save_fit(folder)
            if self.state is not None:
                save_state(self.state, folder / STATE)

    def _fit_once(self, problem: Problem, until: datetime.date | None, seed: int, executor: Executor) -> Fit:
        remark(FIRST_FIT[problem.kind])
        if self.fit is not None and saw_later_samples(self.fit, until):  # a look back: the later fit stays
            return run_fit(problem, None, seed, executor, short=True)
        self.given = None
        self.fit = run_fit(problem, self.folder, seed, executor, load_saved_fit(self.folder), short=True)
        return self.fit

    def prepare(self, study: Study, until: datetime.date | None) -> PreparedSeries:
        return PreparedSeries(study, *problem_and_fit(study, until, self.fit))

    def catch_up(
        self, prepared: PreparedSeries, until: datetime.date | None, seed: int, executor: Executor
    ) -> UpdatedSeries:
        """Fit if need be, and bring the state level with the samples.

        The caller has held the folder's lock since `load`.
        """
        study, problem, fit = prepared
        outgrown = fit is not None and is_due_again(fit, problem.samples)
        renewed = outgrown and self.given is None
        if renewed:
            remark(FIT_AGAIN)
            problem = make_problem(study, until, replace(problem.defaults, limits={}))
            fit = self.fit = run_fit(problem, self.folder, seed, executor, short=True)
        elif outgrown:
            warn(GIVEN_FIT_OUTGROWN)
        elif fit is None and engine_for(problem.model).needs_a_fit(problem):
            fit = self._fit_once(problem, until, seed, executor)
        elif text := doubt(fit):
            warn(text)
        tracker = online_filter(problem, fit, seed, executor)
        state, changes = catch_up(tracker, problem, fit, seed, self.state)
        if changes.rebuilt_for and not renewed:
            changed = ", ".join(changes.rebuilt_for)
            warn(f"The {problem.kind.adjective}state was rebuilt, because these have changed: {changed}.")
        unchanged = self.state is not None and changes == Changes(0)
        self.state = state
        if self.folder is not None and not unchanged:
            if self.given is not None:  # any other came from the folder, or was saved as it was made
                self._save_fit(self.folder)
            replace_state(state, self.folder / STATE)
        return UpdatedSeries(study, problem, fit, tracker, state, changes)
